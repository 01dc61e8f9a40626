package pages

// The tests of package proxy get each page through real sockets. These are for what loopback cannot bring about.

import (
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// localPage returns the page for a request that has failed in its one attempt, or if to is empty, before any.
func localPage(t *testing.T, failure *fault.Error, to string) string {
	entry := &journal.Entry{Method: http.MethodGet, Origin: svcbresolve.Origin{Scheme: "http", Host: "a.test", Port: 80}, Err: failure}
	if to != "" {
		route := dial.Route{Endpoint: &svcbresolve.Endpoint{Target: "a.test", Port: 80}, Addr: netip.MustParseAddr(to)}
		entry.Attempts = []dial.Attempt{{Route: route, Err: failure}}
	}
	resp := message.Text(failure.Status, failure.Line())
	Explain(resp, Visit{Entry: entry, Setup: &Setup{Admin: func() netip.AddrPort { return netip.AddrPort{} }}, Local: true})
	page, err := io.ReadAll(resp.Body)
	labtest.Check(t, err)
	return string(page)
}

func TestCausesBeyondLoopback(t *testing.T) {
	labtest.Contains(t, localPage(t, fault.Refused.Errorf("x"), "192.0.2.1"), "<h1>The server of a.test refused the connection")
	labtest.Contains(t, localPage(t, fault.NoRoute.Errorf("x"), "192.0.2.1"), "no way to reach", "may be down")
	labtest.Contains(t, localPage(t, fault.Timeout.Errorf("x"), ""), "<h1>The proxy lost its connection")
	labtest.Contains(t, localPage(t, fault.Overloaded.Errorf("x"), ""), "<h1>The proxy has run out of sockets")
	labtest.Contains(t, localPage(t, fault.From(dnscache.ErrBusy, fault.Internal), ""), "too many DNS answers")
	labtest.Contains(t, localPage(t, fault.ErrShutdown, ""), "<h1>The proxy is shutting down")
}

func TestAllowNetIsOfferedOnlyWhereItIsSafeAndWorks(t *testing.T) {
	for addr, offered := range map[string]bool{
		"10.1.2.3:80":            true,
		"[fd12::1]:80":           true,
		"169.254.0.1:80":         false,
		"[64:ff9b::a01:203]:443": false, // the guard would still deny the address inside
	} {
		failure := fault.AddressDenied.Errorf("%s is denied by policy", addr)
		failure.Rule = ruleGuardPrefix + "some address"
		labtest.Equal(t, "--allow-net for "+addr, strings.Contains(localPage(t, failure, ""), "--allow-net"), offered)
	}
}

func TestLinkNeedsAnAdminPortThatABrowserCanUse(t *testing.T) {
	for _, c := range []struct {
		admin    string
		hasToken bool
		want     string
	}{
		{"[::1]:3129", false, "http://[::1]:3129/#connection=7"},
		{"[::]:3129", true, "http://127.0.0.1:3129/#connection=7"},
		{"[::]:3129", false, ""},
		{"10.0.0.1:3129", true, ""},
	} {
		setup := Setup{Admin: func() netip.AddrPort { return netip.MustParseAddrPort(c.admin) }, HasAdminToken: c.hasToken}
		labtest.Equal(t, fmt.Sprint("link for ", c), setup.linkTo(7), c.want)
	}
}

func TestShellReadsQuotedPathsBack(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("it needs a POSIX shell")
	}
	home := t.TempDir()
	t.Setenv("HOME", home)
	readBack := func(word string) string {
		output, err := exec.CommandContext(t.Context(), "sh", "-c", "printf %s. "+word).Output()
		labtest.Check(t, err)
		return strings.TrimSuffix(string(output), ".")
	}
	for _, text := range []string{"*", "a b", "it's", "$(echo x)`echo y`", "http://[::1]:80", "a;echo b", "#x", "~", `\`, "a\nb"} {
		path := filepath.Join(home, text)
		labtest.Equal(t, "path", readBack(quotePath(path)), path)
		labtest.Lacks(t, quotePath(path), home)
	}
}
