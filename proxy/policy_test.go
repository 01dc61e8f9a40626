package proxy

import (
	"crypto/tls"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

func hostList(t testing.TB, patterns ...string) *policy.Hosts {
	hosts := new(policy.Hosts)
	labtest.Check(t, hosts.Add(patterns...))
	return hosts
}

func denyHosts(t testing.TB, patterns ...string) []policy.Rule {
	return []policy.Rule{{Name: "blocked", Action: policy.Deny, Hosts: hostList(t, patterns...)}}
}

func TestDeniedNameCausesNoQuery(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.cfg.Rules = denyHosts(t, "*.bad.test")
		if _, err := f.tryTunnel(door, "WWW.Bad.test.:443"); err == nil {
			t.Error("the tunnel opened")
		}
		f.expect("http://www.bad.test/", "403")
		f.logged(`"rule":"blocked"`, `"outcome":"denied"`)
		labtest.Equal(t, "queries", len(f.DNS.Queries()), 0)
	})
}

func TestDenyAppliesOnTheWayAndAllowDoesNot(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = append(denyHosts(t, "bad.test"), policy.Rule{Action: policy.Allow, Hosts: hostList(t, "*.site.test")})
	f.cfg.Unmatched = policy.Deny
	bad, good := f.origin("bad"), f.origin("good")
	f.Zone(`alias.site.test  HTTPS 0 bad.test
		target.site.test HTTPS 1 bad.test port=%[1]d
		cname.site.test  HTTPS 1 x.test port=%[1]d
		skip.site.test   HTTPS 1 bad.test port=%[1]d
		skip.site.test   HTTPS 2 cdn.test port=%[2]d
		x.test           CNAME bad.test
		bad.test         HTTPS 1 cdn.test port=%[1]d
		bad.test         A     127.0.0.1
		cdn.test         A     127.0.0.1`, bad.Port, good.Port)
	for _, host := range []string{"alias.site.test", "target.site.test", "cname.site.test", "cdn.test"} {
		f.expect("http://"+host, "403")
	}
	f.expect("http://skip.site.test", "200 good")
	labtest.Equal(t, "connections to what is denied", bad.Connections(), 0)
}

func TestPolicyIsCheckedPerRequestOnPooledConnections(t *testing.T) {
	f := newFixture(t).withUsers()
	f.cfg.Rules = []policy.Rule{{Name: "no loopback", Action: policy.Deny, Users: []string{"sha"}, Networks: networks("127.0.0.0/8")}}
	s := f.site("h2", &lab.Origin{Name: "inside"})
	f.as("bcrypt").expect(s.url("/"), "200 inside")
	f.as("sha").expect(s.url("/"), "403")
	f.logged(`"user":"sha"`, `"rule":"no loopback"`)
}

func TestReportLogsAndAllows(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = []policy.Rule{{Name: "trial", Action: policy.Report, Hosts: hostList(t, "cdn.test")}}
	f.Zone("a.test HTTPS 1 cdn.test port=%d\ncdn.test A 127.0.0.1", f.origin("ok").Port)
	f.expect("http://a.test/", "200 ok")
	f.logged(`"would_deny":"trial"`)
}

func TestRuleOptions(t *testing.T) {
	for name, tt := range map[string]struct {
		options policy.Options
		want    string
	}{
		"upgrade":                {policy.Options{Upgrade: "redirect"}, "307"},
		"no SVCB":                {policy.Options{NoSVCB: true}, "200 plain"},
		"no clear text":          {policy.Options{RefuseCleartext: true}, "200 secure"},
		"no clear text, no SVCB": {policy.Options{RefuseCleartext: true, NoSVCB: true}, "403"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Rules = []policy.Rule{{Action: policy.Allow, Options: tt.options}}
			f.expect(f.twoSided(&lab.Origin{Name: "plain"}, &lab.Origin{Name: "secure"}), tt.want)
		})
	}
}

func TestTunnelMustShowAnAllowedName(t *testing.T) {
	for _, options := range []policy.Options{{RequireSNI: true}, {RefuseCleartext: true}} {
		t.Run(fmt.Sprint(options), func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Rules = append(denyHosts(t, "bad.test"), policy.Rule{Name: "strict", Action: policy.Allow, Options: options})
			authority := at("127.0.0.1", f.http1Origin("ok"))
			labtest.Equal(t, "origin", f.tunnel("connect", authority).fetchTLS("good.test"), "ok")
			if n, _ := f.tunnel("connect", at("127.0.0.1", f.echo())).say("SSH-2.0-x\r\n").Read(make([]byte, 1)); n > 0 {
				t.Error("clear text went through")
			}
			f.logged(`"rule":"strict"`, `"outcome":"denied"`)
			err := tls.Client(f.tunnel("connect", authority), f.clientTLS("bad.test")).Handshake()
			labtest.Equal(t, "a denied name is refused", err != nil, options.RequireSNI)
		})
	}
}

func TestPrivateDestinations(t *testing.T) {
	for name, tt := range map[string]struct {
		edit func(*Config)
		want string
	}{
		"deny":               {func(c *Config) { c.Private = "deny" }, "403"},
		"deny, but this net": {func(c *Config) { c.Private, c.AllowNet = "deny", networks("127.0.0.1/32") }, "200"},
		"deny-net":           {func(c *Config) { c.DenyNet = networks("127.0.0.0/8") }, "403"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			tt.edit(&f.cfg)
			port := f.plain("").Port
			f.Zone("a.test A 127.0.0.1\nsix.test AAAA ::ffff:127.0.0.1\nhint.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.origin("").Port)
			for _, authority := range []string{at("127.0.0.1", port), at("::ffff:7f00:1", port), at("a.test", port), at("six.test", port), "hint.test"} {
				f.expect("http://"+authority, tt.want)
			}
		})
	}
}

func TestListenerOffLoopback(t *testing.T) {
	for _, address := range []string{":3128", "0.0.0.0:3128", "[::]:3128", "gateway.test:3128"} {
		cfg := Config{Listen: []string{"127.0.0.1:3128", address}}
		cfg.DNS.Servers = []string{off}
		labtest.Contains(t, fmt.Sprint(cfg.Check()), "--clients")
		cfg.Clients = networks("10.0.0.0/8")
		labtest.Check(t, cfg.Check())
		labtest.Equal(t, "private destinations", cfg.Policy().Guard.AllowPrivate, false)
	}
}

func TestOwnPortsAreNeverADestination(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.Admin, f.cfg.AllowNet = "127.0.0.1:0", networks("0.0.0.0/0")
	addrs := f.start().Addrs()
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", addrs.TLS[0].Port())
	for _, authority := range []string{f.addr(), addrs.Admin.String(), at("0.0.0.0", addrs.Admin.Port()), "a.test"} {
		labtest.Contains(t, f.expect("http://"+authority+"/healthz", "403").text, "the proxy itself")
	}
	wildcard := listeners{bound: []netip.AddrPort{netip.MustParseAddrPort("[::]:3128")}}
	labtest.Equal(t, "behind a wildcard", wildcard.reachedBy(netip.MustParseAddrPort("127.9.9.9:3128")), true)
}

// Each listener stands for something that policy denies to the user "sha", and must never see that user's connection.
// The names are arranged so that only a denied name leads to 127.0.0.3.
func TestNothingLeadsToADeniedDial(t *testing.T) {
	f := newFixture(t).withTLS().withUsers()
	var mu sync.Mutex
	var trespasses []string
	watching := true
	trap := func(address string) {
		f.Origin(&lab.Origin{Listen: address, Protocols: allVersions, Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			mu.Lock()
			defer mu.Unlock()
			if r.URL.Path != "/privileged" {
				trespasses = append(trespasses, "a request to "+address)
			}
		}), OnConnect: func() {
			mu.Lock()
			defer mu.Unlock()
			if watching {
				trespasses = append(trespasses, "a connection to "+address)
			}
		}})
	}
	open, closed := f.Origin(&lab.Origin{Protocols: allVersions}), f.ClosedPort()
	if l, err := net.Listen("tcp", at("127.0.0.2", open.Port)); err != nil {
		t.Skip("this machine has only 127.0.0.1 on loopback")
	} else {
		l.Close()
	}
	trap(at("127.0.0.2", open.Port))
	trap(at("127.0.0.3", open.Port))
	trap(at("127.0.0.4", closed))
	sha := []string{"sha"}
	f.cfg.Rules = []policy.Rule{
		{Action: policy.Deny, Users: sha, Hosts: hostList(t, "*.bad.test")},
		{Action: policy.Deny, Users: sha, Ports: []policy.PortRange{{First: closed, Last: closed}}},
		{Action: policy.Allow},
		{Action: policy.Deny, Users: sha, Networks: networks("127.0.0.2/32")},
	}
	f.cfg.AttemptDelay, f.cfg.ConnectTimeout = 50*time.Millisecond, time.Second
	f.start()

	name := rapid.SampledFrom([]string{"a.test", "b.test", "c.test", "x.bad.test"})
	line := rapid.Custom(func(t *rapid.T) string {
		owner := name.Draw(t, "owner")
		data := rapid.SampledFrom([]string{
			"A 127.0.0.1", "A 127.0.0.2", "AAAA ::ffff:127.0.0.2", "CNAME @", "HTTPS 0 @", "HTTPS 1 @", "HTTPS 1 @ alpn=h3", "HTTPS 2 . ipv4hint=127.0.0.2",
			fmt.Sprintf("HTTPS 1 four.test port=%d", closed),
		}).Draw(t, "data")
		if strings.HasPrefix(data, "HTTPS") && rapid.Bool().Draw(t, "prefixed") {
			owner = fmt.Sprintf("_%d._https.%s", open.Port, owner)
		}
		return owner + " " + strings.Replace(data, "@", name.Draw(t, "target"), 1)
	})
	spelling := rapid.SampledFrom([]string{
		"a.test", "A.TEST.", "b.test", "ｂ.test", "c.test", "x.bad.test", "X.Bad.Test.", "x。bad。test", "127.0.0.2", "127.0.0.2.", "2130706434", "0x7f.2", "::ffff:127.0.0.2", "::FFFF:7f00:2",
	})
	setWatching := func(on bool) { mu.Lock(); watching = on; mu.Unlock() }
	reached := 0
	labtest.Property(t, func(rt *rapid.T) {
		f.Zone("x.bad.test A 127.0.0.3\nfour.test A 127.0.0.4\n%s", strings.Join(rapid.SliceOfN(line, 3, 12).Draw(rt, "zone"), "\n"))
		f.server.Resolver().Flush()
		authority := at(spelling.Draw(rt, "host"), open.Port)
		fetch := func(user, path string) {
			auth := base64.StdEncoding.EncodeToString([]byte(user + ":secret"))
			w := f.raw("GET https://%s%s HTTP/1.0\r\nProxy-Authorization: Basic %s\r\n\r\n", authority, path, auth)
			if reply := w.rest(); user == "sha" && strings.HasPrefix(reply, "HTTP/1.1 200") {
				reached++
			}
			w.Close()
		}
		door := rapid.SampledFrom([]string{"http", "pooled", "connect", "socks5", "connect-h2"}).Draw(rt, "door")
		if door == "pooled" { // another user's connection is in the pool, and its losers may arrive at any time after
			setWatching(false)
			fetch("apr1", "/privileged")
			fetch("sha", "/")
			time.Sleep(100 * time.Millisecond)
			setWatching(true)
		} else if door == "http" {
			fetch("sha", "/")
		} else if w, err := f.as("sha").tryTunnel(door, authority); err == nil {
			host, _, _ := net.SplitHostPort(authority)
			tls.Client(w, f.clientTLS(host)).Handshake()
			w.Close()
			reached++
		}
		mu.Lock()
		defer mu.Unlock()
		if trespasses != nil {
			rt.Fatal(trespasses)
		}
	})
	if reached == 0 {
		t.Error("no request got anywhere, so nothing was shown")
	}
}
