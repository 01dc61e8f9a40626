package svcbresolve

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestLiteralsAndLocalhostAreNeverLookedUp(t *testing.T) {
	f := newFixture(t, "")
	f.system.Search, f.system.NDots = []string{"corp.test"}, 5
	f.expect("https://127.0.0.5", "127.0.0.5:443[127.0.0.5]")
	f.expect("http://[::1]:81", "::1:81[::1]")
	f.expect("http://localhost", "localhost:80[::1 127.0.0.1]")
	f.expect("https://app.localhost:8443", "app.localhost:8443[::1 127.0.0.1]")
	f.expectQueries()
}

func TestHostsFileOverridesDNSOnEveryPort(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test")
	f.env.machine.HostsFile = labtest.File(t, "hosts", "\ufeff127.0.0.7 A.test\r\n")
	f.expect("a.test", "a.test:443[127.0.0.7]")
	f.expect("a.test:8443", "a.test:8443[127.0.0.7]")
	f.expectQueries()
}

func TestSystemSplitDNS(t *testing.T) {
	f := newFixture(t, "")
	corp, err := f.StartDNS()
	labtest.Check(t, err)
	labtest.Check(t, corp.SetZone(baseZone))
	f.system.Split = map[string][]netip.AddrPort{"a.test": {corp.Addr}}
	f.expect("a.test", atOrigin)
	f.expectQueries()
}

func TestLocalRecordsOverrideDNSPerNameAndType(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 c.test")
	f.cfg.RecordsFile = labtest.File(t, "records", `
		a.test     HTTPS 1 b.test
		app.test   HTTPS 1 . port=8443 ipv4hint=127.0.0.1
		*.dev.test A     127.0.0.6
		x.dev.test HTTPS 1 . port=9443
		www.test   CNAME a.test`)
	f.expect("a.test", inOrder(atB, atOrigin))
	f.expect("app.test", "app.test:8443[127.0.0.1]")
	f.expect("deep.er.dev.test", "deep.er.dev.test:443[127.0.0.6]")
	f.expect("x.dev.test", "x.dev.test:9443[127.0.0.6] x.dev.test:443[127.0.0.6]")
	f.expect("www.test", inOrder(atB, "www.test:443[127.0.0.1]"))
}

func TestDNSOff(t *testing.T) {
	f := newFixture(t, baseZone)
	f.cfg.Servers = []string{"off"}
	if _, err := f.tryResolve("a.test"); err == nil {
		t.Error("the name resolved")
	}
	f.expectQueries()
}

func FuzzParseOrigin(f *testing.F) {
	f.Add("wss://Bücher.example:8443/a?b")
	f.Add("ssh://[::1]:22")
	f.Fuzz(func(t *testing.T, url string) {
		origin, err := ParseOrigin(url)
		if err != nil {
			return
		}
		again, err := ParseOrigin(origin.String())
		if again != origin {
			t.Fatalf("%q gave %v, then %v, %v", url, origin, again, err)
		}
	})
}

func TestLocalRecordsAndCNAMEs(t *testing.T) {
	const publicZone = `
		www.test CNAME mid.test
		mid.test CNAME cdn.test
		cdn.test A     127.0.0.2
		cdn.test AAAA  ::1
		cdn.test HTTPS 1 .`
	for local, want := range map[string]string{
		"www.test A 127.0.0.9":                               "www.test:443[127.0.0.9]",
		"mid.test A 127.0.0.9":                               "www.test:443[127.0.0.9]",
		"*.test CNAME cdn.test\nwww.test A 127.0.0.9":        "www.test:443[127.0.0.9]",
		"cdn.test A 127.0.0.9\ncdn.test HTTPS 1 . port=8443": "cdn.test:8443[127.0.0.9] www.test:443[127.0.0.9]",
		"www.test HTTPS 1 . port=8443":                       "www.test:8443[::1 127.0.0.2] www.test:443[::1 127.0.0.2]",
	} {
		t.Run(local, func(t *testing.T) {
			f := newFixture(t, publicZone)
			f.cfg.RecordsFile = labtest.File(t, "records", local)
			f.expect("www.test", want)
		})
	}
}

const productionZone = baseZone + `
	a.test              AAAA  ::2
	a.test              HTTPS 1 b.test
	_8443._https.a.test HTTPS 1 b.test`

func TestLocalAddressOrHintTakesNothingFromDNS(t *testing.T) {
	for _, tt := range []struct{ local, url, want string }{
		{"a.test A 127.0.0.9", "a.test", "a.test:443[127.0.0.9]"},
		{"a.test A 127.0.0.9", "a.test:8443", "a.test:8443[127.0.0.9]"},
		{"a.test AAAA ::1", "http://a.test", "a.test:80[::1]"},
		{"*.test A 127.0.0.9", "a.test:8443", "a.test:8443[127.0.0.9]"},
		{"a.test CNAME x.test\nx.test A 127.0.0.9", "a.test:8443", "a.test:8443[127.0.0.9]"},
		{"a.test HTTPS 1 . port=9443 ipv4hint=127.0.0.9", "a.test", "a.test:9443[127.0.0.9]"},
		{"a.test HTTPS 1 . port=9443 ipv4hint=127.0.0.9", "a.test:8443", "a.test:8443[127.0.0.9]"},
		{"a.test HTTPS 1 b.test ipv4hint=127.0.0.9", "a.test", "b.test:443[127.0.0.9]"},
		{"a.test HTTPS 1 b.test ipv4hint=127.0.0.9", "b.test", "b.test:443[127.0.0.9]"},
		{"_8443._https.a.test HTTPS 1 . port=9443 ipv4hint=127.0.0.9", "a.test:8443", "a.test:9443[127.0.0.9]"},
		{"a.test CNAME x.test\nx.test HTTPS 1 . ipv4hint=127.0.0.9", "a.test:8443", "a.test:8443[127.0.0.9]"},
		{"a.test.corp.test HTTPS 1 . ipv4hint=127.0.0.9", "a.test:8443", "a.test:8443[127.0.0.9]"},
		{"a.test HTTPS 1 x.test port=9443\nx.test A 127.0.0.9", "a.test", "x.test:9443[127.0.0.9]"},
		{"a.test HTTPS 0 y.test\ny.test HTTPS 0 x.test\nx.test A 127.0.0.9", "a.test", "x.test:443[127.0.0.9]"},
		{"*.test HTTPS 1 . port=9443 ipv4hint=127.0.0.9", "a.test", "a.test:9443[127.0.0.9]"},
	} {
		t.Run(tt.local+" "+tt.url, func(t *testing.T) {
			f := newFixture(t, productionZone)
			f.system.Search, f.system.NDots = []string{"corp.test"}, 5
			f.cfg.RecordsFile = labtest.File(t, "records", tt.local)
			labtest.Contains(t, traceOf(f.expect(tt.url, tt.want)), "nothing about it is taken from DNS")
			f.expectQueries()
		})
	}
}

func TestLocalRecordThatLeadsToALocalAddressLeavesOtherOriginsToDNS(t *testing.T) {
	f := newFixture(t, baseZone)
	f.cfg.RecordsFile = labtest.File(t, "records", `
		x.test A     127.0.0.9
		a.test HTTPS 0 x.test
		b.test HTTPS 1 x.test
		b.test HTTPS 2 c.test`)
	f.expect("a.test:8443", "a.test:8443[127.0.0.1]")
	f.expect("b.test", inOrder("x.test:443[127.0.0.9]", atC, atB))
}

func TestLocalWildcardCapturesNoOtherPortOrEntry(t *testing.T) {
	f := newFixture(t, "")
	f.env.machine.HostsFile = labtest.File(t, "hosts", "127.0.0.4 nas.dev.test")
	f.cfg.RecordsFile = labtest.File(t, "records", `
		*.dev.test    HTTPS 1 . port=8443
		*.dev.test    A     127.0.0.1
		db.dev.test   A     127.0.0.2
		api.dev.test  HTTPS 1 . port=9443 ipv4hint=127.0.0.3
		*.eu.dev.test A     127.0.0.5`)
	f.expect("app.dev.test", "app.dev.test:8443[127.0.0.1] app.dev.test:443[127.0.0.1]")
	labtest.Contains(t, traceOf(f.expect("http://app.dev.test:5173", "app.dev.test:5173[127.0.0.1]")), "for the default port only")
	labtest.Contains(t, traceOf(f.expect("db.dev.test", "db.dev.test:443[127.0.0.2]")), "an entry of its own")
	f.expect("api.dev.test", "api.dev.test:9443[127.0.0.3]")
	f.expect("nas.dev.test", "nas.dev.test:443[127.0.0.4]")
	f.expect("app.eu.dev.test", "app.eu.dev.test:443[127.0.0.5]")
	f.expectQueries()
}

func TestOnionNamesNeverGoToDNS(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 0 hidden.onion\nb.test HTTPS 1 hidden.onion")
	f.system.Search, f.system.NDots = []string{"corp.test"}, 5
	for _, url := range []string{"hidden.onion", "http://www.Hidden.ONION.:8080"} {
		_, err := f.tryResolve(url)
		labtest.Equal(t, "not found", errors.Is(err, ErrNotFound), true)
		labtest.ErrorContains(t, err, "Tor")
	}
	labtest.Contains(t, f.ask("hidden.onion", dns.TypeTXT), "NXDOMAIN")
	f.expectQueries()

	f.expect("a.test", atOrigin)
	f.expect("b.test", atB)
	labtest.Lacks(t, strings.Join(f.DNS.Queries(), " "), "onion")
}

func TestClientsAreNotToldOfTheUpstreamsDesignatedResolvers(t *testing.T) {
	f := newFixture(t, "_dns.resolver.arpa SVCB 1 dns.test alpn=dot")
	labtest.Contains(t, f.ask("_dns.resolver.arpa", dns.TypeSVCB), "NOERROR", "ANSWER: 0")
}
