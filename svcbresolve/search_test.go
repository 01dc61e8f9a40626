package svcbresolve

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// interop/ compares the search with glibc's own.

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

func TestFinalDotTurnsTheSearchOff(t *testing.T) {
	f := newFixture(t, baseZone+"*.corp.test A 127.0.0.9")
	f.system.Search, f.system.NDots = []string{"corp.test"}, 5
	f.expect("a.test", "a.test:443[127.0.0.9]")
	result, err := f.Resolve(t.Context(), Origin{"https", "a.test.", 443})
	labtest.Check(t, err)
	labtest.Equal(t, "endpoints", describe(result), atOrigin)
	labtest.Equal(t, "host", result.Origin.Host, "a.test")
}

func TestHowASearchGoesOnAfterTheFirstDomain(t *testing.T) {
	const next, asIs = "a.test:443[127.0.0.9]", atOrigin
	both := func(rcode int) lab.Hook { return labtest.Rcode(rcode, "a.test.one.test A", "a.test.one.test AAAA") }
	for name, tt := range map[string]struct {
		zone string
		hook lab.Hook
		want string
	}{
		"no records":           {hook: both(dns.RcodeSuccess), want: next},
		"SERVFAIL":             {hook: both(dns.RcodeServerFailure), want: next},
		"REFUSED":              {hook: both(dns.RcodeRefused), want: asIs},
		"FORMERR":              {hook: both(dns.RcodeFormatError), want: asIs},
		"REFUSED for A alone":  {hook: labtest.Rcode(dns.RcodeRefused, "a.test.one.test A"), want: next},
		"HTTPS is unanswered":  {hook: labtest.Drop("a.test.one.test HTTPS"), want: next},
		"a record, no address": {zone: "*.one.test HTTPS 0 b.test", want: next},
		"a CNAME, no address":  {zone: "*.one.test CNAME x.test\nx.test TXT x", want: ""},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, baseZone+"a.test.two.test A 127.0.0.9\n"+tt.zone)
			f.system.Search, f.system.NDots = []string{"one.test", "two.test"}, 5
			f.DNS.SetHook(tt.hook)
			result, _ := f.tryResolve("a.test")
			labtest.Equal(t, "endpoints", describe(result), tt.want)
		})
	}
}

func TestUnansweredAQueryEndsTheSearchList(t *testing.T) {
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := newFixture(t, baseZone+"a.test.two.test A 127.0.0.9")
		f.cfg.Timeout = timeout
		f.system.Search, f.system.NDots = []string{"one.test", "two.test"}, 5
		f.DNS.SetHook(labtest.Drop("a.test.one.test A"))
		result, _ := f.tryResolve("a.test")
		if describe(result) != atOrigin {
			return errors.New("reached " + describe(result))
		}
		return nil
	})
}

func TestProtectedFailureEndsTheSearch(t *testing.T) {
	f := newFixture(t, baseZone)
	f.cfg.Servers = []string{"one.test=" + f.EncryptedDNS("tls")}
	f.system.Search, f.system.NDots = []string{"one.test"}, 5
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "a.test.one.test A", "a.test.one.test AAAA"))
	if _, err := f.tryResolve("a.test"); !errors.Is(err, ErrLookupFailed) {
		t.Errorf("got %v, want ErrLookupFailed", err)
	}
}

func TestLongSearchList(t *testing.T) {
	f := newFixture(t, "wiki.d39.test A 127.0.0.1")
	for i := range 40 {
		f.system.Search = append(f.system.Search, fmt.Sprintf("d%d.test", i))
	}
	f.expect("wiki", "wiki:443[127.0.0.1]")
}

func TestHostsFileHasNoSayUnderASearchDomain(t *testing.T) {
	f := newFixture(t, "wiki.corp.test A 127.0.0.1")
	f.env.machine.HostsFile = labtest.File(t, "hosts", "127.0.0.7 wiki.corp.test")
	f.system.Search = []string{"localhost", "corp.test"}
	f.expect("wiki", "wiki:443[127.0.0.1]")
}

func TestHostsFileAfterDNS(t *testing.T) {
	f := newFixture(t, baseZone)
	f.env.machine.HostsFile = labtest.File(t, "hosts", "127.0.0.7 a.test x.test")
	f.system.Sources.HostsFile = sysdns.HostsAfterDNS
	f.expect("a.test", atOrigin)
	f.expect("x.test", "x.test:443[127.0.0.7]")
}

func TestErrorNamesASourceThatCannotBeRead(t *testing.T) {
	f := newFixture(t, "")
	f.system.Sources.Foreign = []string{"mdns4_minimal"}
	_, err := f.tryResolve("printer.local")
	labtest.ErrorContains(t, err, "no such host", "mdns4_minimal (nsswitch.conf)")
}

func TestNoAAAAOption(t *testing.T) {
	f := newFixture(t, baseZone+"a.test AAAA ::1")
	f.system.NoAAAA = true
	f.expect("a.test", atOrigin)
	f.expectQueries("a.test A", "a.test HTTPS")
}
