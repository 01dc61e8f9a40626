package svcbresolve

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// firstOnly applies hook to the first query for a.test's address.
func firstOnly(hook lab.Hook) lab.Hook {
	var done atomic.Bool
	return func(query string, reply *dns.Msg) bool {
		return query != "a.test A" || done.Swap(true) || hook(query, reply)
	}
}

func TestUDPRecovers(t *testing.T) {
	forge := func(edit func(*dns.Msg)) lab.Hook {
		return func(_ string, reply *dns.Msg) bool {
			reply.Answer[0].(*dns.A).A = []byte{127, 6, 6, 6}
			edit(reply)
			return true
		}
	}
	for name, hook := range map[string]lab.Hook{
		"from a lost packet":    labtest.Drop(),
		"from a wrong id":       forge(func(m *dns.Msg) { m.Id++ }),
		"from a wrong question": forge(func(m *dns.Msg) { m.Question[0].Name = "b.test." }),
		"from FORMERR to EDNS":  labtest.Rcode(dns.RcodeFormatError),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, hosts)
			f.DNS.SetHook(firstOnly(hook))
			f.expect("a.test", own)
		})
	}
}

func TestEDNSThenTCPOnTruncation(t *testing.T) {
	for size, connections := range map[int]int{900: 0, 3000: 1} {
		f := newFixture(t, hosts+"a.test HTTPS 1 b.test key999="+strings.Repeat("x", size))
		f.expect("a.test", atB+" "+own)
		labtest.Equal(t, "TCP connections", f.DNS.Connections(), connections)
	}
}

func TestQueryIDsAreRandom(t *testing.T) {
	f := newFixture(t, "*.test A 127.0.0.1")
	var highBytes sync.Map
	f.DNS.SetHook(func(_ string, reply *dns.Msg) bool { highBytes.Store(reply.Id>>8, nil); return true })
	for i := range 20 {
		f.resolve(fmt.Sprintf("n%d.test", i))
	}
	seen := 0
	for range highBytes.Range {
		seen++
	}
	if seen < 20 {
		t.Errorf("60 ids fell in %d of 256 ranges", seen)
	}
}

func TestCNAMELeftToTheClientIsFollowed(t *testing.T) {
	f := newFixture(t, hosts+"x.test CNAME a.test")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		if strings.HasPrefix(query, "x.test") {
			reply.Answer, reply.Ns = reply.Answer[:1], nil
		}
		return true
	})
	f.expect("x.test", "x.test:443[127.0.0.1]")
}

func TestServersStandInForEachOther(t *testing.T) {
	for name, hook := range map[string]lab.Hook{"silent": labtest.Drop(), "refusing": labtest.Rcode(dns.RcodeRefused), "failing": labtest.Rcode(dns.RcodeServerFailure)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, hosts)
			bad, err := f.StartDNS()
			labtest.Check(t, err)
			bad.SetHook(hook)
			f.cfg.Servers = []string{bad.Addr.String(), f.DNS.Addr.String()}
			f.expect("a.test", own)
			f.expect("b.test", atB)
			if asked := fmt.Sprint(bad.Queries()); strings.Contains(asked, "b.test") {
				t.Errorf("the bad server is still first: %s", asked)
			}
		})
	}
}

func overEncryptedDNS(t *testing.T, zone string, test func(*testing.T, *fixture)) {
	for _, scheme := range []string{"tls", "https", "quic"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, hosts+zone)
			f.cfg.Servers = []string{f.EncryptedDNS(scheme)}
			test(t, f)
		})
	}
}

func TestEncryptedDNSMultiplexesOneConnection(t *testing.T) {
	overEncryptedDNS(t, "a.test HTTPS 1 b.test", func(t *testing.T, f *fixture) {
		hook, release := labtest.Hold(t, "c.test HTTPS")
		f.DNS.SetHook(hook)
		f.cfg.RecordWait = time.Nanosecond // which protected DNS must ignore
		f.start()
		var held sync.WaitGroup
		held.Go(func() {
			if result := f.expect("c.test", atC); strings.Contains(traceOf(result), "in time") {
				t.Error("the record was not waited for")
			}
		})
		labtest.Eventually(t, "the held query", func() bool { return f.count("c.test HTTPS") > 0 })
		f.expect("a.test", atB+" "+own)
		release()
		held.Wait()
		labtest.Equal(t, "connections", f.DNS.Connections(), 1)
	})
}

func TestProtectedFailureFailsTheRequest(t *testing.T) {
	overEncryptedDNS(t, "", func(t *testing.T, f *fixture) {
		f.cfg.Timeout = time.Second
		for host, hook := range map[string]lab.Hook{
			"a.test": labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS"), "b.test": labtest.Drop("b.test HTTPS"),
		} {
			f.DNS.SetHook(hook)
			if _, err := f.try(host); !errors.Is(err, ErrProtectedLookupFailed) {
				t.Errorf("%s: %v", host, err)
			}
		}
	})
}

func TestProtectedRefusalCountsAsNoRecord(t *testing.T) {
	overEncryptedDNS(t, "", func(_ *testing.T, f *fixture) {
		f.DNS.SetHook(labtest.Rcode(dns.RcodeRefused, "a.test HTTPS"))
		f.expect("a.test", own)
		f.DNS.SetHook(labtest.Rcode(dns.RcodeNotImplemented, "b.test HTTPS"))
		f.expect("b.test", atB)
	})
}

func TestUntrustedServerGetsNoQueryAndPlainDNSNeither(t *testing.T) {
	overEncryptedDNS(t, "", func(t *testing.T, f *fixture) {
		f.cfg.Servers[0] = strings.Replace(f.cfg.Servers[0], "dns.test", "other.test", 1)
		if _, err := f.try("a.test"); !errors.Is(err, ErrProtectedLookupFailed) {
			t.Error(err)
		}
		f.expectQueries()
	})
}

func TestEncryptedFailoverButNotPastSERVFAIL(t *testing.T) {
	f, lax := newFixture(t, hosts), newFixture(t, hosts)
	f.cfg.RootCAs.AddCert(lax.CA.Certificate)
	f.cfg.Servers = []string{fmt.Sprintf("tls://127.0.0.1:%d", f.ClosedPort()), f.EncryptedDNS("https"), lax.EncryptedDNS("tls")}
	f.expect("a.test", own)
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
	if _, err := f.try("b.test"); !errors.Is(err, ErrProtectedLookupFailed) {
		t.Error(err)
	}
}

func TestPerDomainServers(t *testing.T) {
	f, corp := newFixture(t, hosts), newFixture(t, "wiki.corp.test A 127.0.0.4")
	f.cfg.Servers = []string{f.EncryptedDNS("tls"), "corp.test=" + corp.DNS.Addr.String()}
	f.expect("wiki.corp.test", "wiki.corp.test:443[127.0.0.4]")
	f.expectQueries()
	f.expect("a.test", own)
	corp.expectQueries("wiki.corp.test A", "wiki.corp.test AAAA", "wiki.corp.test HTTPS")
}

func TestDiscovery(t *testing.T) {
	for scheme, params := range map[string]string{"tls": "alpn=dot", "https": "alpn=h2 dohpath=/q{?dns}", "quic": "alpn=doq"} {
		for _, certified := range []string{"127.0.0.1", "127.0.0.2"} {
			f := newFixture(t, "")
			addr, err := f.DNS.Encrypt(scheme, "dns.test", certified)
			labtest.Check(t, err)
			f.Zone("%s_dns.resolver.arpa SVCB 1 dns.test port=%d %s", hosts, addr.Port(), params)
			f.cfg.Discover = true
			f.expect("a.test", own)
			labtest.Equal(t, f.Servers(), strings.HasPrefix(f.Servers(), scheme+"://dns.test"), certified == "127.0.0.1")
		}
	}
}

func TestTraceShowsTheADBit(t *testing.T) {
	f := newFixture(t, hosts)
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		reply.AuthenticatedData = query == "a.test HTTPS"
		return true
	})
	for _, step := range f.expect("a.test", own).Trace {
		labtest.Equal(t, step.Type, step.Authentic, step.Type == "HTTPS")
	}
}
