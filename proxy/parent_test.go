package proxy

import (
	"fmt"
	"net"
	"net/netip"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// overEveryParent puts another proxy, which ignores records and wants a password, behind f.
func overEveryParent(t *testing.T, test func(t *testing.T, f, parent *fixture)) {
	t.Parallel()
	for _, scheme := range []string{"http", "https", "socks5"} {
		t.Run(scheme, func(t *testing.T) {
			f := newFixture(t)
			parent := f.sibling().withTLS().withUsers()
			parent.cfg.NoSVCB = []string{"*"}
			f.cfg.Parent = scheme + "://sha:secret@" + parent.addr()
			if scheme == "https" {
				f.cfg.Parent = scheme + "://sha:secret@" + parent.tlsAddr()
			}
			test(t, f, parent)
		})
	}
}

func TestParentIsHandedTheFinalTargetAndPort(t *testing.T) {
	overEveryParent(t, func(t *testing.T, f, parent *fixture) {
		origin := f.Origin(&lab.Origin{Name: "cdn", Protocols: allVersions})
		f.Zone("a.test HTTPS 1 cdn.test alpn=h3,h2 port=%d ech=%s\ncdn.test A 127.0.0.1", origin.Port, f.ECH(origin))
		f.expect("https://a.test/", "200 cdn")
		parent.logged(`"user":"sha"`, fmt.Sprintf(`"origin":"cdn.test:%d"`, origin.Port))
		labtest.Equal(t, "originated", seen(f.get("http://a.test/"), "Protocol", "Ech"), "HTTP/2.0 true")
		f.expect("http://"+at("cdn.test", f.plain("plain").Port), "200 plain")
		if line := f.logged(`"parent":`, `"method":"GET"`); strings.Contains(line, "secret") {
			t.Error(line)
		}
	})
}

func TestParentIsHandedTheCheckedAddressWhenTheGuardApplies(t *testing.T) {
	overEveryParent(t, func(t *testing.T, f, parent *fixture) {
		f.cfg.Private, f.cfg.AllowNet = "deny", networks("127.0.0.1/32")
		port := f.echo()
		f.Zone("a.test A 127.0.0.2\na.test A 127.0.0.1\nb.test A 127.0.0.2")
		f.tunnel("connect", at("a.test", port)).say("x").hear("x").Close()
		parent.logged(fmt.Sprintf(`"origin":"127.0.0.1:%d"`, port))
		_, err := f.tryTunnel("connect", at("b.test", port))
		labtest.Contains(t, fmt.Sprint(err), "403")
		f.expect("http://"+at("a.test", port), "") // whatever comes of it, a denied address must not be handed over
		if log := parent.log.String(); strings.Contains(log, "127.0.0.2") || strings.Contains(log, "b.test") {
			t.Error(log)
		}
	})
}

func TestOnlyTheParentCanResolve(t *testing.T) {
	overEveryParent(t, func(_ *testing.T, f, _ *fixture) {
		f.cfg.DNS.Servers, f.cfg.Private = []string{off}, "deny"
		f.Zone("a.test A 127.0.0.1")
		f.expect("https://"+at("a.test", f.origin("secure").Port), "200 secure")
		f.expect("http://"+at("a.test", f.plain("plain").Port), "200 plain")
		f.expect("http://127.0.0.1:1/", "403")
	})
}

func TestParentRefusalKeepsItsPasswordPrivate(t *testing.T) {
	overEveryParent(t, func(t *testing.T, f, _ *fixture) {
		f.cfg.Parent = strings.Replace(f.cfg.Parent, "secret", "hunter2", 1)
		authority := f.plain("").Addr.String()
		_, err := f.tryTunnel("connect", authority)
		if said := fmt.Sprint(err, f.expect("http://"+authority, "502"), f.logged("502")); !strings.HasPrefix(said, "502") || strings.Contains(said, "hunter2") {
			t.Error(said)
		}
	})
}

func TestBypassAndPerRuleParents(t *testing.T) {
	f := newFixture(t)
	other := f.sibling()
	f.cfg.Parent, f.cfg.ParentBypass = "http://"+at("127.0.0.1", f.ClosedPort()), []string{"bypassed.test", "127.0.0.0/8"}
	f.cfg.Rules = []policy.Rule{
		{Action: policy.Allow, Hosts: hostList(t, "direct.test"), Options: policy.Options{Parent: "direct"}},
		{Action: policy.Allow, Hosts: hostList(t, "other.test"), Options: policy.Options{Parent: "http://" + other.addr()}},
	}
	f.Zone("*.test A 127.0.0.1")
	port := f.plain("").Port
	for host, want := range map[string]string{"bypassed.test": "200", "127.0.0.1": "200", "direct.test": "200", "other.test": "200", "a.test": "502"} {
		f.expect("http://"+at(host, port), want)
	}
	other.logged("other.test")
}

func TestLoopThroughViaFailsAtOnce(t *testing.T) {
	f := newFixture(t)
	other := f.sibling()
	other.cfg.Parent = "http://" + f.addr()
	f.cfg.Parent = "http://" + other.addr()
	labtest.Check(t, f.reload())
	f.expect("http://a.test/", "508")
	_, err := f.tryTunnel("connect", "a.test:443")
	labtest.Contains(t, fmt.Sprint(err), "508", "proxy_loop_detected")
}

func TestSourceAddressAndFamily(t *testing.T) {
	f := newFixture(t)
	tell := func(conn *net.TCPConn) { fmt.Fprint(conn, sock.AddrPort(conn.RemoteAddr()).Addr()) }
	port := f.TCP(tell)
	if _, err := f.ServeTCP(at("::1", port), tell); err != nil || runtime.GOOS != "linux" {
		t.Skip("this needs ::1 and all of 127/8 on loopback")
	}
	f.Zone("a.test A 127.0.0.1\na.test AAAA ::1")
	f.cfg.Source = []netip.Addr{netip.MustParseAddr("127.0.0.9")}
	for family, want := range map[string]string{auto: "::1", "ipv6": "::1", "ipv4": "127.0.0.9", "prefer-ipv4": "127.0.0.9"} {
		f.cfg.IPFamily = family
		labtest.Check(t, f.reload())
		plan, err := f.server.Resolver().Resolve(t.Context(), svcbresolve.Origin{Scheme: "https", Host: "a.test", Port: port})
		labtest.Check(t, err)
		plan.Wait(t.Context()) // so that neither family is late
		labtest.Equal(t, family, f.tunnel("connect", at("a.test", port)).rest(), want)
	}
}

func TestParentsDenialIsADenial(t *testing.T) {
	overEveryParent(t, func(t *testing.T, f, parent *fixture) {
		parent.cfg.Rules = denyHosts(t, "a.test")
		labtest.Check(t, parent.reload())
		f.Zone("a.test A 127.0.0.1")
		_, err := f.tryTunnel("connect", at("a.test", f.echo()))
		labtest.Contains(t, fmt.Sprint(err), "403")
	})
}

func TestOwnPortsAreNoDestinationThroughAParent(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parent, f.cfg.Admin = "http://"+f.sibling().addr(), "127.0.0.1:0"
	f.expect("http://"+f.start().Addrs().Admin.String()+"/healthz", "403")
}

func TestParentIsNotHandedATargetBeforeItsCNAMEIsKnown(t *testing.T) {
	f := newFixture(t)
	parent, denied := f.sibling(), f.origin("denied")
	parent.cfg.DNS.RecordsFile = labtest.File(t, "records", "c.test A 127.0.0.1")
	f.Zone("a.test HTTPS 1 b.test port=%d\na.test HTTPS 2 c.test port=%d\nb.test A 127.0.0.1\nc.test CNAME denied.test\ndenied.test A 127.0.0.1", f.ClosedPort(), denied.Port)
	f.cfg.Rules, parent.cfg.NoSVCB = denyHosts(t, "denied.test"), []string{"*"}
	f.cfg.Parent = "http://" + parent.addr()
	hook, release := labtest.Hold(t, "c.test A", "c.test AAAA")
	f.DNS.SetHook(hook)
	time.AfterFunc(500*time.Millisecond, release)
	f.expect("http://a.test/", "502")
	labtest.Equal(t, "connections", denied.Connections(), 0)
}
