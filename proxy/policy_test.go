package proxy_test

import (
	"net/netip"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

func TestDeniedNameCausesNoQuery(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.cfg.Rules = denyHosts(t, "*.bad.test")

		f.expectRefusal(door, "WWW.Bad.test.:443")
		f.expectGet("http://www.bad.test/", "403")

		f.awaitLog(`"rule":"blocked"`, `"outcome":"denied"`)
		labtest.Equal(t, "queries", len(f.DNS.Queries()), 0)
	})
}

func TestDenyAppliesOnTheWayAndAllowDoesNot(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = []policy.Rule{
		{Action: policy.Deny, Hosts: hostList(t, "bad.test")},
		{Action: policy.Allow, Hosts: hostList(t, "*.site.test")},
	}
	f.cfg.Unmatched = policy.Deny
	bad := f.tlsOrigin("bad")
	good := f.tlsOrigin("good")
	f.Zone(`alias.site.test  HTTPS 0 bad.test
		target.site.test HTTPS 1 bad.test port=%[1]d
		cname.site.test  HTTPS 1 x.test port=%[1]d
		skip.site.test   HTTPS 1 bad.test port=%[1]d
		skip.site.test   HTTPS 2 cdn.test port=%[2]d
		x.test           CNAME bad.test
		bad.test         HTTPS 1 cdn.test port=%[1]d
		bad.test         A     127.0.0.1
		cdn.test         A     127.0.0.1`, bad.Port, good.Port)

	f.expectGet("http://alias.site.test", "403")
	f.expectGet("http://target.site.test", "403")
	f.expectGet("http://cname.site.test", "403")
	f.expectGet("http://skip.site.test", "200 good")
	f.expectGet("http://"+hostPort("cdn.test", good.Port), "403") // a target, but not allowed in its own right
	labtest.Equal(t, "connections to what is denied", bad.Connections(), 0)
}

func TestPolicyIsCheckedPerRequestOnPooledConnections(t *testing.T) {
	f := newFixture(t).withUsers()
	f.cfg.Rules = []policy.Rule{
		{Name: "no loopback", Action: policy.Deny, Users: []string{"sha"}, Networks: networks("127.0.0.0/8")},
	}
	s := f.startSite("h2", &lab.Origin{Name: "inside"})

	f.as("bcrypt").expectGet(s.url("/"), "200 inside")
	f.as("sha").expectGet(s.url("/"), "403")
	f.awaitLog(`"user":"sha"`, `"rule":"no loopback"`)
}

func TestReportLogsAndAllows(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = []policy.Rule{{Name: "trial", Action: policy.Report, Hosts: hostList(t, "cdn.test")}}
	f.Zone(`a.test HTTPS 1 cdn.test port=%d
		cdn.test A 127.0.0.1`, f.tlsOrigin("ok").Port)

	f.expectGet("http://a.test/", "200 ok")
	f.awaitLog(`"would_deny":"trial"`)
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
			authority := f.publishUpgrade(&lab.Origin{Name: "plain"}, &lab.Origin{Name: "secure"})
			f.expectGet("http://"+authority, tt.want)
		})
	}
}

func TestRuleCanRequireTLSOrAnAllowedNameInATunnel(t *testing.T) {
	for name, options := range map[string]policy.Options{
		"require SNI":       {RequireSNI: true},
		"refuse clear text": {RefuseCleartext: true},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Rules = []policy.Rule{
				{Action: policy.Deny, Hosts: hostList(t, "bad.test")},
				{Action: policy.Allow, Name: "strict", Options: options},
			}
			authority := f.http1Origin("ok").Addr.String()
			labtest.Equal(t, "origin", f.tunnel("connect", authority).fetchTLS("good.test"), "ok")

			clearText := f.echoTunnel("connect")
			clearText.send("SSH-2.0-x\r\n")
			echoed, _ := clearText.Read(make([]byte, 1))
			labtest.Equal(t, "bytes of clear text that went through", echoed, 0)
			f.awaitLog(`"rule":"strict"`, `"outcome":"denied"`)

			err := f.tunnel("connect", authority).handshake("bad.test")
			labtest.Equal(t, "a denied server name is refused", err != nil, options.RequireSNI)
		})
	}
}

func TestPrivateDestinations(t *testing.T) {
	for name, tt := range map[string]struct {
		private           string
		allowNet, denyNet []netip.Prefix
		want              string
	}{
		"deny":               {private: "deny", want: "403"},
		"deny, but this net": {private: "deny", allowNet: networks("127.0.0.1/32"), want: "200"},
		"deny-net":           {denyNet: networks("127.0.0.0/8"), want: "403"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Private = tt.private
			f.cfg.AllowNet = tt.allowNet
			f.cfg.DenyNet = tt.denyNet
			f.Zone(`a.test A 127.0.0.1
				six.test  AAAA  ::ffff:127.0.0.1
				hint.test HTTPS 1 . port=%d ipv4hint=127.0.0.1`, f.tlsOrigin("").Port)
			port := f.plainOrigin("").Port

			for _, host := range []string{"127.0.0.1", "::ffff:7f00:1", "a.test", "six.test"} {
				f.expectGet("http://"+hostPort(host, port), tt.want)
			}
			f.expectGet("http://hint.test", tt.want)
		})
	}
}

func TestOwnPortsAreNeverADestination(t *testing.T) {
	f := newFixture(t).withTLS().withAdmin()
	f.cfg.AllowNet = networks("0.0.0.0/0")
	addrs := f.start().Addrs()
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", addrs.TLS[0].Port())

	for _, authority := range []string{f.addr(), f.adminAddr(), hostPort("0.0.0.0", addrs.Admin.Port()), "a.test"} {
		got := f.expectGet("http://"+authority+"/healthz", "403")
		labtest.Contains(t, got.body, "the proxy itself")
	}
}
