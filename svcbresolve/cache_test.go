package svcbresolve

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestConcurrentLookupsShareOneQueryAndAreCached(t *testing.T) {
	f := newFixture(t, baseZone)
	f.cfg.Servers = []string{"tcp://" + f.DNS.Addr.String()} // TCP has no retransmissions to count
	f.start()
	var all sync.WaitGroup
	for range 50 {
		all.Go(func() { f.expect("a.test", atOrigin) })
	}
	all.Wait()
	f.expect("a.test", atOrigin)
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
	f.expect("a.test", atOrigin)
	f.Zone("a.test A 127.0.0.2\na.test AAAA ::1\na.test HTTPS 1 . port=8443")
	f.expect("a.test", "a.test:8443[127.0.0.2] a.test:443[127.0.0.2]")
}

func TestCacheIsBounded(t *testing.T) {
	f := newFixture(t, "*.test A 127.0.0.1")
	f.cfg.CacheBytes = 64 << 10
	for i := range 300 {
		f.resolve(fmt.Sprintf("n%d.test", i))
	}
	answers, results := f.Stats().Answers, f.results.Load().Len()
	if answers > 64 || results > 64 || answers == 0 {
		t.Errorf("%d answers and %d results", answers, results)
	}
}

func TestAdditionalSection(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test\na.test HTTPS 2 c.test")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		if query == "a.test HTTPS" {
			for _, line := range []string{"b.test A 127.0.0.8", "c.test A 127.0.0.9", "x.test A 127.0.0.9"} {
				rr, _ := lab.ParseRR(line)
				reply.Extra = append(reply.Extra, rr)
			}
		}
		return true
	})
	f.expect("c.test", atC)
	f.expect("a.test", inOrder("b.test:443[127.0.0.8]", atC, atOrigin)) // used, but not over a direct answer
	labtest.Equal(t, "b.test A was asked", f.wasAsked("b.test A"), false)
	f.expect("b.test", atB) // and not for another origin
	if _, err := f.tryResolve("x.test"); !errors.Is(err, ErrNotFound) {
		t.Errorf("an unrelated name was cached: %v", err)
	}
}

func TestNetworkChangeFlushes(t *testing.T) {
	f := newFixture(t, baseZone)
	f.env.pollInterval = 10 * time.Millisecond
	var moved, flushed atomic.Bool
	f.env.machine.Addrs = func() ([]netip.Addr, error) {
		if moved.Load() {
			return []netip.Addr{netip.MustParseAddr("127.0.0.77")}, nil
		}
		return nil, nil
	}
	f.cfg.OnFlush = func() { flushed.Store(true) }
	f.expect("a.test", atOrigin)
	f.Zone("a.test A 127.0.0.2")
	f.expect("a.test", atOrigin)
	moved.Store(true)
	labtest.Eventually(t, "a flush", flushed.Load)
	f.expect("a.test", "a.test:443[127.0.0.2]")
}

func TestNameInUseIsRefreshedBeforeItExpires(t *testing.T) {
	withFakeClock(t, "a.test 100 A 127.0.0.1", func(_ *testing.T, f *fixture) {
		f.expect("a.test", atOrigin)
		f.Zone("a.test 100 A 127.0.0.2")
		time.Sleep(95 * time.Second)
		f.expect("a.test", atOrigin) // from the cache, which starts the refresh
		synctest.Wait()
		f.expect("a.test", "a.test:443[127.0.0.2]")
	})
}

func TestFailedRefreshDoesNotLengthenTheTTL(t *testing.T) {
	withFakeClock(t, "a.test 100 A 127.0.0.1", func(t *testing.T, f *fixture) {
		f.expect("a.test", atOrigin)
		f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
		time.Sleep(99 * time.Second)
		f.expect("a.test", atOrigin) // from the cache, which starts the refresh
		time.Sleep(time.Second)
		if _, err := f.tryResolve("a.test"); !errors.Is(err, ErrLookupFailed) {
			t.Errorf("at the end of the TTL: got %v, want ErrLookupFailed", err)
		}
	})
}

const equalPriorityZone = baseZone + "a.test HTTPS 1 b.test alpn=h2,h3\na.test HTTPS 1 c.test alpn=h2,h3"

func TestCachedResolutionAllocatesLittle(t *testing.T) {
	f := newFixture(t, equalPriorityZone)
	origin := f.resolve("a.test").Origin
	f.resolve("a.test") // the first result is cached only if it was complete when Resolve returned
	labtest.Equal(t, "cached", f.Cached(origin), true)
	allocs := testing.AllocsPerRun(1000, func() { f.Resolve(t.Context(), origin) })
	if allocs > 4 {
		t.Errorf("%v allocations", allocs)
	}
}

func TestCachedResolutionWithoutTiesAllocatesNothing(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 . alpn=h2,h3")
	origin := f.resolve("a.test").Origin
	f.resolve("a.test")
	labtest.Equal(t, "cached", f.Cached(origin), true)
	labtest.Equal(t, "allocations", testing.AllocsPerRun(1000, func() { f.Resolve(t.Context(), origin) }), 0)
}

func BenchmarkCachedResolution(b *testing.B) {
	for name, zone := range map[string]string{
		"one record": baseZone + "a.test HTTPS 1 . alpn=h2,h3",
		"shuffled":   equalPriorityZone,
	} {
		b.Run(name, func(b *testing.B) {
			f := newFixture(b, zone)
			origin := f.resolve("a.test").Origin
			b.ReportAllocs()
			for b.Loop() {
				if _, err := f.Resolve(b.Context(), origin); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
