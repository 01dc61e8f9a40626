package svcbresolve

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestConcurrentLookupsShareOneQueryAndAreCached(t *testing.T) {
	f := newFixture(t, hosts)
	f.cfg.Servers = []string{"tcp://" + f.DNS.Addr.String()} // which never retransmits
	f.start()
	var all sync.WaitGroup
	for range 50 {
		all.Go(func() { f.expect("a.test", own) })
	}
	all.Wait()
	f.expect("a.test", own)
	labtest.Equal(t, "queries", len(f.DNS.Queries()), 3)
}

func TestTTLAndNegativeTTLArePerType(t *testing.T) {
	f := newFixture(t, "a.test 0 A 127.0.0.1")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		if query == "a.test HTTPS" && len(reply.Ns) > 0 {
			reply.Ns[0].(*dns.SOA).Minttl = 0
		}
		return true
	})
	f.expect("a.test", own)
	f.Zone("a.test A 127.0.0.2\na.test AAAA ::1\na.test HTTPS 1 . port=8443")
	f.expect("a.test", "a.test:8443[127.0.0.2] a.test:443[127.0.0.2]")
}

func TestCacheIsBounded(t *testing.T) {
	f := newFixture(t, "*.test A 127.0.0.1")
	f.cfg.CacheBytes = 64 << 10
	for i := range 300 {
		f.resolve(fmt.Sprintf("n%d.test", i))
	}
	if answers, results := f.Stats().Answers, f.results.Load().Len(); answers > 64 || results > 64 || answers == 0 {
		t.Errorf("%d answers and %d results", answers, results)
	}
}

func TestAdditionalSection(t *testing.T) {
	f := newFixture(t, hosts+"a.test HTTPS 1 b.test\na.test HTTPS 2 c.test")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		for _, line := range []string{"b.test A 127.0.0.8", "c.test A 127.0.0.9", "x.test A 127.0.0.9"} {
			if rr, _ := lab.ParseRR(line); query == "a.test HTTPS" {
				reply.Extra = append(reply.Extra, rr)
			}
		}
		return true
	})
	f.expect("c.test", atC)
	f.expect("a.test", "b.test:443[127.0.0.8] "+atC+" "+own) // used, but not over a direct answer
	labtest.Equal(t, "queries for b.test A", f.count("b.test A"), 0)
	f.expect("b.test", atB) // and not for another origin
	if _, err := f.try("x.test"); !errors.Is(err, ErrNotFound) {
		t.Errorf("an unrelated name was taken in: %v", err)
	}
}

func TestNetworkChangeFlushes(t *testing.T) {
	f := newFixture(t, hosts)
	var moved, flushed atomic.Bool
	f.machine.Addrs = func() ([]netip.Addr, error) {
		if moved.Load() {
			return []netip.Addr{netip.MustParseAddr("127.0.0.77")}, nil
		}
		return nil, nil
	}
	f.cfg.OnFlush = func() { flushed.Store(true) }
	f.expect("a.test", own)
	f.Zone("a.test A 127.0.0.2")
	f.expect("a.test", own)
	moved.Store(true)
	labtest.Eventually(t, "a flush", flushed.Load)
	f.expect("a.test", "a.test:443[127.0.0.2]")
}

func TestBusyNameIsRefreshedBeforeItExpires(t *testing.T) {
	f := newFixture(t, hosts)
	f.expect("a.test", own)
	cache, q := f.network.Load().cache, dnsmsg.Question{Name: "a.test", Type: dns.TypeA}
	old := cache.Cached(q, time.Now())
	if result, _ := f.results.Load().Get(Origin{"https", "a.test", 443}); !result.until.Before(old.Expires) {
		t.Fatal("the result would hide the use from the cache")
	}
	old.Refresh = time.Now() // as if most of its life had passed
	f.Zone("a.test A 127.0.0.2")
	f.dropResults()
	f.expect("a.test", own)
	labtest.Eventually(t, "a new answer", func() bool { return strings.Contains(describe(f.resolve("a.test")), "127.0.0.2") })
}

func TestStaleAnswers(t *testing.T) {
	for name, tt := range map[string]struct {
		protected bool
		outage    lab.Hook
		limit     time.Duration
		served    bool
	}{
		"plain DNS is silent":     {false, labtest.Drop(), forever, true},
		"protected DNS is silent": {true, labtest.Drop(), forever, true},
		"protected SERVFAIL":      {true, labtest.Rcode(dns.RcodeServerFailure), forever, false},
		"the name is gone":        {false, labtest.Rcode(dns.RcodeNameError), forever, false},
		"past the limit":          {false, labtest.Drop(), time.Millisecond, false},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, "a.test 0 A 127.0.0.1")
			f.cfg.ServeStale, f.cfg.Timeout = tt.limit, time.Second
			if tt.protected {
				f.cfg.Servers = []string{f.EncryptedDNS("tls")}
			}
			f.expect("a.test", own)
			f.DNS.SetHook(tt.outage)
			result, err := f.try("a.test")
			labtest.Equal(t, "served", err == nil, tt.served)
			labtest.Equal(t, "marked", strings.Contains(traceOf(result), "stale"), tt.served)
		})
	}
}

const tied = hosts + "a.test HTTPS 1 b.test alpn=h2,h3\na.test HTTPS 1 c.test alpn=h2,h3"

func TestCachedResolutionAllocatesLittle(t *testing.T) {
	f := newFixture(t, tied)
	origin := f.resolve("a.test").Origin
	labtest.Eventually(t, "caching", func() bool { f.resolve("a.test"); return f.Cached(origin) })
	if allocs := testing.AllocsPerRun(1000, func() { f.Resolve(t.Context(), origin) }); allocs > 4 {
		t.Errorf("%v allocations", allocs)
	}
}

func BenchmarkCachedResolution(b *testing.B) {
	for name, zone := range map[string]string{"one record": hosts + "a.test HTTPS 1 . alpn=h2,h3", "shuffled": tied} {
		b.Run(name, func(b *testing.B) {
			f := newFixture(b, zone)
			origin := f.resolve("a.test").Wait(b.Context()).Origin
			b.ReportAllocs()
			for b.Loop() {
				if _, err := f.Resolve(b.Context(), origin); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}

func TestFailedRefreshDoesNotLengthenTheTTL(t *testing.T) {
	f := newFixture(t, "a.test 2 A 127.0.0.1")
	f.expect("a.test", own)
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
	time.Sleep(1850 * time.Millisecond)
	f.try("a.test") // in the last tenth
	time.Sleep(200 * time.Millisecond)
	if result, err := f.try("a.test"); err == nil {
		t.Error(describe(result))
	}
}
