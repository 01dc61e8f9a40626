package compat

import (
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func TestDefaultsOfConfig(t *testing.T) {
	t.Parallel()
	defaults := listing{}
	c := proxy.Config{}.WithDefaults()
	for field, value := range map[string]fmt.Stringer{
		"HandshakeTimeout": c.HandshakeTimeout,
		"ConnectTimeout":   c.ConnectTimeout,
		"AttemptDelay":     c.AttemptDelay,
		"IdleTimeout":      c.IdleTimeout,
		"DrainDelay":       c.DrainDelay,
		"DNS.Timeout":      c.DNS.Timeout,
		"DNS.RecordWait":   c.DNS.RecordWait,
		"DNS.ServeStale":   c.DNS.ServeStale,
	} {
		defaults.add("%s %s", field, value)
	}
	for field, value := range map[string]int{
		"ClientConnections": c.ClientConnections,
		"ClientRate":        c.ClientRate,
		"History":           c.History,
		"MaxConnections":    c.MaxConnections,
		"MaxHead":           c.MaxHead,
		"DNS.CacheBytes":    c.DNS.CacheBytes,
	} {
		defaults.add("%s %d", field, value)
	}
	for field, value := range map[string]string{
		"Listen":        strings.Join(c.Listen, ","),
		"TLSClientAuth": c.TLSClientAuth,
		"Upgrade":       c.Upgrade,
		"Private":       c.Private,
		"IPFamily":      c.IPFamily,
		"Admin":         c.Admin,
		"AccessLog":     c.AccessLog,
	} {
		defaults.add("%s %s", field, value)
	}
	defaults.keepsReleased(t, "defaults.txt")
}

func TestDefaultsOfServe(t *testing.T) {
	t.Parallel()
	sh := confinedShell(t)
	sh.write("config.yaml", "")
	srv := sh.serve("--config", "config.yaml")
	labtest.Equal(t, "pprof is off", srv.admin(http.MethodGet, "/debug/pprof/").status, http.StatusNotFound)

	get(t, srv.through("http://"), "http://nowhere.test/")
	labtest.Eventually(t, "the access log goes to stdout", func() bool {
		return strings.Contains(srv.stdout.String(), "nowhere.test")
	})

	// A reload fails if it would change the history.
	sh.write("config.yaml", "history: 1000\n")
	labtest.Equal(t, "reload with the default history", srv.reload(), "ok")
}

func TestDefaultsOfPolicy(t *testing.T) {
	t.Parallel()
	sh := confinedShell(t)
	sh.write("local.zone", "a.test A 127.0.0.1\n")
	for args, want := range map[string]int{
		"":                           allowed,
		"--allow b.test":             denied,  // unmatched is auto
		"--proxy-protocol 127.0.0.1": denied,  // private is auto
		"--clients 127.0.0.1":        allowed, // the client is 127.0.0.1
	} {
		sh.exits(want, words("policy test --records local.zone a.test %s", args)...)
	}
}

func TestDefaultFolderOfTheCA(t *testing.T) {
	t.Parallel()
	configDir := ".config"
	if runtime.GOOS == "darwin" {
		configDir = "Library/Application Support"
	}
	sh := newShell(t)
	printed := sh.exits(exitOK, "ca").stdout
	labtest.Equal(t, "the stored CA", sh.read(configDir+"/svcbproxy/ca/ca.pem"), printed)
}

// The default ports may be someone else's, so no test uses them. The help has to name them, in any words.
func TestDefaultAddresses(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	labtest.Contains(t, sh.exits(exitOK, "help", "serve").stdout, "127.0.0.1:3128", "127.0.0.1:3129")
	labtest.Contains(t, sh.exits(exitOK, "help", "health").stdout, "127.0.0.1:3129")
}
