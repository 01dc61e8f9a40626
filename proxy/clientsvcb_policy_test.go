package proxy_test

import (
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

func TestDeniedNameTellsNothingAndCausesNoQuery(t *testing.T) {
	for _, tt := range []struct{ name, zone, host, request, want string }{
		{name: "the host", host: "bad.test", request: "HTTPS", want: "403; no field"},
		{name: "a name", host: "a.test", request: `HTTPS;name="bad.test"`, want: "403; no field"},
		{name: "a name in capitals", host: "a.test", request: `HTTPS;name="BAD.test."`, want: "403; no field"},
		{name: "a name with a port", host: "a.test", request: `SVCB;name="_1._foo.bad.test"`, want: "403; no field"},
		{name: "a name with a scheme", host: "a.test", request: `SVCB;name="_foo.bad.test"`, want: "403; no field"},
		{name: "a CNAME of the host", zone: "a.test CNAME bad.test", host: "a.test", request: "HTTPS", want: "403; no field"},
		{name: "an alias", zone: "a.test HTTPS 0 bad.test", host: "a.test", request: "HTTPS", want: "307 https; a.test. HTTPS 0 bad.test."},
		{
			name: "a CNAME of an alias", zone: "a.test HTTPS 0 b.test\nb.test CNAME bad.test", host: "a.test", request: "HTTPS",
			want: "307 https; a.test. HTTPS 0 b.test.; b.test. CNAME bad.test.",
		},
		{
			name: "a target", zone: "a.test HTTPS 1 bad.test alpn=h3\na.test HTTPS 2 .", host: "a.test", request: "HTTPS",
			want: "307 https; a.test. HTTPS 2 .",
		},
		{name: "the only target", zone: "a.test HTTPS 1 bad.test alpn=h3", host: "a.test", request: "HTTPS", want: "307 https"},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Rules = denyHosts(t, "bad.test")
			f.Zone("%s\nbad.test HTTPS 1 . alpn=h3\nbad.test A 127.0.0.1", tt.zone)

			got := f.ask(tt.host+":443", "Proxy-DNS-SVCB-Request: "+tt.request, cancelOn("https, h3-alpn"))

			labtest.Equal(t, "answer", got.summary(), tt.want)
			labtest.Lacks(t, strings.Join(f.DNS.Queries(), "\n"), "bad.test")
		})
	}
}

func TestNameMustBeOnTheAllowList(t *testing.T) {
	forEach(t, []string{"of hosts", "of networks"}, func(t *testing.T, f *fixture, list string) {
		rule := policy.Rule{Name: "ours", Action: policy.Allow, Hosts: hostList(t, "a.test")}
		if list == "of networks" {
			rule.Hosts, rule.Networks = nil, networks("127.0.0.1/32")
		}
		f.cfg.Rules, f.cfg.Unmatched = []policy.Rule{rule}, policy.Deny
		f.Zone("a.test A 127.0.0.1\n_foo.a.test SVCB 1 .")
		authority := hostPort("a.test", f.echoServer())

		got := f.ask(authority, `Proxy-DNS-SVCB-Request: SVCB;name="secret.other.test"`)
		labtest.Equal(t, "another name", got.summary(), "403; no field")
		labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)

		got = f.ask(authority, `Proxy-DNS-SVCB-Request: SVCB;name="_foo.a.test"`)
		labtest.Equal(t, "the host's own", got.summary(), "200; _foo.a.test. SVCB 1 .")
	})
}

func TestHostThatIsDeniedByItsAddressTellsNothing(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = []policy.Rule{{Name: "ours", Action: policy.Allow, Networks: networks("127.0.0.1/32")}}
	f.cfg.Unmatched = policy.Deny
	f.Zone("outside.test A 127.0.0.2\noutside.test HTTPS 1 .\nalias.test HTTPS 0 outside.test")

	for _, host := range []string{"outside.test", "alias.test"} {
		labtest.Equal(t, host, f.ask(host+":443", askHTTPS, cancelOn("https")).summary(), "403; no field")
	}
}

func TestRecordsNeedThePassword(t *testing.T) {
	f := newFixture(t).withUsers()
	labtest.Equal(t, "answer", f.ask("a.test:443", askHTTPS).summary(), "407; no field")
	labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)
}

func TestRecordsAreWithheld(t *testing.T) {
	forEach(t, []string{"routed", "intercepted", "no-svcb"}, func(t *testing.T, f *fixture, why string) {
		switch why {
		case "routed":
			f.withRoute("a.test=%d", f.plainOrigin("dev").Port)
		case "intercepted":
			f.withInterception()
		case "no-svcb":
			f.cfg.NoSVCB = []string{"a.test"}
		}
		port := f.tlsOrigin("own").Port
		f.Zone("a.test A 127.0.0.1\nb.test A 127.0.0.1\na.test HTTPS 1 .\n_%d._https.a.test HTTPS 1 a.test", port)

		got := f.ask(hostPort("a.test", port), askHTTPS, cancelOn("https"))
		labtest.Equal(t, "answer", got.summary(), "200")
		reachesOrigin := got.conn.handshake("a.test") == nil // the proxy's own CA is not trusted
		labtest.Equal(t, "reaches the origin", reachesOrigin, why == "no-svcb")

		got = f.ask(hostPort("b.test", port), askHTTPS+`;name="a.test"`, cancelOn("https"))
		labtest.Equal(t, "by name", got.summary(), "200")
	})
}

func TestRuleOnContentHoldsForAClientThatAsks(t *testing.T) {
	f := newFixture(t)
	rule := policy.Rule{Name: "tls", Action: policy.Allow}
	rule.RefuseCleartext = true
	f.cfg.Rules = []policy.Rule{rule}
	authority := f.publish(f.tlsOrigin("own").Port, serviceRecord(1, f.tlsOrigin("other").Port))

	got := f.ask(authority, askHTTPS)
	labtest.Contains(t, got.proxyStatus(), `next-hop="127.0.0.1"`)
	labtest.Equal(t, "origin", got.conn.fetchTLS("a.test"), "own")

	cleartext := f.ask(authority, askHTTPS).conn
	cleartext.send("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
	cleartext.expectReset()
}

func TestRecordsBehindAParent(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, _ *fixture) {
		authority := f.publish(f.tlsOrigin("own").Port, serviceRecord(1, f.tlsOrigin("other").Port))

		got := f.ask(authority, askHTTPS)

		labtest.Equal(t, "records", len(got.records), 1)
		labtest.Equal(t, "status", got.proxyStatus(), `svcbproxy; next-hop="a.test"`)
		labtest.Equal(t, "origin", got.conn.fetchTLS("a.test"), "own")
	})
}
