package svcbresolve

import (
	"net/netip"
	"strings"
	"testing"
	"time"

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

func TestSearchDomains(t *testing.T) {
	f := newFixture(t, baseZone+`
		wiki.two.test   A     127.0.0.4
		wiki.two.test   HTTPS 1 . port=8443
		a.test.one.test A     127.0.0.5`)
	f.system.Search = []string{"one.test", "two.test"}
	result := f.expect("wiki", "wiki.two.test:8443[127.0.0.4] wiki:443[127.0.0.4]")
	labtest.Equal(t, "first name in Via", result.Endpoints[1].Via[0], "wiki.two.test")
	f.expect("a.test", atOrigin)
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
		"cdn.test A 127.0.0.9\ncdn.test HTTPS 1 . port=8443": "cdn.test:8443[::1 127.0.0.9] www.test:443[::1 127.0.0.9]",
		"www.test HTTPS 1 . port=8443":                       "www.test:8443[::1 127.0.0.2] www.test:443[::1 127.0.0.2]",
	} {
		t.Run(local, func(t *testing.T) {
			f := newFixture(t, publicZone)
			f.cfg.RecordsFile = labtest.File(t, "records", local)
			f.expect("www.test", want)
		})
	}
}

func TestSearchedNameIsInEveryEndpointsVia(t *testing.T) {
	f := newFixture(t, "wiki.corp.test HTTPS 0 b.test\nb.test HTTPS 1 .\nb.test A 127.0.0.2")
	f.system.Search = []string{"corp.test"}
	for _, e := range f.resolve("wiki").Endpoints {
		labtest.Contains(t, strings.Join(e.Via, " "), "wiki.corp.test")
	}
}

func TestSearchContinuesPastAnUnansweredType(t *testing.T) {
	for _, unanswered := range []string{" HTTPS", " AAAA"} {
		t.Run(unanswered, func(t *testing.T) {
			f := newFixture(t, "a.test A 127.0.0.1")
			f.system.Search, f.system.NDots = []string{"svc.cluster.test", "cluster.test"}, 5
			if unanswered == " HTTPS" {
				f.cfg.RecordWait = time.Millisecond
			}
			f.DNS.SetHook(func(query string, _ *dns.Msg) bool { return !strings.HasSuffix(query, unanswered) })
			labtest.Equal(t, "endpoints", describe(f.firstResult("a.test")), atOrigin)
		})
	}
}
