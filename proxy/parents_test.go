package proxy_test

// Failover in a list of parents.

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// A mockParent answers pings, and gives other requests to a function. While it is frozen, it answers nothing.
type mockParent struct {
	url      string
	frozen   atomic.Bool
	pings    atomic.Int64
	requests atomic.Int64
}

func (f *fixture) mockParent(serve func(net.Conn, *http.Request)) *mockParent {
	m := new(mockParent)
	m.url = "http://" + loopback(f.TCP(func(conn *net.TCPConn) {
		req, err := http.ReadRequest(bufio.NewReader(conn))
		switch {
		case err != nil:
		case m.frozen.Load():
			io.Copy(io.Discard, conn)
		case req.Method == http.MethodOptions:
			m.pings.Add(1)
			io.WriteString(conn, "HTTP/1.1 400 Bad Request\r\n\r\n")
		default:
			m.requests.Add(1)
			serve(conn, req)
		}
	}))
	return m
}

func answering(head string) func(net.Conn, *http.Request) {
	return func(conn net.Conn, _ *http.Request) {
		io.WriteString(conn, "HTTP/1.1 "+head+"\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
	}
}

func (f *fixture) collectWarnings() *logBuffer {
	warnings := new(logBuffer)
	f.cfg.OnWarning = func(warning string) { io.WriteString(warnings, warning+"\n") }
	f.cfg.OnReload = func(proxy.ReloadResult) {} // without it, warnings from the background go to slog
	return warnings
}

func TestDeadParentsGiveWayToTheNext(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, parent *fixture) {
		scheme, _, _ := strings.Cut(f.cfg.Parent, ":")
		f.cfg.Parents = []string{
			scheme + "://" + loopback(f.ClosedPort()),
			scheme + "://" + loopback(f.closingServer()),
			scheme + "://missing.test",
			f.cfg.Parent,
			"direct",
		}
		f.cfg.Parent = ""
		f.Zone("a.test A 127.0.0.1")

		f.expectGet(f.plainURL("plain"), "200 plain")
		f.expectGet("https://"+hostPort("a.test", f.tlsOrigin("secure").Port), "200 secure")
		parent.awaitLog(`"user":"sha"`)
		f.awaitLog(`"parent":"` + strings.Replace(f.cfg.Parents[3], "sha:secret@", "", 1))
		labtest.Lacks(t, f.log.String(), "secret")
	})
}

func TestSilentParentIsWaitedForOnce(t *testing.T) {
	forEach(t, []string{"http", "https", "socks5", "blackhole"}, func(t *testing.T, f *fixture, kind string) {
		silent := kind + "://me:hunter2@" + loopback(f.silentServer())
		if kind == "blackhole" {
			silent = "http://" + labtest.Blackhole(t).String()
		}
		f.cfg.Parents = []string{silent, "direct"}
		f.cfg.AttemptDelay = 20 * time.Millisecond
		warnings := f.collectWarnings()

		f.expectGet(f.plainURL("a"), "200 a")
		f.reload()
		f.echoTunnel("connect").expectEcho("x")
		labtest.Equal(t, "verdicts", strings.Count(warnings.String(), "is down"), 1)
		labtest.Lacks(t, warnings.String(), "hunter2")
	})
}

func TestParentThatFreezesIsLeftAndTakenBack(t *testing.T) {
	f := newFixture(t)
	parent := f.mockParent(answering("403 Forbidden"))
	f.cfg.Parents = []string{parent.url, "direct"}
	f.cfg.AttemptDelay = 20 * time.Millisecond
	f.cfg.ConnectTimeout = time.Second // which ends the ping that the frozen parent holds
	warnings := f.collectWarnings()
	authority := loopback(f.echoServer())
	refuses := func() bool {
		_, err := f.tryTunnel("connect", authority)
		return err != nil && strings.Contains(err.Error(), "403")
	}
	labtest.Eventually(t, "the parent is used", refuses)

	parent.frozen.Store(true)
	labtest.Eventually(t, "a tunnel is direct", func() bool {
		_, err := f.tryTunnel("connect", authority)
		return err == nil
	})

	parent.frozen.Store(false)
	labtest.Eventually(t, "the parent is used again", refuses)
	labtest.Contains(t, warnings.String(), "is down", "is up again")
}

func TestPooledConnectionsAndPasswordStayWithTheirParent(t *testing.T) {
	f := newFixture(t)
	parent := f.anotherProxy().withUsers()
	f.cfg.Parents = []string{"http://sha:secret@" + parent.addr(), "direct"}
	url := "http://" + loopback(f.TCP(func(conn *net.TCPConn) {
		req, err := http.ReadRequest(bufio.NewReader(conn))
		if err == nil {
			fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\n\r\n%s %q", req.RequestURI, req.Header.Get("Proxy-Authorization"))
		}
	}))
	f.expectGet(url+"/first", `200 /first ""`)
	parent.awaitLog(`"user":"sha"`)

	parent.server.Close()
	f.expectGet(url+"/second", `200 /second ""`)
}

func TestParentsAnswerDoesNotFailOver(t *testing.T) {
	statuses := map[string]string{"403": "403", "407": "502", "503": "50", "504": "504"}
	forEach(t, []string{"403", "407", "503", "504"}, func(t *testing.T, f *fixture, status string) {
		parent := f.mockParent(answering(status + " No"))
		f.cfg.Parents = []string{parent.url, "direct"}
		origin := f.plainOrigin("")

		f.expectRefusal("connect", origin.Addr.String(), statuses[status])
		f.awaitLog(`"door":"connect"`, `"parent":"`+parent.url)
		labtest.Contains(t, f.get("http://"+origin.Addr.String()).summary(), statuses[status])
		labtest.Equal(t, "direct connections", origin.Connections(), 0)
	})
}

func TestSlowOriginBehindALiveParentDoesNotFailOver(t *testing.T) {
	f := newFixture(t)
	var parent atomic.Pointer[mockParent]
	parent.Store(f.mockParent(func(conn net.Conn, req *http.Request) {
		labtest.Eventually(t, "a ping while the tunnel waits", func() bool { return parent.Load().pings.Load() > 1 })
		answering("504 Gateway Timeout")(conn, req)
	}))
	f.cfg.Parents = []string{parent.Load().url, "direct"}
	f.cfg.AttemptDelay = 4 * time.Second // long enough for any ping; the second one comes after half of it
	origin := f.plainOrigin("")

	f.expectRefusal("connect", origin.Addr.String(), "504")
	labtest.Equal(t, "direct connections", origin.Connections(), 0)
}

func TestRequestThatAParentTookIsNotSentAgain(t *testing.T) {
	f := newFixture(t)
	parent := f.mockParent(func(net.Conn, *http.Request) {})
	f.cfg.Parents = []string{parent.url, "direct"}
	origin := f.plainOrigin("")

	got := f.exchange("POST http://%s/ HTTP/1.1\r\nHost: a\r\nContent-Length: 0\r\n\r\n", origin.Addr)
	labtest.Equal(t, "status", got.StatusCode, 502)
	labtest.Equal(t, "requests to the parent", parent.requests.Load(), 1)
	labtest.Equal(t, "direct connections", origin.Connections(), 0)
	f.awaitLog(`"parent":"` + parent.url)
}

func TestParentsBadCertificateDoesNotFailOver(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parents = []string{"https://" + f.anotherProxy().withTLS().tlsAddr(), "direct"}
	f.cfg.RootCAs = labtest.New(t).CA.Pool()
	f.expectRefusal("connect", loopback(f.echoServer()), "502", "certificate")
}

func TestDirectInTheListIsGuarded(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parents = []string{"http://" + loopback(f.ClosedPort()), "direct"}
	f.cfg.Private = "deny"
	f.Zone("a.test A 127.0.0.1")
	origin := f.plainOrigin("")

	f.expectGet("http://"+hostPort("a.test", origin.Port), "403")
	f.expectRefusal("connect", hostPort("a.test", origin.Port), "403")
	labtest.Equal(t, "connections", origin.Connections(), 0)
}

func TestDirectFirstLeavesToTheParentWhatItCannotReach(t *testing.T) {
	f := newFixture(t)
	parent := f.mockParent(answering("204 No Content"))
	f.cfg.Parents = []string{"direct", parent.url}

	f.expectGet(f.plainURL("a"), "200 a")
	f.expectGet("http://"+loopback(f.ClosedPort()), "204")
	f.expectGet("http://only-the-parent-knows.test/", "204")
}

func TestDirectFirstGivesUpOnSilence(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parents = []string{"direct", f.mockParent(answering("204 No Content")).url}
	f.cfg.AttemptDelay = 20 * time.Millisecond
	f.cfg.ConnectTimeout = time.Second
	url := "http://" + labtest.Blackhole(t).String()
	labtest.Eventually(t, "the parent is used", func() bool { return f.get(url).StatusCode == http.StatusNoContent })
}

func TestLogNamesTheLastOfTheDeadParents(t *testing.T) {
	f := newFixture(t)
	last := loopback(f.ClosedPort())
	f.cfg.Parents = []string{"socks5://" + loopback(f.ClosedPort()), "http://me:hunter2@" + last}
	origin := f.plainOrigin("")

	f.expectGet("http://"+origin.Addr.String(), "502")
	f.expectRefusal("connect", origin.Addr.String(), "502", last)
	f.awaitLog(`"method":"GET"`, `"parent":"http://`+last)
	f.awaitLog(`"door":"connect"`, `"parent":"http://`+last)
	labtest.Lacks(t, f.log.String(), "hunter2")
	labtest.Equal(t, "direct connections", origin.Connections(), 0)
}

func TestRulesAndBypassReplaceTheList(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parents = []string{f.mockParent(answering("204 No Content")).url, "direct"}
	f.cfg.ParentBypass = []string{"bypassed.test"}
	dead := policy.Options{Parent: "http://" + loopback(f.ClosedPort())}
	f.cfg.Rules = []policy.Rule{{Action: policy.Allow, Hosts: hostList(t, "rule.test"), Options: dead}}
	f.Zone("*.test A 127.0.0.1")
	port := f.plainOrigin("").Port

	f.expectGet("http://"+hostPort("a.test", port), "204")
	f.expectGet("http://"+hostPort("bypassed.test", port), "200")
	f.expectGet("http://"+hostPort("rule.test", port), "502")
}

func TestUDPNeedsDirectFirst(t *testing.T) {
	f := newFixture(t).withTLS()
	dead := "http://" + loopback(f.ClosedPort())
	f.cfg.Parents = []string{dead, "direct"}
	port, _ := f.udpEchoServer()
	_, err := f.openCapsuleFlow(loopback(port))
	labtest.ErrorContains(t, err, "403")

	f.cfg.Parents = []string{"direct", dead}
	f.reload()
	_, err = f.openCapsuleFlow(loopback(port))
	labtest.Check(t, err)
}

func TestSlipInParentsIsRefused(t *testing.T) {
	f := newFixture(t)
	f.start()
	f.cfg.Parents = []string{}
	labtest.ErrorContains(t, f.tryReload(), "parents is empty")
	f.cfg.Parents = []string{""}
	labtest.ErrorContains(t, f.tryReload(), "a parent is")
	f.cfg.Parent, f.cfg.Parents = "direct", []string{"http://a.test"}
	labtest.ErrorContains(t, f.tryReload(), "both given")
}

func TestParentsUnsupportedSchemeIsNamed(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parent = f.mockParent(answering("407 No\r\nProxy-Authenticate: Negotiate\r\nProxy-Authenticate: NTLM")).url
	const want = "wants Negotiate or NTLM authentication"
	authority := loopback(f.ClosedPort())

	f.expectRefusal("connect", authority, "502", want)
	labtest.Contains(t, f.expectGet("http://"+authority, "502").body, want)
}
