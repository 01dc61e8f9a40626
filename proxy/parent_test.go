package proxy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// forEachParent runs a test with each kind of parent behind f. The parent ignores HTTPS records and wants a password.
func forEachParent(t *testing.T, test func(t *testing.T, f, parent *fixture)) {
	forEach(t, []string{"http", "https", "socks5"}, func(t *testing.T, f *fixture, scheme string) {
		parent := f.anotherProxy().withTLS().withUsers()
		parent.cfg.NoSVCB = []string{"*"}
		address := parent.addr()
		if scheme == "https" {
			address = parent.tlsAddr()
		}
		f.cfg.Parent = scheme + "://sha:secret@" + address
		test(t, f, parent)
	})
}

func TestParentIsHandedTheFinalTargetAndPort(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, parent *fixture) {
		origin := f.http3Origin("cdn")
		f.Zone(`a.test HTTPS 1 cdn.test alpn=h3,h2 port=%d ech=%s
			cdn.test A 127.0.0.1`, origin.Port, f.ECH(origin))

		f.expectGet("https://a.test/", "200 cdn")
		parent.awaitLog(`"user":"sha"`, fmt.Sprintf(`"origin":"cdn.test:%d"`, origin.Port))

		upgraded := f.get("http://a.test/")
		labtest.Equal(t, "protocol", upgraded.originSaw("Protocol"), "HTTP/2.0")
		labtest.Equal(t, "ECH", upgraded.originSaw("Ech"), "true")

		f.expectGet("http://"+hostPort("cdn.test", f.plainOrigin("plain").Port), "200 plain")
		line := f.awaitLog(`"parent":`, `"method":"GET"`)
		labtest.Lacks(t, line, "secret")
	})
}

func TestParentIsHandedTheCheckedAddressWhenTheGuardApplies(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, parent *fixture) {
		f.cfg.Private = "deny"
		f.cfg.AllowNet = networks("127.0.0.1/32")
		port := f.echoServer()
		f.Zone(`a.test A 127.0.0.2
			a.test A 127.0.0.1
			b.test A 127.0.0.2`)

		tunnel := f.tunnel("connect", hostPort("a.test", port))
		tunnel.expectEcho("x")
		tunnel.Close()
		parent.awaitLog(fmt.Sprintf(`"origin":"127.0.0.1:%d"`, port))

		f.expectRefusal("connect", hostPort("b.test", port), "403")
		f.get("http://" + hostPort("a.test", port)) // whatever comes of it, a denied address must not be handed over
		parent.server.Close()                       // which completes its log
		labtest.Lacks(t, parent.log.String(), "127.0.0.2", "b.test")
	})
}

func TestOnlyTheParentCanResolve(t *testing.T) {
	forEachParent(t, func(_ *testing.T, f, _ *fixture) {
		f.cfg.DNS.Servers = []string{"off"}
		f.cfg.Private = "deny"
		f.Zone("a.test A 127.0.0.1")
		secure := f.tlsOrigin("secure")
		plain := f.plainOrigin("plain")

		f.expectGet("https://"+hostPort("a.test", secure.Port), "200 secure")
		f.expectGet("http://"+hostPort("a.test", plain.Port), "200 plain")
		f.expectGet("http://"+loopback(plain.Port), "403")
	})
}

func TestParentRefusalKeepsItsPasswordPrivate(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, _ *fixture) {
		f.cfg.Parent = strings.Replace(f.cfg.Parent, "secret", "hunter2", 1)
		authority := f.plainOrigin("").Addr.String()

		_, err := f.tryTunnel("connect", authority)
		labtest.ErrorContains(t, err, "502 svcbproxy")
		labtest.Lacks(t, fmt.Sprint(err), "hunter2")

		got := f.expectGet("http://"+authority, "502")
		labtest.Lacks(t, got.body+got.proxyStatus(), "hunter2")

		f.awaitLog(`"status":502`)
		labtest.Lacks(t, f.log.String(), "hunter2")
	})
}

func TestBypassAndPerRuleParents(t *testing.T) {
	f := newFixture(t)
	ruleParent := f.anotherProxy()
	f.cfg.Parent = "http://" + loopback(f.ClosedPort())
	f.cfg.ParentBypass = []string{"bypassed.test", "127.0.0.0/8"}
	f.cfg.Rules = []policy.Rule{
		{Action: policy.Allow, Hosts: hostList(t, "direct.test"), Options: policy.Options{Parent: "direct"}},
		{Action: policy.Allow, Hosts: hostList(t, "other.test"), Options: policy.Options{Parent: "http://" + ruleParent.addr()}},
	}
	f.Zone("*.test A 127.0.0.1")
	port := f.plainOrigin("").Port

	f.expectGet("http://"+hostPort("a.test", port), "502") // the default parent is down
	for _, host := range []string{"bypassed.test", "127.0.0.1", "direct.test", "other.test"} {
		f.expectGet("http://"+hostPort(host, port), "200")
	}
	ruleParent.awaitLog("other.test")
}

func TestLoopThroughViaFailsAtOnce(t *testing.T) {
	f := newFixture(t)
	parent := f.anotherProxy()
	parent.cfg.Parent = "http://" + f.addr()
	f.cfg.Parent = "http://" + parent.addr()
	f.reload()

	f.expectGet("http://a.test/", "508")
	f.expectRefusal("connect", "a.test:443", "508", "proxy_loop_detected")
}

func TestParentsDenialIsADenial(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, parent *fixture) {
		parent.cfg.Rules = denyHosts(t, "a.test")
		parent.reload()
		f.Zone("a.test A 127.0.0.1")
		f.expectRefusal("connect", hostPort("a.test", f.echoServer()), "403")
	})
}

func TestParentsTimeoutIsLoggedAsItsAnswer(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parent = "http://" + f.scriptedServer("HTTP/1.1 504 Gateway Timeout\r\nContent-Length: 0\r\n\r\n")
	f.Zone("a.test A 127.0.0.1")
	f.expectRefusal("connect", hostPort("a.test", f.echoServer()), "504")
	f.awaitLog("the parent answered 504")
}

func TestOwnPortsAreNoDestinationThroughAParent(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parent = "http://" + f.anotherProxy().addr()
	f.withAdmin()
	f.expectGet("http://"+f.adminAddr()+"/healthz", "403")
}

func TestParentIsNotHandedATargetBeforeItsCNAMEIsKnown(t *testing.T) {
	f := newFixture(t)
	parent := f.anotherProxy()
	parent.cfg.NoSVCB = []string{"*"}
	parent.cfg.DNS.RecordsFile = labtest.File(t, "records", "c.test A 127.0.0.1")
	f.cfg.Parent = "http://" + parent.addr()
	f.cfg.Rules = denyHosts(t, "denied.test")
	denied := f.tlsOrigin("denied")
	f.Zone(`a.test HTTPS 1 b.test port=%d
		a.test      HTTPS 2 c.test port=%d
		b.test      A     127.0.0.1
		c.test      CNAME denied.test
		denied.test A     127.0.0.1`, f.ClosedPort(), denied.Port)
	hook, releaseCNAME := labtest.Hold(t, "c.test A", "c.test AAAA")
	f.DNS.SetHook(hook)

	conn := f.sendRaw("GET http://a.test/ HTTP/1.0\r\n\r\n")
	parent.awaitLog(`"origin":"b.test:`, `"outcome":"refused"`) // so c.test is next
	releaseCNAME()

	labtest.Equal(t, "status", conn.readResponse().StatusCode, 502)
	labtest.Equal(t, "connections to the denied host", denied.Connections(), 0)
}
