package svcbresolve

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// hostsTTL is the TTL, in seconds, of addresses from the hosts file and for localhost.
const hostsTTL = 60

// The sources of a local answer, as the trace names them.
const (
	sourceRecords   = "local records"
	sourceHosts     = "hosts file"
	sourceLocalhost = "localhost"
	sourceOnion     = "RFC 7686"
)

const onionExplanation = "a .onion name is never sent to DNS, and needs a parent proxy that speaks Tor"

var loopback = []netip.Addr{netip.IPv6Loopback(), netip.AddrFrom4([4]byte{127, 0, 0, 1})}

func isLocalhost(name string) bool { return hostname.Within(name, "localhost") } // RFC 6761 §6.3
func isOnion(name string) bool     { return hostname.Within(name, "onion") }     // RFC 7686 §2

// localView returns the local data that applies to a name. As with glibc, the hosts file has no say about a name that
// the search list made.
func (p *pass) localView(name string) localView {
	view := localView{localRecords: p.local}
	if p.network.system.Sources.HostsFile == sysdns.HostsFirst && !slices.Contains(p.expansions, hostOf(name)) {
		view.hosts = p.network.hosts
	}
	return view
}

// localAnswer answers q without DNS, and names the source. It returns nil if the question is one for DNS.
//
// A host whose address is known here gets an empty answer for every other type, and for its port-prefixed names. So no
// public record can redirect it, and it needs no network.
func (p *pass) localAnswer(q dnsmsg.Question) (a *dnscache.Answer, source string) {
	view := p.localView(q.Name)
	if records := view.find(q); records != nil {
		return dnscache.Extract(records, q), sourceRecords
	}
	host := hostOf(q.Name)
	switch {
	case view.hasAddress(host):
		return &dnscache.Answer{Owner: q.Name}, sourceRecords
	case isLocalhost(host):
		return addressAnswer(q, host, loopback), sourceLocalhost
	case view.hosts[host] != nil:
		return addressAnswer(q, host, view.hosts[host]), sourceHosts
	case view.hasHint(host), p.isRedirected(host):
		return &dnscache.Answer{Owner: q.Name}, sourceRecords
	case isOnion(host):
		return &dnscache.Answer{Owner: q.Name, Rcode: dns.RcodeNameError}, sourceOnion
	}
	return nil, ""
}

// isRedirected reports whether host is the origin's, and the local records lead this origin to local addresses under
// other names. Its address in DNS would then serve only to reach production while the local server is down.
func (p *pass) isRedirected(host string) bool {
	isOrigin := host == p.origin.Host || slices.Contains(p.expansions, host)
	if !isOrigin || p.origin.Scheme == "" || len(p.local.sets) == 0 {
		return false
	}
	return p.localView(host).leadsToPinned(p.originAt(host).question(), maxHops)
}

// isPinned reports whether the local records say where a host is, for every port or for the origin's.
func (p *pass) isPinned(host string) bool {
	return p.localView(host).pins(host) || p.isRedirected(host)
}

// addressAnswer answers q for a host that has these addresses, and no other records.
func addressAnswer(q dnsmsg.Question, host string, addrs []netip.Addr) *dnscache.Answer {
	var records []dnsmsg.Record
	for _, addr := range addrs {
		records = append(records, dnsmsg.AddrRecord(host, hostsTTL, addr))
	}
	return dnscache.Extract(records, q)
}

// knownLocally reports whether host has an answer without DNS, for its addresses or for its records.
func (p *pass) knownLocally(host string) bool {
	if answer, _ := p.localAnswer(dnsmsg.Question{Name: host, Type: dns.TypeA}); answer != nil {
		return true
	}
	return p.localView(host).find(dnsmsg.Question{Name: host, Type: p.origin.recordType()}) != nil
}

// overrideCNAMEs ends an answer's CNAME chain at the first target that the local records answer for. The hosts file has
// no such effect, as with glibc.
func (l localRecords) overrideCNAMEs(a *dnscache.Answer, qtype uint16) *dnscache.Answer {
	view := localView{localRecords: l}
	for i, cname := range a.Chain {
		overridden := view.pins(cname.Target) || view.find(dnsmsg.Question{Name: cname.Target, Type: qtype}) != nil
		if overridden {
			cut := *a
			cut.Chain, cut.Owner = a.Chain[:i+1], cname.Target
			cut.Rcode, cut.Records, cut.SOA, cut.Additional = dns.RcodeSuccess, nil, nil, nil
			return &cut
		}
	}
	return a
}

// explainLocalData notes in the trace why DNS, or a local wildcard, has no say about an origin.
func (p *pass) explainLocalData(origin Origin) {
	host := origin.Host
	view := p.localView(host)
	switch {
	case p.isPinned(host):
		p.note(host, "the local records say where it is, so nothing about it is taken from DNS")
	case view.hosts[host] != nil:
		p.note(host, "it is in the hosts file, so nothing about it is taken from DNS")
	case isOnion(host):
		p.note(host, onionExplanation)
	}
	if origin.Scheme == "" {
		return
	}
	q := origin.question()
	switch wildcard := view.unusedWildcard(q); {
	case wildcard == "":
	case q.Name != host:
		p.note(host, "the local record of "+wildcard+" is for the default port only")
	default:
		p.note(host, "it has an entry of its own, so the local record of "+wildcard+" does not apply")
	}
}
