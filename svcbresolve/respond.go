package svcbresolve

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

const responsePadding = 468 // RFC 8467 §4.1

// Respond answers a DNS query in wire form, from the cache and the local records, and says how long the reply holds.
//
// For HTTPS and SVCB it fills the Additional section with the alias chain and the targets' addresses (§4.2), so that a
// client needs no second query. permit is asked about the query's name first, before any look-up, and then, perhaps
// more than once, about each name on the way. If it refuses one that the answer needs, the reply is REFUSED.
func (r *Resolver) Respond(ctx context.Context, query []byte, permit func(name string) bool) (reply []byte, ttl time.Duration, err error) {
	var msg dns.Msg
	if err := msg.Unpack(query); err != nil || msg.Response || len(msg.Question) != 1 {
		return nil, 0, errors.New("not a DNS query with one question")
	}
	out := new(dns.Msg).SetReply(&msg)
	out.RecursionAvailable, out.Compress = true, true
	asked := msg.Question[0]
	q := dnsmsg.Question{Name: strings.ToLower(strings.TrimSuffix(asked.Name, ".")), Type: asked.Qtype}
	switch {
	case msg.Opcode != dns.OpcodeQuery, asked.Qclass != dns.ClassINET, q.Type >= dns.TypeTKEY && q.Type <= dns.TypeANY:
		out.Rcode = dns.RcodeNotImplemented
	case !hostname.IsName(q.Name), !permit(q.Name):
		out.Rcode = dns.RcodeRefused
	default:
		var last *response
		if _, err := newResolution(r, Origin{}).run(ctx, func(p *pass) { last = p.respond(q, permit) }); err != nil {
			return nil, 0, err
		}
		out.Rcode, out.Answer, out.Ns, out.Extra, ttl = last.rcode, last.answer, last.authority, last.additional, last.ttl
		out.AuthenticatedData = last.authentic && (msg.AuthenticatedData || msg.IsEdns0() != nil && msg.IsEdns0().Do())
	}
	if msg.IsEdns0() != nil {
		padding := new(dns.EDNS0_PADDING)
		opt := out.SetEdns0(dnsmsg.UDPSize, false).IsEdns0()
		opt.Option = append(opt.Option, padding)
		padding.Padding = make([]byte, (responsePadding-out.Len()%responsePadding)%responsePadding)
	}
	out.Truncate(dns.MaxMsgSize)
	out.Compress = true
	reply, err = out.Pack()
	return reply, ttl, err
}

// A response is the sections of a reply, as one pass finds them.
type response struct {
	*pass
	permit func(string) bool
	seen   []dnsmsg.Question

	rcode                         int
	authentic                     bool
	answer, authority, additional []dns.RR
	ttl                           time.Duration
}

func (p *pass) respond(q dnsmsg.Question, permit func(string) bool) *response {
	r := &response{pass: p, permit: permit, seen: []dnsmsg.Question{q}, ttl: maxResultLife}
	set := p.follow(q, nil)
	switch {
	case set.pending:
		p.wait(time.Time{})
	case set.Err != nil, set.looped:
		r.rcode, r.ttl = dns.RcodeServerFailure, 0
	case !r.permitted(set):
		r.rcode, r.ttl = dns.RcodeRefused, 0
	default:
		r.rcode, r.answer = set.Rcode, r.records(set)
		r.authentic = !slices.ContainsFunc(set.answers, func(a *dnscache.Answer) bool { return !a.Authentic })
		if set.SOA != nil && len(set.Records) == 0 {
			r.authority = []dns.RR{r.aged(*set.SOA, set.Answer)}
		}
		if q.Type == dns.TypeHTTPS || q.Type == dns.TypeSVCB {
			r.addTargets(set, 0)
		}
	}
	return r
}

func (r *response) permitted(set recordSet) bool {
	return !slices.ContainsFunc(set.via, func(name string) bool { return !r.permit(name) })
}

func (r *response) addTargets(set recordSet, hops int) {
	for _, record := range set.Records[:min(len(set.Records), maxServices)] {
		service, err := svcb.Unpack(record.Data)
		if service.Target == "." && !service.IsAlias() {
			service.Target = set.Owner
		}
		if err != nil || !hostname.IsName(service.Target) || !r.permit(service.Target) {
			continue
		}
		if service.IsAlias() && hops < maxHops {
			if next, ok := r.add(dnsmsg.Question{Name: service.Target, Type: record.Type}, set); ok {
				r.addTargets(next, hops+1)
			}
		}
		r.add(dnsmsg.Question{Name: service.Target, Type: dns.TypeAAAA}, set)
		r.add(dnsmsg.Question{Name: service.Target, Type: dns.TypeA}, set)
	}
}

// add puts a set in the Additional section, if it comes soon enough: the client can still ask for what is missing.
func (r *response) add(q dnsmsg.Question, from recordSet) (recordSet, bool) {
	if slices.Contains(r.seen, q) {
		return recordSet{}, false
	}
	r.seen = append(r.seen, q)
	set := r.follow(q, from.Answer)
	if set.pending {
		r.wait(set.started.Add(targetDelay))
	}
	if set.pending || set.Err != nil || !r.permitted(set) {
		return set, false
	}
	for _, rr := range r.records(set) {
		if !slices.ContainsFunc(r.additional, func(old dns.RR) bool { return old.String() == rr.String() }) {
			r.additional = append(r.additional, rr)
		}
	}
	return set, true
}

func (r *response) records(set recordSet) (rrs []dns.RR) {
	for _, a := range set.answers {
		r.ttl = max(0, min(r.ttl, a.Expires.Sub(r.now)))
		for _, record := range slices.Concat(a.Chain, a.Records) {
			rrs = append(rrs, r.aged(record, a))
		}
	}
	return rrs
}

// aged returns a record with the time that its answer has left.
func (r *response) aged(record dnsmsg.Record, a *dnscache.Answer) dns.RR {
	record.TTL = uint32(max(0, a.Expires.Sub(r.now).Round(time.Second).Seconds()))
	return record.RR()
}
