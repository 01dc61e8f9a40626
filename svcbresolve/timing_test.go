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
	for record, want := range map[string]string{"": atOrigin, "a.test HTTPS 1 . alpn=h2,h3": inOrder(atOrigin, atOrigin)} {
		f := newFixture(t, baseZone+record)
		hook, release := labtest.Hold(t, "a.test A", "a.test AAAA", "a.test HTTPS")
		f.DNS.SetHook(hook)
		f.start()
		var resolving sync.WaitGroup
		resolving.Go(func() { f.expect("a.test", want) })
		f.awaitQueries("a.test A", "a.test AAAA", "a.test HTTPS")
		release()
		resolving.Wait()
		f.expectQueries("a.test A", "a.test AAAA", "a.test HTTPS")
	}
}

func TestLateRecordIsNotWaitedForButCached(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test")
	f.cfg.RecordWait = 10 * time.Millisecond
	hook, release := labtest.Hold(t, "a.test HTTPS")
	f.DNS.SetHook(hook)
	labtest.Contains(t, traceOf(f.expect("a.test", atOrigin)), "no answer in time")
	release()
	labtest.Eventually(t, "the late answer is used", func() bool {
		return describe(f.resolve("a.test")) == inOrder(atB, atOrigin)
	})
}

func TestOnlyTheFirstRequestWaitsForAnUnansweredQuery(t *testing.T) {
	f := newFixture(t, baseZone)
	f.cfg.RecordWait = 150 * time.Millisecond
	f.DNS.SetHook(labtest.Drop("a.test HTTPS"))
	f.expect("a.test", atOrigin)

	second := newResolution(f.Resolver, Origin{"https", "a.test", 443}, false)
	second.runPass((*pass).findEndpoints) // abandons the query at once
	if second.runPass((*pass).findEndpoints).waiting {
		t.Error("the second request waits too")
	}
}

func TestPlainFailureOfTheRecordIsNotFatal(t *testing.T) {
	f := newFixture(t, baseZone)
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS"))
	labtest.Contains(t, traceOf(f.expect("a.test", atOrigin)), "SERVFAIL")

	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
	if _, err := f.tryResolve("b.test"); !errors.Is(err, ErrLookupFailed) {
		t.Errorf("with no addresses either: %v", err)
	}
}

func TestSlowFamilyJoinsLater(t *testing.T) {
	f := newFixture(t, baseZone+"a.test AAAA ::1")
	hook, release := labtest.Hold(t, "a.test AAAA")
	f.DNS.SetHook(hook)
	first := f.firstResult("a.test")
	labtest.Equal(t, "first", describe(first), atOrigin)
	release()
	labtest.Equal(t, "next", describe(first.Next(t.Context())), "a.test:443[::1 127.0.0.1]")
}

func TestHintsStandInForLateAddresses(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test ipv4hint=127.0.0.9")
	hook, release := labtest.Hold(t, "b.test A", "b.test AAAA")
	f.DNS.SetHook(hook)
	first := f.firstResult("a.test")
	labtest.Contains(t, describe(first), "b.test:443[127.0.0.9]")
	release()
	labtest.Equal(t, "complete", describe(f.complete(first)), inOrder(atB, atOrigin))
}

func TestSlowTargetDoesNotHoldOthersUp(t *testing.T) {
	for name, records := range map[string]string{
		"less preferred": "a.test HTTPS 1 b.test\na.test HTTPS 2 c.test",
		"more preferred": "a.test HTTPS 2 b.test\na.test HTTPS 1 c.test",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, baseZone+records)
			f.cacheAnswer("b.test", dns.TypeA)
			f.DNS.SetHook(labtest.Drop("c.test A", "c.test AAAA"))
			labtest.Contains(t, describe(f.firstResult("a.test")), atB)
		})
	}
}

func TestPrefixedTargetFallsBackToTheHostWithoutWaitingForAAAA(t *testing.T) {
	f := newFixture(t, "a.test A 127.0.0.1\n_8443._https.a.test HTTPS 1 . port=9443")
	f.cacheAnswer("_8443._https.a.test", dns.TypeA)
	f.DNS.SetHook(labtest.Drop("a.test AAAA", "_8443._https.a.test AAAA"))
	first := f.firstResult("a.test:8443")
	labtest.Equal(t, "endpoints", describe(first), "a.test:9443[127.0.0.1] a.test:8443[127.0.0.1]")
}

func TestLaterResultsAreShuffledToo(t *testing.T) {
	f := newFixture(t, "a.test HTTPS 1 b.test\na.test HTTPS 1 c.test\nb.test A 127.0.0.1\nc.test A 127.0.0.1")
	hook, release := labtest.Hold(t, "b.test AAAA")
	f.DNS.SetHook(hook)
	early := f.firstResult("a.test")
	release()
	firsts := map[string]bool{}
	for range 64 {
		firsts[f.complete(early).Endpoints[0].Target] = true
	}
	labtest.Equal(t, "endpoints that came first", len(firsts), 2)
}

func TestPrefixedTargetDoesNotFallBackWhileItsAddressIsPending(t *testing.T) {
	f := newFixture(t, `
		a.test              A     127.0.0.1
		_8443._https.a.test HTTPS 1 . port=9443
		_8443._https.a.test A     127.0.0.2`)
	hook, release := labtest.Hold(t, "_8443._https.a.test A")
	f.DNS.SetHook(hook)
	first := f.firstResult("a.test:8443")
	labtest.Equal(t, "first", describe(first), "a.test:8443[127.0.0.1]")
	release()
	labtest.Equal(t, "complete", describe(f.complete(first)), "_8443._https.a.test:9443[127.0.0.2] a.test:8443[127.0.0.1]")
}
