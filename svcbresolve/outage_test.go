package svcbresolve

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// The tests of dnscache cover which replies keep an old answer.

func TestStaleAnswerIsServedOnlyUpToTheLimit(t *testing.T) {
	withFakeClock(t, "a.test 100 A 127.0.0.1", func(t *testing.T, f *fixture) {
		f.cfg.ServeStale = 60 * time.Second
		f.expect("a.test", atOrigin)
		f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure))
		time.Sleep(159 * time.Second)
		labtest.Contains(t, traceOf(f.expect("a.test", atOrigin)), "stale")
		time.Sleep(time.Second)
		if _, err := f.tryResolve("a.test"); !errors.Is(err, ErrLookupFailed) {
			t.Errorf("at the limit: got %v, want ErrLookupFailed", err)
		}
	})
}

// newExpiredFixture returns a fixture whose cache has the answers for a.test, all expired. Its zone must have a TTL of 1.
func newExpiredFixture(t *testing.T, zone string) *fixture {
	t.Parallel()
	f := newFixture(t, zone)
	f.cfg.ServeStale = forever
	f.DNS.SetHook(func(_ string, reply *dns.Msg) bool {
		for _, soa := range reply.Ns {
			soa.Header().Ttl = 1
		}
		return true
	})
	result, _ := f.tryResolve("a.test")
	f.complete(result)
	f.network.Load().cache.Drain(t.Context())
	time.Sleep(time.Second) // the TTL
	return f
}

const shortLivedZone = "a.test 1 A 127.0.0.1\na.test 1 HTTPS 1 b.test\nb.test 1 A 127.0.0.2"

func TestStaleAnswersAreUsedWhileTheQueriesRunOn(t *testing.T) {
	f := newExpiredFixture(t, shortLivedZone)
	f.Zone("a.test A 127.0.0.9")
	hook, release := labtest.Hold(t, "a.test A", "a.test AAAA", "a.test HTTPS", "b.test A", "b.test AAAA")
	f.DNS.SetHook(hook)
	started := time.Now()
	labtest.Contains(t, traceOf(f.expect("a.test", inOrder(atB, atOrigin))), "stale", "slow to answer")
	labtest.Equal(t, "DNS had its time first", time.Since(started) >= clientResponseTime, true)

	release()
	f.network.Load().cache.Drain(t.Context())
	f.expect("a.test", "a.test:443[127.0.0.9]")
}

func TestStaleRecordStandsInForALateOne(t *testing.T) {
	f := newExpiredFixture(t, shortLivedZone)
	f.Resolver.cfg.RecordWait = time.Millisecond
	f.DNS.SetHook(labtest.Drop("a.test HTTPS"))
	f.expect("a.test", inOrder(atB, atOrigin))
}

func TestStaleRecordDoesNotOutliveItsName(t *testing.T) {
	for zone, want := range map[string]string{
		"": "",
		"a.test CNAME c.test\nc.test A 127.0.0.3": "a.test:443[127.0.0.3]",
	} {
		t.Run(zone, func(t *testing.T) {
			f := newExpiredFixture(t, shortLivedZone+"\na.test 1 AAAA ::1")
			f.Zone("%s", zone)
			f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS", "a.test AAAA"))
			f.cacheAnswer("a.test", dns.TypeA)
			result, _ := f.tryResolve("a.test")
			labtest.Equal(t, "endpoints", describe(f.complete(result)), want)
		})
	}
}

func TestStaleDenialDoesNotFailARequestThatCouldSucceed(t *testing.T) {
	f := newExpiredFixture(t, "")
	f.Zone(baseZone)
	slow := time.Now().Add(clientResponseTime + 300*time.Millisecond)
	f.DNS.SetHook(func(string, *dns.Msg) bool {
		time.Sleep(time.Until(slow))
		return true
	})
	f.expect("a.test", atOrigin)
}

func TestStaleDenialIsReportedAsAnOutage(t *testing.T) {
	f := newExpiredFixture(t, "")
	f.DNS.SetHook(labtest.Rcode(dns.RcodeRefused))
	if _, err := f.tryResolve("a.test"); !errors.Is(err, ErrLookupFailed) {
		t.Errorf("got %v, want ErrLookupFailed", err)
	}
}

func TestStaleReplyHasATTLOf30AndSaysSo(t *testing.T) {
	f := newExpiredFixture(t, shortLivedZone)
	f.DNS.SetHook(withReason(dns.ExtendedErrorCodeNetworkError, "", labtest.Rcode(dns.RcodeServerFailure)))
	labtest.Contains(t, f.ask("a.test", dns.TypeA), "a.test.\t30\tIN\tA\t127.0.0.1", "EDE: 3 (Stale Answer)")
	labtest.Contains(t, f.ask("c.test", dns.TypeA), "SERVFAIL", "EDE: 23 (Network Error): ((upstream))")
}

// ask returns the reply of Respond, as text.
func (f *fixture) ask(name string, qtype uint16) string {
	f.T.Helper()
	f.start()
	query, err := dnsmsg.Query(dnsmsg.Question{Name: name, Type: qtype}, dnsmsg.Options{})
	labtest.Check(f.T, err)
	packed, _, err := f.Respond(f.T.Context(), query, func(string) bool { return true })
	labtest.Check(f.T, err)
	var reply dns.Msg
	labtest.Check(f.T, reply.Unpack(packed))
	return reply.String()
}

// withReason adds an Extended DNS Error to the replies that hook leaves without an answer.
func withReason(code uint16, text string, hook lab.Hook) lab.Hook {
	return func(query string, reply *dns.Msg) bool {
		hook(query, reply)
		if opt := reply.IsEdns0(); opt != nil && reply.Rcode != dns.RcodeSuccess {
			opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: code, ExtraText: text})
		}
		return true
	}
}

func TestExtendedErrorsAreShown(t *testing.T) {
	for _, rcode := range []int{dns.RcodeServerFailure, dns.RcodeRefused, dns.RcodeNameError} {
		f := newFixture(t, baseZone)
		f.cfg.Servers = []string{"tcp://" + f.DNS.Addr.String()} // a retransmission over UDP may go without EDNS
		f.DNS.SetHook(withReason(dns.ExtendedErrorCodeDNSBogus, "no key", labtest.Rcode(rcode)))
		result, err := f.tryResolve("a.test")
		labtest.ErrorContains(t, err, "(EDE 6 DNSSEC Bogus: no key)")
		labtest.Contains(t, traceOf(result), "(EDE 6 DNSSEC Bogus: no key)")
	}
}

// Every time-out but RecordWait is endless here, so a path that waited for the HTTPS answer would never end.
func TestNoPathWaitsLongForAnHTTPSAnswer(t *testing.T) {
	const zone = baseZone + `
		empty.test   TXT   "no address"
		alias.test   HTTPS 0 empty.test
		alias.test   A     127.0.0.4
		silent.test  HTTPS 0 mute.test
		silent.test  A     127.0.0.5
		w.empty.test TXT   "no address"
		w.two.test   A     127.0.0.6`
	for host, want := range map[string]string{
		"empty.test":      "",
		"missing.test:81": "",
		"failing.test":    "",
		"alias.test":      "alias.test:443[127.0.0.4]",
		"silent.test":     "silent.test:443[127.0.0.5]",
		"w":               "w:443[127.0.0.6]",
	} {
		t.Run(host, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, zone)
			f.cfg.RecordWait = time.Millisecond
			f.system.Search = []string{"empty.test", "two.test"}
			f.cacheAnswer("alias.test", dns.TypeHTTPS)
			f.cacheAnswer("silent.test", dns.TypeHTTPS)
			f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
				labtest.Rcode(dns.RcodeServerFailure, "failing.test A", "failing.test AAAA")(query, reply)
				return !strings.HasSuffix(query, " HTTPS") && !strings.HasPrefix(query, "mute.test")
			})
			result, err := f.tryResolve(host)
			if result == nil {
				t.Fatal(err)
			}
			labtest.Equal(t, "endpoints", describe(result), want)
		})
	}
}
