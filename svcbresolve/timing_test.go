package svcbresolve

import (
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// No answer is sent until all three queries are in, so a query that depended on an answer would never be made.
func TestColdNameTakesOneRoundTrip(t *testing.T) {
	for record, want := range map[string]string{"": own, "a.test HTTPS 1 . alpn=h2,h3": own + " " + own} {
		f := newFixture(t, hosts+record)
		hook, release := labtest.Hold(t, "a.test A", "a.test AAAA", "a.test HTTPS")
		f.DNS.SetHook(hook)
		var resolving sync.WaitGroup
		resolving.Go(func() { f.expect("a.test", want) })
		labtest.Eventually(t, "three queries", func() bool { return f.count("a.test A")*f.count("a.test AAAA")*f.count("a.test HTTPS") > 0 })
		release()
		resolving.Wait()
		f.expectQueries("a.test A", "a.test AAAA", "a.test HTTPS")
	}
}

func TestLateRecordIsNotWaitedForButCached(t *testing.T) {
	f := newFixture(t, hosts+"a.test HTTPS 1 b.test")
	f.cfg.RecordWait, f.cfg.Timeout = 10*time.Millisecond, forever
	hook, release := labtest.Hold(t, "a.test HTTPS")
	f.DNS.SetHook(hook)
	labtest.Contains(t, traceOf(f.expect("a.test", own)), "no answer in time")
	release()
	labtest.Eventually(t, "the late answer is used", func() bool { return describe(f.resolve("a.test")) == atB+" "+own })
}

func TestOnlyTheFirstRequestWaitsForAnUnansweredQuery(t *testing.T) {
	for name, timeout := range map[string]time.Duration{"in flight": forever, "timed out": 100 * time.Millisecond} {
		f := newFixture(t, hosts)
		f.cfg.RecordWait, f.cfg.Timeout = 150*time.Millisecond, timeout
		f.DNS.SetHook(labtest.Drop("a.test HTTPS"))
		f.expect("a.test", own)
		second := newResolution(f.Resolver, Origin{"https", "a.test", 443})
		second.pass((*pass).findEndpoints) // which gives up on the query at once
		if second.pass((*pass).findEndpoints).waiting {
			t.Errorf("%s: the second request waits too", name)
		}
	}
}

func TestPlainFailureOfTheRecordIsNotFatal(t *testing.T) {
	f := newFixture(t, hosts)
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS"))
	labtest.Contains(t, traceOf(f.expect("a.test", own)), "SERVFAIL")

	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
	if _, err := f.try("b.test"); !errors.Is(err, ErrLookupFailed) {
		t.Errorf("with no addresses either: %v", err)
	}
}

func TestSlowFamilyJoinsLater(t *testing.T) {
	f := newFixture(t, hosts+"a.test AAAA ::1")
	f.cfg.Timeout = forever
	hook, release := labtest.Hold(t, "a.test AAAA")
	f.DNS.SetHook(hook)
	first := f.resolve("a.test")
	labtest.Equal(t, "first", describe(first), own)
	release()
	labtest.Equal(t, "next", describe(first.Next(t.Context())), "a.test:443[::1 127.0.0.1]")
}

func TestHintsStandInForLateAddresses(t *testing.T) {
	f := newFixture(t, hosts+"a.test HTTPS 1 b.test ipv4hint=127.0.0.9")
	f.cfg.Timeout = forever
	hook, release := labtest.Hold(t, "b.test A", "b.test AAAA")
	f.DNS.SetHook(hook)
	first := f.resolve("a.test")
	labtest.Contains(t, describe(first), "b.test:443[127.0.0.9]")
	release()
	labtest.Equal(t, "complete", describe(first.Wait(t.Context())), atB+" "+own)
}

func TestSlowTargetDoesNotHoldOthersUp(t *testing.T) {
	for _, priorities := range []string{"a.test HTTPS 1 b.test\na.test HTTPS 2 c.test", "a.test HTTPS 2 b.test\na.test HTTPS 1 c.test"} {
		f := newFixture(t, hosts+priorities)
		f.cfg.Timeout = forever
		f.DNS.SetHook(labtest.Drop("c.test A", "c.test AAAA"))
		labtest.Contains(t, describe(f.resolve("a.test")), atB)
	}
}

func TestSlowFamilyDoesNotCostAPrefixedRecordItsAddress(t *testing.T) {
	f := newFixture(t, "a.test A 127.0.0.1\n_8443._https.a.test HTTPS 1 . port=9443")
	f.DNS.SetHook(labtest.Drop("a.test AAAA", "_8443._https.a.test AAAA"))
	labtest.Equal(t, "endpoints", describe(f.resolve("a.test:8443")), "a.test:9443[127.0.0.1] a.test:8443[127.0.0.1]")
}

func TestLaterResultsAreShuffledToo(t *testing.T) {
	f := newFixture(t, "a.test HTTPS 1 b.test\na.test HTTPS 1 c.test\nb.test A 127.0.0.1\nc.test A 127.0.0.1")
	hook, release := labtest.Hold(t, "b.test AAAA")
	f.DNS.SetHook(hook)
	early := f.resolve("a.test")
	release()
	firsts := map[string]bool{}
	for range 64 {
		firsts[early.Wait(t.Context()).Endpoints[0].Target] = true
	}
	labtest.Equal(t, "endpoints that came first", len(firsts), 2)
}

func TestPrefixedNameKeepsItsOwnSlowAddress(t *testing.T) {
	f := newFixture(t, "a.test A 127.0.0.1\n_8443._https.a.test HTTPS 1 . port=9443\n_8443._https.a.test A 127.0.0.2")
	hook, release := labtest.Hold(t, "_8443._https.a.test A")
	f.DNS.SetHook(hook)
	time.AfterFunc(4*resolutionDelay, release)
	f.expect("a.test:8443", "_8443._https.a.test:9443[127.0.0.2] a.test:8443[127.0.0.1]")
}
