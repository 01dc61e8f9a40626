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

// onFirstAQuery applies hook to the first query for a.test's address.
func onFirstAQuery(hook lab.Hook) lab.Hook {
	var done atomic.Bool
	return func(query string, reply *dns.Msg) bool {
		if query != "a.test A" {
			return true
		}
		first := done.CompareAndSwap(false, true)
		if !first {
			return true
		}
		return hook(query, reply)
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
			f := newFixture(t, baseZone)
			f.DNS.SetHook(onFirstAQuery(hook))
			f.expect("a.test", atOrigin)
		})
	}
}

func TestEDNSThenTCPOnTruncation(t *testing.T) {
	for size, connections := range map[int]int{900: 0, 3000: 1} {
		f := newFixture(t, baseZone+"a.test HTTPS 1 b.test key999="+strings.Repeat("x", size))
		f.expect("a.test", inOrder(atB, atOrigin))
		labtest.Equal(t, "TCP connections", f.DNS.Connections(), connections)
	}
}

func TestQueryIDsAreRandom(t *testing.T) {
	f := newFixture(t, "*.test A 127.0.0.1")
	var highBytes sync.Map
	f.DNS.SetHook(func(_ string, reply *dns.Msg) bool {
		highBytes.Store(reply.Id>>8, nil)
		return true
	})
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

func TestCNAMEThatTheServerDidNotFollowIsFollowed(t *testing.T) {
	f := newFixture(t, baseZone+"x.test CNAME a.test")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		if strings.HasPrefix(query, "x.test") {
			reply.Answer, reply.Ns = reply.Answer[:1], nil
		}
		return true
	})
	f.expect("x.test", "x.test:443[127.0.0.1]")
}

func TestFailover(t *testing.T) {
	for name, tt := range map[string]struct {
		firstServer lab.Hook
		hedgeDelay  time.Duration
	}{
		"silent":   {labtest.Drop(), time.Millisecond},
		"REFUSED":  {labtest.Rcode(dns.RcodeRefused), forever},
		"SERVFAIL": {labtest.Rcode(dns.RcodeServerFailure), forever},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, baseZone)
			broken, err := f.StartDNS()
			labtest.Check(t, err)
			broken.SetHook(tt.firstServer)
			f.cfg.Servers = []string{broken.Addr.String(), f.DNS.Addr.String()}
			f.env.dnsTimeouts.Hedge = tt.hedgeDelay
			f.expect("a.test", atOrigin)
		})
	}
}

// overEncryptedDNS runs a test for DoT, DoH and DoQ.
func overEncryptedDNS(t *testing.T, zone string, test func(*testing.T, *fixture)) {
	for _, scheme := range []string{"tls", "https", "quic"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, baseZone+zone)
			f.cfg.Servers = []string{f.EncryptedDNS(scheme)}
			test(t, f)
		})
	}
}

func TestEncryptedDNSMultiplexesOneConnection(t *testing.T) {
	overEncryptedDNS(t, "a.test HTTPS 1 b.test", func(t *testing.T, f *fixture) {
		hook, release := labtest.Hold(t, "c.test HTTPS")
		f.DNS.SetHook(hook)
		f.cfg.RecordWait = time.Nanosecond // does not apply to protected DNS
		f.start()
		var held sync.WaitGroup
		held.Go(func() {
			result := f.expect("c.test", atC)
			if strings.Contains(traceOf(result), "in time") {
				t.Error("the record was not waited for")
			}
		})
		f.awaitQueries("c.test HTTPS")
		f.expect("a.test", inOrder(atB, atOrigin))
		release()
		held.Wait()
		labtest.Equal(t, "connections", f.DNS.Connections(), 1)
	})
}

func TestProtectedFailureFailsTheRequest(t *testing.T) {
	for name, tt := range map[string]struct {
		failure lab.Hook
		timeout time.Duration
	}{
		"SERVFAIL": {labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS"), forever},
		"time-out": {labtest.Drop("a.test HTTPS"), 200 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			overEncryptedDNS(t, "", func(t *testing.T, f *fixture) {
				f.cfg.Timeout = tt.timeout
				f.DNS.SetHook(tt.failure)
				if _, err := f.tryResolve("a.test"); !errors.Is(err, ErrProtectedLookupFailed) {
					t.Errorf("got %v, want ErrProtectedLookupFailed", err)
				}
			})
		})
	}
}

func TestProtectedRefusalCountsAsNoRecord(t *testing.T) {
	overEncryptedDNS(t, "", func(_ *testing.T, f *fixture) {
		f.DNS.SetHook(labtest.Rcode(dns.RcodeRefused, "a.test HTTPS"))
		f.expect("a.test", atOrigin)
		f.DNS.SetHook(labtest.Rcode(dns.RcodeNotImplemented, "b.test HTTPS"))
		f.expect("b.test", atB)
	})
}

func TestUntrustedCertificateFailsWithoutFallbackToPlainDNS(t *testing.T) {
	overEncryptedDNS(t, "", func(t *testing.T, f *fixture) {
		f.cfg.Servers[0] = strings.Replace(f.cfg.Servers[0], "dns.test", "other.test", 1)
		if _, err := f.tryResolve("a.test"); !errors.Is(err, ErrProtectedLookupFailed) {
			t.Error(err)
		}
		f.expectQueries()
	})
}

func TestEncryptedFailoverStopsAtSERVFAIL(t *testing.T) {
	f, nonValidating := newFixture(t, baseZone), newFixture(t, baseZone)
	f.cfg.RootCAs.AddCert(nonValidating.CA.Certificate)
	unreachable := fmt.Sprintf("tls://127.0.0.1:%d", f.ClosedPort())
	f.cfg.Servers = []string{unreachable, f.EncryptedDNS("https"), nonValidating.EncryptedDNS("tls")}
	f.expect("a.test", atOrigin)
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
	if _, err := f.tryResolve("b.test"); !errors.Is(err, ErrProtectedLookupFailed) {
		t.Error(err)
	}
}

func TestPerDomainServers(t *testing.T) {
	f, corp := newFixture(t, baseZone), newFixture(t, "wiki.corp.test A 127.0.0.4")
	f.cfg.Servers = []string{f.EncryptedDNS("tls"), "corp.test=" + corp.DNS.Addr.String()}
	f.expect("wiki.corp.test", "wiki.corp.test:443[127.0.0.4]")
	f.expectQueries()
	f.expect("a.test", atOrigin)
	corp.expectQueries("wiki.corp.test A", "wiki.corp.test AAAA", "wiki.corp.test HTTPS")
}

func TestDiscovery(t *testing.T) {
	for scheme, params := range map[string]string{
		"tls":   "alpn=dot",
		"https": "alpn=h2 dohpath=/q{?dns}",
		"quic":  "alpn=doq",
	} {
		for _, certifiedIP := range []string{"127.0.0.1", "127.0.0.2"} {
			f := newFixture(t, "")
			addr, err := f.DNS.Encrypt(scheme, "dns.test", certifiedIP)
			labtest.Check(t, err)
			f.Zone("%s_dns.resolver.arpa SVCB 1 dns.test port=%d %s", baseZone, addr.Port(), params)
			f.cfg.Discover = true
			f.expect("a.test", atOrigin)
			upgraded := strings.HasPrefix(f.Servers(), scheme+"://dns.test")
			labtest.Equal(t, "upgraded to "+f.Servers(), upgraded, certifiedIP == "127.0.0.1")
		}
	}
}

func TestTraceShowsTheADBit(t *testing.T) {
	f := newFixture(t, baseZone)
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		reply.AuthenticatedData = query == "a.test HTTPS"
		return true
	})
	for _, step := range f.expect("a.test", atOrigin).Trace {
		labtest.Equal(t, step.Type, step.Authentic, step.Type == "HTTPS")
	}
}
