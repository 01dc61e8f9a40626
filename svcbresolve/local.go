package svcbresolve

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// hostsTTL is the TTL, in seconds, of addresses from the hosts file and for localhost.
const hostsTTL = 60

var loopback = []netip.Addr{netip.IPv6Loopback(), netip.AddrFrom4([4]byte{127, 0, 0, 1})}

var localTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypeSVCB}

// localRecords are the records of Config.RecordsFile, by owner and type.
type localRecords map[dnsmsg.Question][]dnsmsg.Record

func indexRecords(records []dnsmsg.Record) localRecords {
	index := localRecords{}
	for _, r := range records {
		index[r.Question] = append(index[r.Question], r)
	}
	return index
}

// find returns the records for q, or else a CNAME, from the name itself or from the closest wildcard that has either.
// A wildcard's CNAME is ignored if a more specific owner has records of any type.
func (l localRecords) find(q dnsmsg.Question) []dnsmsg.Record {
	if len(l) == 0 {
		return nil
	}
	ignoreCNAME := false
	owner, suffix := q.Name, q.Name
	for suffix != "" {
		records := l[dnsmsg.Question{Name: owner, Type: q.Type}]
		if records == nil && !ignoreCNAME {
			records = l[dnsmsg.Question{Name: owner, Type: dns.TypeCNAME}]
		}
		if records != nil {
			return withOwner(records, q.Name)
		}
		ignoreCNAME = ignoreCNAME || l.hasRecords(owner)
		_, suffix, _ = strings.Cut(suffix, ".")
		owner = "*." + suffix
	}
	return nil
}

// hasRecords reports whether exactly this owner has records other than a CNAME.
func (l localRecords) hasRecords(owner string) bool {
	return slices.ContainsFunc(localTypes, func(qtype uint16) bool {
		return l[dnsmsg.Question{Name: owner, Type: qtype}] != nil
	})
}

// withOwner returns a copy of records with their owner replaced, which expands a wildcard.
func withOwner(records []dnsmsg.Record, owner string) []dnsmsg.Record {
	renamed := slices.Clone(records)
	for i := range renamed {
		renamed[i].Name = owner
	}
	return renamed
}

func (l localRecords) hasAddress(name string) bool {
	return slices.ContainsFunc([]uint16{dns.TypeA, dns.TypeAAAA}, func(t uint16) bool {
		records := l.find(dnsmsg.Question{Name: name, Type: t})
		return records != nil && records[0].Type == t
	})
}

// overrideCNAMEs ends an answer's CNAME chain at the first name that the local records override.
//
// A name with a local address loses its CNAME for every query type. Otherwise its other types would still lead to the
// public host.
func (l localRecords) overrideCNAMEs(a *dnscache.Answer, qtype uint16) *dnscache.Answer {
	for i, cname := range a.Chain {
		if l.hasAddress(cname.Name) {
			return truncateChain(a, i, cname.Name)
		}
		if l.find(dnsmsg.Question{Name: cname.Target, Type: qtype}) != nil {
			return truncateChain(a, i+1, cname.Target)
		}
	}
	return a
}

// truncateChain returns an answer with only the first n CNAMEs of a, which lead to owner.
func truncateChain(a *dnscache.Answer, n int, owner string) *dnscache.Answer {
	return &dnscache.Answer{
		Chain:    a.Chain[:n],
		Owner:    owner,
		Received: a.Received,
		Refresh:  a.Refresh,
		Expires:  a.Expires,
	}
}

// localAnswer answers q from the local records, the hosts file or the rule for localhost, and names that source. It
// returns nil if the question is one for DNS.
func (r *Resolver) localAnswer(n *network, q dnsmsg.Question) (a *dnscache.Answer, source string) {
	if records := r.local.find(q); records != nil {
		return dnscache.Extract(records, q), "local records"
	}
	// A public HTTPS record must not redirect a host that is in the hosts file, on any port. So its port-prefixed names
	// are answered here too, with no records.
	host := q.Name
	for strings.HasPrefix(host, "_") && n.hosts[host] == nil {
		_, host, _ = strings.Cut(host, ".")
	}
	addrs, source := n.hosts[host], "hosts file"
	if hostname.Within(host, "localhost") { // RFC 6761 §6.3
		addrs, source = loopback, "localhost"
	}
	if addrs == nil {
		return nil, ""
	}
	var records []dnsmsg.Record
	for _, addr := range addrs {
		records = append(records, dnsmsg.AddrRecord(host, hostsTTL, addr))
	}
	return dnscache.Extract(records, q), source
}
