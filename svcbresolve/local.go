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

// machineTTL is the TTL, in seconds, given to addresses that have none.
const machineTTL = 60

var loopback = []netip.Addr{netip.IPv6Loopback(), netip.AddrFrom4([4]byte{127, 0, 0, 1})}

var localTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypeSVCB}

// localRecords are the user's own records, by owner and type.
type localRecords map[dnsmsg.Question][]dnsmsg.Record

func indexRecords(records []dnsmsg.Record) localRecords {
	index := localRecords{}
	for _, r := range records {
		index[r.Question] = append(index[r.Question], r)
	}
	return index
}

// find returns the records for q, or else a CNAME, from the name itself or from the closest wildcard that has either.
// A wildcard's CNAME does not stand for a name that has closer records.
func (l localRecords) find(q dnsmsg.Question) []dnsmsg.Record {
	var closer bool
	for owner, parent := q.Name, q.Name; len(l) > 0 && parent != ""; owner = "*." + parent {
		records := l[dnsmsg.Question{Name: owner, Type: q.Type}]
		if records == nil && !closer {
			records = l[dnsmsg.Question{Name: owner, Type: dns.TypeCNAME}]
		}
		if records != nil {
			found := make([]dnsmsg.Record, len(records))
			for i, r := range records {
				r.Name = q.Name
				found[i] = r
			}
			return found
		}
		closer = closer || slices.ContainsFunc(localTypes, func(t uint16) bool { return l[dnsmsg.Question{Name: owner, Type: t}] != nil })
		_, parent, _ = strings.Cut(parent, ".")
	}
	return nil
}

func (l localRecords) hasAddress(name string) bool {
	return slices.ContainsFunc([]uint16{dns.TypeA, dns.TypeAAAA}, func(t uint16) bool {
		records := l.find(dnsmsg.Question{Name: name, Type: t})
		return records != nil && records[0].Type == t
	})
}

// overrule cuts an answer's CNAMEs short at a name that the user has taken over. One with an address of its own is no
// alias, or its other types would lead back to the public host.
func (l localRecords) overrule(a *dnscache.Answer, qtype uint16) *dnscache.Answer {
	cut := func(links int, owner string) *dnscache.Answer {
		return &dnscache.Answer{Chain: a.Chain[:links], Owner: owner, Received: a.Received, Refresh: a.Refresh, Expires: a.Expires}
	}
	for i, cname := range a.Chain {
		if l.hasAddress(cname.Name) {
			return cut(i, cname.Name)
		}
		if l.find(dnsmsg.Question{Name: cname.Target, Type: qtype}) != nil {
			return cut(i+1, cname.Target)
		}
	}
	return a
}

// localAnswer answers q without DNS if the machine itself knows the name, and says from what.
func (r *Resolver) localAnswer(n *network, q dnsmsg.Question) (a *dnscache.Answer, source string) {
	if records := r.local.find(q); records != nil {
		return dnscache.Extract(records, q), "local records"
	}
	// A host that the user pinned to an address is not to be sent elsewhere by a public record, on any port.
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
		records = append(records, dnsmsg.AddrRecord(host, machineTTL, addr))
	}
	return dnscache.Extract(records, q), source
}
