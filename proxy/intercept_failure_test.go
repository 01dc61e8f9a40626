package proxy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// breakHost makes a.test fail with that outcome in the log, and returns its authority.
func (f *fixture) breakHost(outcome string) string {
	switch outcome {
	case "refused":
		f.Zone("a.test A 127.0.0.1")
	case "denied":
		f.cfg.Rules = denyHosts(f.T, "a.test")
	case "address_denied":
		f.Zone("a.test A 127.0.0.1")
		f.cfg.Private = "deny"
	case "dns_failed":
		f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
	case "parent":
		f.cfg.Parent = "http://" + loopback(f.ClosedPort())
	}
	return hostPort("a.test", f.ClosedPort())
}

var destinationFailures = []string{"refused", "no_such_host", "dns_failed", "denied", "address_denied", "parent"}

func TestInterceptedHostFailsInsideTLS(t *testing.T) {
	forEach(t, destinationFailures, func(t *testing.T, f *fixture, outcome string) {
		authority := f.withInterception().breakHost(outcome)
		versions := []string{"HTTP/1.1", "HTTP/2.0"}
		for _, version := range versions {
			got := f.getWith(f.interceptedClient(version), "https://"+authority, "Accept: text/html")
			labtest.Equal(t, "protocol", got.Proto, version)
			labtest.Contains(t, got.Header.Get("Content-Type"), "text/html")
			labtest.Contains(t, got.proxyStatus(), "error=")
		}

		f.start().Close() // which writes the rest of the log
		labtest.Equal(t, "failures in the log", strings.Count(f.log.String(), `"outcome":"`+outcome+`"`), len(versions))
		labtest.Lacks(t, f.log.String(), `"door":"connect"`)
	})
}

func TestFailedTunnelIsLoggedThoughNoRequestComes(t *testing.T) {
	for name, use := range map[string]func(*fixture, *rawConn){
		"the client leaves":    func(_ *fixture, c *rawConn) { c.Close() },
		"it leaves after TLS":  func(f *fixture, c *rawConn) { f.startInnerTLS(c, "h2").Close() },
		"it distrusts the CA":  func(f *fixture, c *rawConn) { labtest.ErrorContains(f.T, c.handshake("a.test"), "unknown authority") },
		"it speaks no TLS":     func(_ *fixture, c *rawConn) { c.send("SSH-2.0-x\r\n") },
		"it speaks no HTTP":    func(f *fixture, c *rawConn) { f.startInnerTLS(c).send("a1 LOGIN\r\n") },
		"it offers other ALPN": func(f *fixture, c *rawConn) { labtest.ErrorContains(f.T, c.handshake("a.test", "imap"), "reset") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withInterception()
			f.Zone("a.test A 127.0.0.1")
			origin := f.tlsOrigin("")
			f.cfg.Rules = denyHosts(t, "a.test")
			use(f, f.tunnel("connect", hostPort("a.test", origin.Port)))
			f.awaitLog(`"door":"connect"`, `"outcome":"denied"`, `"rule":"blocked"`)
			labtest.Equal(t, "connections to the origin", origin.Connections(), 0)
			labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)
		})
	}
}

func TestSilentClientOfAFailedTunnelIsCutOff(t *testing.T) {
	f := newSerialFixture(t).withInterception()
	authority := f.breakHost("refused")
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		p := f.anotherProxy()
		p.cfg.HandshakeTimeout = timeout
		conn, err := p.tryTunnel("connect", authority)
		if err != nil {
			return err
		}
		conn.expectReset()
		p.awaitLog(`"door":"connect"`, `"outcome":"refused"`)
		return nil
	})
}

func TestFailedTunnelServesOnceItsHostIsAllowed(t *testing.T) {
	f := newFixture(t).withInterception()
	f.Zone("a.test A 127.0.0.1")
	authority := hostPort("a.test", f.tlsOrigin("up").Port)
	f.cfg.Rules = denyHosts(t, "a.test")
	conn := f.startInnerTLS(f.tunnel("connect", authority), "http/1.1")
	for range 2 {
		labtest.Equal(t, "while denied", conn.exchange(getRoot).StatusCode, 403)
	}
	f.cfg.Rules = nil
	f.reload()
	labtest.Equal(t, "once allowed", conn.exchange(getRoot).summary(), "200 up")
}

func TestFirstRequestTakesOverItsTunnelsTimeout(t *testing.T) {
	f := newFixture(t).withInterception()
	f.Zone("a.test A 127.0.0.1")
	f.cfg.ConnectTimeout = 50 * time.Millisecond
	conn := f.startInnerTLS(f.tunnel("connect", hostPort("a.test", labtest.Blackhole(t).Port())), "http/1.1")

	f.cfg.ConnectTimeout = forever // so a second try would never end
	f.reload()
	labtest.Equal(t, "status", conn.exchange(getRoot).StatusCode, 504)
	f.awaitLog(`"door":"intercept"`, `"outcome":"timeout"`)
}

func TestTunnelIsRefusedWhereNoPageCanBeShown(t *testing.T) {
	f := newFixture(t).withInterception()
	_, err := intercept.OpenLimited(f.cfg.InterceptCA, []string{"test"})
	labtest.Check(t, err)
	f.cfg.Intercept = []string{"a.test", "*:8443"}
	f.expectRefusal("connect", "b.test:443", "502")     // not intercepted
	f.expectRefusal("connect", "a.test:80", "502")      // nor is this port
	f.expectRefusal("connect", "a.example:8443", "502") // the CA cannot sign for it

	f.withUsers().reload()
	f.expectRefusal("connect", "a.test:443", "407")
}

func TestHostOutsideTheCAsLimitsPassesThroughWithAWarning(t *testing.T) {
	f := newFixture(t).withInterception()
	_, err := intercept.OpenLimited(f.cfg.InterceptCA, []string{"b.test"})
	labtest.Check(t, err)
	var warnings strings.Builder
	f.cfg.OnWarning = func(warning string) { warnings.WriteString(warning) }
	f.Zone("a.test A 127.0.0.1")

	f.expectGet("https://"+hostPort("a.test", f.tlsOrigin("real").Port), "200 real")
	labtest.Contains(t, warnings.String(), "pass through", "cannot sign for a.test")
}
