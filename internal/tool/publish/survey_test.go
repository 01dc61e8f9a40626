package publish

import (
	"net/netip"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// The lab's wildcards also match below names that exist, which RFC 4592 forbids. The tests in interop use BIND's.

// expectRefusal wants a round that fails with these words, and changes nothing.
func (f *fixture) expectRefusal(s Source, words ...string) {
	f.T.Helper()
	f.output.Reset()
	before := f.published()
	labtest.Equal(f.T, "outcome", f.runOnce(s), errFailed)
	labtest.Contains(f.T, f.output.String(), words...)
	labtest.Equal(f.T, "zone", f.published(), before)
}

func TestOwnerThatIsACNAMEIsRefusedWhateverTheLocalRecordsSay(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	s.serve(`{}`)
	f.Zone("%s%s CNAME b.test", baseZone, s.Source.Name)
	f.useDNS(f.DNS.Addr.String(), s.Source.Name+" A 127.0.0.1", Guard{})
	f.expectRefusal(s.Source, "is a CNAME", "at its target, b.test")
}

func TestPrefixUnderAWildcardOfTheHostIsPublished(t *testing.T) {
	for _, wildcard := range []string{"CNAME a.test", "A 127.0.0.2"} {
		t.Run(wildcard, func(t *testing.T) {
			f := newFixture(t)
			s := f.startSite("a.test")
			s.serve(`{}`)
			f.Zone("a.test A 127.0.0.1\n*.a.test %s", wildcard)
			err := f.runOnce(s.Source)
			labtest.Equal(t, f.output.String(), err, nil)
		})
	}
}

func TestZoneThatCannotBeSeenIsLeftAlone(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	s.serve(`{}`)
	f.useDNS(f.DNS.Addr.String(), "a.test A 127.0.0.1", Guard{})
	for _, rcode := range []int{dns.RcodeServerFailure, dns.RcodeRefused} {
		f.DNS.SetHook(labtest.Rcode(rcode))
		f.expectRefusal(s.Source, dns.RcodeToString[rcode])
	}
}

func TestServerWhoseWildcardMatchesEverywhereIsJudgedByItsData(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	s.serve(`{}`)
	f.Zone("*.test A 127.0.0.1")
	f.expectRefusal(s.Source, "a.test seems to live by a wildcard", "[a.test. IN A 127.0.0.1]")

	f.Zone("*.test A 127.0.0.2\n*.a.test A 127.0.0.1\na.test A 127.0.0.1")
	labtest.Check(t, f.runOnce(s.Source))

	// The name exists now, so its records can change without harm.
	f.Zone("*.test A 127.0.0.1\na.test A 127.0.0.1")
	s.serve(`{"priority": 2}`)
	labtest.Check(t, f.runOnce(s.Source))
}

func TestEndpointsAreVerifiedWhereDNSSendsClients(t *testing.T) {
	for name, tt := range map[string]struct{ zone, endpoint, fault string }{
		"a target that is only local": {"a.test A 127.0.0.1", `{"target": "b.test"}`, "b.test has no address in DNS"},
		"an alias that is only local": {"a.test A 127.0.0.1", `{"alias": "b.test"}`, "b.test has no address in DNS"},
		"a host that is only local":   {"b.test A 127.0.0.1", `{}`, "a.test has no address in DNS"},
		"another address in DNS":      {"a.test A 127.0.0.2", `{}`, "127.0.0.2"},
		"a loop that is only in DNS":  {baseZone + "b.test HTTPS 0 OWNER", `{"alias": "b.test"}`, "leads back to the origin"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			s := f.startSite("a.test")
			s.serve("%s", tt.endpoint)
			f.Zone("%s", strings.ReplaceAll(tt.zone, "OWNER", s.Source.Name))
			f.useDNS(f.DNS.Addr.String(), "a.test A 127.0.0.1\nb.test A 127.0.0.1\nb.test HTTPS 1 .", Guard{})
			f.expectRefusal(s.Source, tt.fault)
		})
	}
}

func TestAliasIsFollowedToItsServices(t *testing.T) {
	f := newFixture(t)
	s, front := f.startSite("a.test"), f.startSite("a.test")
	s.serve(`{"alias": "one.test"}`)
	f.Zone(baseZone+"one.test HTTPS 0 two.test\ntwo.test CNAME end.test\nend.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", front.Port)
	labtest.Check(t, f.runOnce(s.Source))
	labtest.Equal(t, "connections to the service", front.Connections(), 1)
}

// isolatedGuard fails dials to 127.0.0.2 as the kernel does on a machine without a route.
type isolatedGuard struct{ Guard }

func (isolatedGuard) CheckAddr(to netip.AddrPort) error {
	if to.Addr() == netip.MustParseAddr("127.0.0.2") {
		return syscall.ENETUNREACH
	}
	return nil
}

func TestLocalRecordsStandInWhereDNSCannotBeUsed(t *testing.T) {
	for _, reason := range []string{"off", "no route"} {
		t.Run(reason, func(t *testing.T) {
			f := newFixture(t)
			s := f.startSite("a.test")
			s.serve(`{}`)
			f.Zone("a.test A 127.0.0.2")
			server := f.DNS.Addr.String()
			if reason == "off" {
				server = "off"
			}
			f.useDNS(server, "*.test A 127.0.0.1", isolatedGuard{})
			err := f.runOnce(s.Source)
			labtest.Equal(t, f.output.String(), err, nil)
			labtest.Equal(t, "zone", f.published(), s.zoneLine("1 ."))
			labtest.Equal(t, "warned", strings.Contains(f.output.String(), "DNS is off"), reason == "off")
		})
	}
}

func TestOnionTargetIsNotSentToDNS(t *testing.T) {
	f := newFixture(t)
	s := f.startSite("a.test")
	for _, endpoint := range []string{`{"target": "hidden.onion"}`, `{"alias": "hidden.onion"}`} {
		s.serve("%s", endpoint)
		f.expectRefusal(s.Source, "hidden.onion has no address")
	}
	labtest.Lacks(t, strings.Join(f.DNS.Queries(), " "), "onion")
}
