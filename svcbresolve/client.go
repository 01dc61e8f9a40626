package svcbresolve

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// A ClientQuery says which records a proxy's client wants, so that it can run the procedure itself (§3.2).
type ClientQuery struct {
	// Name and Type, which is HTTPS or SVCB, choose the records. Without a Name they are the origin's own.
	Name string
	Type uint16
	// Permit, unless nil, is asked about each host before it is looked up. One that it refuses has no records and no
	// addresses. It may be called from several goroutines, until the Result is complete.
	Permit func(host string) bool
}

// A Record is an HTTPS, SVCB or CNAME record of class IN.
type Record struct {
	Name string // in lower case, without the final dot
	Type uint16
	TTL  uint32 // what is left of it
	Data []byte // uncompressed RDATA, which is shared with the cache: do not change it
}

// ResolveForClient is Resolve for a proxy whose client chooses the endpoint. The Result has only the origin itself.
//
// The records are the aliases and CNAMEs that were followed, in order, and then the service records by rising priority,
// also those that Resolve could not use. There are none where Resolve would act as if there were none. They are also
// returned with the error that says that the origin has no address.
func (r *Resolver) ResolveForClient(ctx context.Context, origin Origin, query ClientQuery) (*Result, []Record, error) {
	normalized, err := origin.normalize()
	if err != nil {
		return nil, nil, err
	}
	named := dnsmsg.Question{Name: query.Name, Type: query.Type}
	if named.Name != "" {
		if !hostname.IsName(named.Name) || !named.IsServiceBinding() {
			return nil, nil, fmt.Errorf("%.80q of type %d is no name of HTTPS or SVCB records", named.Name, named.Type)
		}
		normalized.Scheme = ""
	}

	resolution := newResolution(r, normalized, hostname.IsAbsolute(origin.Host))
	resolution.client = &query
	p, err := resolution.run(ctx, func(p *pass) {
		if named.Name != "" {
			p.clientBinding = p.bindName(named)
		}
		p.findEndpoints()
	})
	if err != nil {
		return nil, nil, err
	}
	if errors.Is(p.err, ErrProtectedLookupFailed) {
		return p.result, nil, p.err
	}
	return p.result, p.listRecords(p.clientBinding), p.err
}

// refuses reports whether the query forbids looking a name up. It may be nil.
func (q *ClientQuery) refuses(name string) bool {
	return q != nil && q.Permit != nil && !q.Permit(hostOf(name))
}

// bindName follows the records at a name that the client has spelled out.
func (p *pass) bindName(q dnsmsg.Question) binding {
	host := hostOf(q.Name)
	records := p.followCNAMEs(q, nil)
	addrs := p.lookupAddresses(host, nil)
	b := p.bind(candidate{Candidate: sysdns.Candidate{Name: host}, records: records, addrs: addrs})
	if b.exists() && !records.local && addrs.ipv4.pending {
		p.awaitOverride(addrs.ipv4, records, Endpoint{})
	}
	return b
}

// keepOnlyOrigin leaves the records to the client, and cuts the result down to the origin. lookedUp holds the address
// look-up of each endpoint, and so does the slice that is returned.
func (p *pass) keepOnlyOrigin(b binding, lookedUp []addresses) []addresses {
	last := len(lookedUp) - 1
	own, ownAddrs := p.result.Endpoints[last], lookedUp[last]
	if ownAddrs.ipv4.isPrivate() { // the best endpoint's addresses may yet show that the resolver overrides the host
		p.awaitAddresses(lookedUp, b.set.Answer)
	}
	if p.client.Name == "" {
		p.clientBinding = b
	}

	own.Port = p.origin.Port
	own.cnames = &cnameChains{ipv4: p.chainOf(ownAddrs.ipv4), ipv6: p.chainOf(ownAddrs.ipv6)}
	for _, e := range p.result.Endpoints[:last] {
		samePlace := e.Port == own.Port && (e.Target == own.Target || slices.Contains(own.Via, e.Target))
		if samePlace && e.FromHints && len(own.Addrs) == 0 {
			own.Addrs, own.Hints, own.FromHints = e.Addrs, e.Hints, true
		}
	}
	p.note(own.Target, "the client chooses the endpoint, so only the host's own address is used")
	p.result = &Result{Origin: Origin{Host: own.Target, Port: own.Port}, Endpoints: []Endpoint{own}, Trace: p.result.Trace}
	return lookedUp[last:]
}

// cnameChains has a chain for each address family, since a zone may choose another CDN for each query.
type cnameChains struct{ ipv4, ipv6 cnameChain }

type cnameChain struct {
	targets []string
	fromDNS bool
}

func (p *pass) chainOf(set recordSet) cnameChain {
	source := p.lookups[set.question].source
	fromDNS := set.hasAddresses() && source != sourceHosts && source != sourceLocalhost
	return cnameChain{targets: set.via, fromDNS: fromDNS}
}

// CNAMEs returns the CNAME targets that led to one of Addrs, in order. ok is false if the address is not from DNS or the
// local records, or the endpoint not from ResolveForClient.
func (e *Endpoint) CNAMEs(addr netip.Addr) (targets []string, ok bool) {
	if e.cnames == nil || e.FromHints || !addr.IsValid() {
		return nil, false
	}
	chain := e.cnames.ipv6
	if addr.Is4() {
		chain = e.cnames.ipv4
	}
	return chain.targets, chain.fromDNS
}

// listRecords returns the records of a binding, as ResolveForClient does.
func (p *pass) listRecords(b binding) []Record {
	var list []Record
	sets := append(slices.Clip(b.aliasSets), b.set)
	for i, set := range sets {
		records := sortedRecords(set)
		isLast := i == len(sets)-1
		if isLast && list == nil && records == nil { // CNAMEs alone say nothing
			return nil
		}
		if !isLast {
			records = aliasTo(sets[i+1].name, records)
		}
		for _, answer := range set.answers {
			for _, cname := range answer.Chain {
				list = append(list, p.clientRecord(cname, answer))
			}
		}
		for _, record := range records {
			list = append(list, p.clientRecord(record, set.Answer))
		}
	}
	return list
}

// sortedRecords returns a set's records by rising priority, or none if any is malformed (§2.2).
func sortedRecords(set recordSet) []dnsmsg.Record {
	isMalformed := func(r dnsmsg.Record) bool {
		_, err := svcb.Unpack(r.Data)
		return err != nil
	}
	if set.Answer == nil || slices.ContainsFunc(set.Records, isMalformed) {
		return nil
	}
	const prioritySize = 2 // it comes first, and is big-endian
	return slices.SortedStableFunc(slices.Values(set.Records), func(a, b dnsmsg.Record) int {
		return slices.Compare(a.Data[:prioritySize], b.Data[:prioritySize])
	})
}

// aliasTo keeps the alias that was followed. A client that picked another would have no records for its target.
func aliasTo(target string, records []dnsmsg.Record) []dnsmsg.Record {
	return slices.DeleteFunc(records, func(r dnsmsg.Record) bool {
		record, _ := svcb.Unpack(r.Data)
		return !record.IsAlias() || record.Target != target
	})
}

func (p *pass) clientRecord(r dnsmsg.Record, from *dnscache.Answer) Record {
	data := r.Data
	if r.Type == dns.TypeCNAME {
		data = make([]byte, maxNameLength+2)
		end, _ := dns.PackDomainName(r.Target+".", data, 0, nil, false) // it was read from that form
		data = data[:end]
	}
	return Record{Name: r.Name, Type: r.Type, TTL: uint32(p.timeLeft(from).Round(time.Second).Seconds()), Data: data}
}
