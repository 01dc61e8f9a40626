package svcbresolve

import (
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// answerA is a hook that replaces the answer to a.test's A query with these records, as a filtering resolver does.
func answerA(authoritative bool, lines ...string) lab.Hook {
	return func(query string, reply *dns.Msg) bool {
		if query != "a.test A" {
			return true
		}
		reply.Rcode, reply.Authoritative, reply.Answer, reply.Ns = dns.RcodeSuccess, authoritative, nil, nil
		for _, line := range lines {
			rr, _ := lab.ParseRR(line)
			reply.Answer = append(reply.Answer, rr)
		}
		return true
	}
}

const (
	zoneWithTarget = baseZone + "a.test HTTPS 1 b.test"
	zoneWithCDN    = "a.test CNAME cdn.test\ncdn.test A 127.0.0.2\ncdn.test AAAA ::2\ncdn.test HTTPS 1 . alpn=h2"
	atOverride     = "a.test:443[127.0.0.9]"
)

// Nothing is dialled here, so the public addresses are only data.
func TestPublicRecordDoesNotUndoAnOverride(t *testing.T) {
	for _, tt := range []struct {
		reason, zone, url string
		hook              lab.Hook
		want              string
	}{
		{reasonNoCNAME, zoneWithCDN, "a.test", answerA(false, "a.test A 127.0.0.9"), atOverride},
		{reasonNoCNAME, zoneWithCDN, "http://a.test", answerA(false, "a.test A 127.0.0.9"), "a.test:80[127.0.0.9]"},
		{reasonOwnAnswer, zoneWithTarget + "\na.test AAAA ::2", "a.test", answerA(true, "a.test 0 A 127.0.0.9"), atOverride},
		{reasonOwnAnswer, baseZone + "_81._https.a.test HTTPS 0 b.test", "a.test:81", answerA(true, "a.test 0 A 127.0.0.9"),
			"a.test:81[127.0.0.9]"},
		{reasonOwnAnswer, zoneWithTarget, "a.test", answerA(true, "a.test 300 A 127.0.0.9"), atOverride},
		{reasonNoCNAME, zoneWithCDN + "\n_81._https.a.test HTTPS 1 cdn.test", "a.test:81", answerA(false, "a.test A 127.0.0.9"),
			"a.test:81[127.0.0.9]"},
		{reasonPrivate, "a.test HTTPS 0 b.test\nb.test A 1.2.3.4", "a.test", answerA(false, "a.test A 127.0.0.9"), atOverride},
		{reasonPrivate, "a.test HTTPS 1 . port=81 ipv4hint=1.2.3.4", "a.test", answerA(false, "a.test A 127.0.0.9"), atOverride},
		{reasonBlocked, zoneWithTarget + "\na.test AAAA ::2", "a.test", answerA(false, "a.test A 0.0.0.0"), "a.test:443[0.0.0.0]"},
		{reasonBlocked, baseZone + "_81._https.a.test HTTPS 0 b.test", "a.test:81",
			withReason(dns.ExtendedErrorCodeBlocked, "", labtest.Rcode(dns.RcodeNameError, "a.test A")), ""},
		{reasonNoName, zoneWithTarget, "a.test", labtest.Rcode(dns.RcodeNameError, "a.test A"), ""},
		{reasonRefused, zoneWithTarget, "a.test", labtest.Rcode(dns.RcodeRefused, "a.test A"), ""},
	} {
		t.Run(tt.reason, func(t *testing.T) {
			f := newFixture(t, tt.zone)
			f.cfg.Servers = []string{"tcp://" + f.DNS.Addr.String()} // a retransmission over UDP may go without EDNS
			f.DNS.SetHook(tt.hook)
			f.cacheAnswer("a.test", dns.TypeHTTPS)
			f.cacheAnswer("a.test", dns.TypeA)
			f.cacheAnswer("b.test", dns.TypeA)
			result, _ := f.tryResolve(tt.url)
			result = f.complete(result)
			labtest.Equal(t, "endpoints", describe(result), tt.want)
			labtest.Equal(t, "upgrade", result.Upgrade, false)
			labtest.Contains(t, traceOf(result), tt.reason)
		})
	}
}

// dnsmasq's --cname gives the CNAME as its own for every type, and then forwards the target's HTTPS query.
func TestOverrideBehindTheResolversOwnCNAME(t *testing.T) {
	f := newFixture(t, baseZone+"c.test HTTPS 1 b.test")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		if query == "a.test A" {
			return answerA(true, "a.test 0 CNAME c.test", "c.test 0 A 127.0.0.9")(query, reply)
		}
		if strings.HasPrefix(query, "a.test ") {
			return answerA(true, "a.test 0 CNAME c.test")("a.test A", reply)
		}
		return true
	})
	labtest.Eventually(t, "the override is seen", func() bool { return describe(f.resolve("a.test")) == atOverride })
}

func TestWhatIsNoSignOfAnOverride(t *testing.T) {
	for name, tt := range map[string]struct {
		zone string
		hook lab.Hook
		want string
	}{
		"another CDN for each query": {
			zoneWithCDN, answerA(false, "a.test CNAME other.test", "other.test A 127.0.0.9"),
			"cdn.test:443[::2 127.0.0.2] a.test:443[::2 127.0.0.9]",
		},
		"a cache that sets AA":   {zoneWithTarget, answerA(true, "a.test 30 A 1.2.3.4"), inOrder(atB, "a.test:443[1.2.3.4]")},
		"a TTL that has run out": {zoneWithTarget, answerA(false, "a.test 0 A 127.0.0.1"), inOrder(atB, atOrigin)},
		"a public endpoint as the last resort": {
			zoneWithTarget + "\na.test HTTPS 2 x.test\nx.test A 1.2.3.4", nil, inOrder(atB, "x.test:443[1.2.3.4]", atOrigin),
		},
		"a filter on IPv6": {zoneWithTarget + "\na.test AAAA ::", nil, inOrder(atB, "a.test:443[:: 127.0.0.1]")},
		"a failure":        {zoneWithTarget, labtest.Rcode(dns.RcodeServerFailure, "a.test A"), atB},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, tt.zone)
			f.DNS.SetHook(tt.hook)
			f.expect("a.test", tt.want)
		})
	}
}

// dnsmasq gives its own names a TTL of zero, so the public record is in the cache while the address never is.
func TestCachedRecordDoesNotOutrunAKnownOverride(t *testing.T) {
	f := newFixture(t, zoneWithCDN)
	override := answerA(true, "a.test 0 A 127.0.0.9")
	f.DNS.SetHook(override)
	f.cacheAnswer("a.test", dns.TypeHTTPS)
	f.cacheAnswer("cdn.test", dns.TypeA)
	f.expect("a.test", atOverride)

	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		time.Sleep(3 * resolutionDelay)
		return override(query, reply)
	})
	labtest.Equal(t, "first result", describe(f.firstResult("a.test")), atOverride)
}

func TestHintsDoNotUndoTheBlockOfATarget(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test ipv4hint=127.0.0.2")
	f.cfg.Servers = []string{"tcp://" + f.DNS.Addr.String()}
	f.DNS.SetHook(withReason(dns.ExtendedErrorCodeBlocked, "", labtest.Rcode(dns.RcodeNameError, "b.test A")))
	f.expect("a.test", atOrigin)
}

func TestSecondServerAddsNothingToTheAddressOfTheFirst(t *testing.T) {
	f, public := newFixture(t, baseZone), newFixture(t, zoneWithTarget+"\na.test AAAA ::2")
	f.system.Servers = []netip.AddrPort{f.DNS.Addr, public.DNS.Addr}
	refuse := labtest.Rcode(dns.RcodeRefused, "a.test AAAA", "a.test HTTPS")
	hold, release := labtest.Hold(t, "a.test A")
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool { return hold(query, reply) && refuse(query, reply) })
	f.start()

	var resolving sync.WaitGroup
	resolving.Go(func() { labtest.Equal(t, "first result", describe(f.firstResult("a.test")), atOrigin) })
	f.awaitQueries("b.test A") // so the second server's record has arrived
	time.Sleep(3 * resolutionDelay)
	release()
	resolving.Wait()
	labtest.Contains(t, traceOf(f.expect("a.test", atOrigin)), reasonStandIn)
}
