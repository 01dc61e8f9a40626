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

const (
	responsePaddingBlock = 468              // RFC 8467 §4.1
	staleTTL             = 30 * time.Second // RFC 8767 §4
)

// Respond answers a DNS query in wire form, from the cache and the local records, and says how long the reply is valid.
//
// For HTTPS and SVCB it fills the Additional section with the alias chain and the targets' addresses (§4.2), so that a
// client needs no second query. permit is asked about the query's name first, before any look-up, and then, perhaps
// more than once, about each name on the way. If it refuses one that the answer needs, the reply is REFUSED.
func (r *Resolver) Respond(
	ctx context.Context, query []byte, permit func(name string) bool,
) (reply []byte, ttl time.Duration, err error) {
	var request dns.Msg
	err = request.Unpack(query)
	if err != nil || request.Response || len(request.Question) != 1 {
		return nil, 0, errors.New("not a DNS query with one question")
	}
	asked := request.Question[0]
	q := dnsmsg.Question{Name: strings.ToLower(strings.TrimSuffix(asked.Name, ".")), Type: asked.Qtype}

	out := new(dns.Msg).SetReply(&request)
	out.RecursionAvailable = true
	var reasons dnsmsg.ExtendedErrors
	switch {
	case !isStandardQuery(&request):
		out.Rcode = dns.RcodeNotImplemented
	case !hostname.IsName(q.Name), !permit(q.Name):
		out.Rcode = dns.RcodeRefused
	default:
		resp, err := r.resolveQuestion(ctx, q, permit)
		if err != nil {
			return nil, 0, err
		}
		out.Rcode = resp.rcode
		out.Answer, out.Ns, out.Extra = resp.answer, resp.authority, resp.additional
		out.AuthenticatedData = resp.authentic && wantsADBit(&request)
		ttl, reasons = resp.ttl, resp.reasons
	}
	reply, err = packReply(out, request.IsEdns0() != nil, reasons)
	return reply, ttl, err
}

// isStandardQuery reports whether request asks for ordinary records of class IN, and not for a zone transfer, ANY or
// another meta-type.
func isStandardQuery(request *dns.Msg) bool {
	q := request.Question[0]
	metaType := dns.TypeTKEY <= q.Qtype && q.Qtype <= dns.TypeANY
	return request.Opcode == dns.OpcodeQuery && q.Qclass == dns.ClassINET && !metaType
}

// wantsADBit reports whether the reply may have the AD bit: the request must have AD or DO (RFC 6840 §5.8).
func wantsADBit(request *dns.Msg) bool {
	opt := request.IsEdns0()
	return request.AuthenticatedData || (opt != nil && opt.Do())
}

// packReply returns the wire form of a reply, with its reasons and padding if the client speaks EDNS.
func packReply(reply *dns.Msg, edns bool, reasons dnsmsg.ExtendedErrors) ([]byte, error) {
	reply.Compress = true
	if edns {
		opt := reply.SetEdns0(dnsmsg.UDPSize, false).IsEdns0()
		for _, reason := range reasons {
			opt.Option = append(opt.Option, &dns.EDNS0_EDE{InfoCode: reason.Code, ExtraText: reason.Text})
		}
		dnsmsg.Pad(reply, responsePaddingBlock)
	}
	reply.Truncate(dns.MaxMsgSize)
	reply.Compress = true // Truncate turns compression off if the message fits without it
	return reply.Pack()
}

// resolveQuestion runs passes for q until the response is ready.
func (r *Resolver) resolveQuestion(ctx context.Context, q dnsmsg.Question, permit func(string) bool) (*response, error) {
	var latest *response
	_, err := newResolution(r, Origin{}, true).run(ctx, func(p *pass) { latest = p.respond(q, permit) })
	return latest, err
}

// A response is the contents of a DNS reply, as one pass builds it.
type response struct {
	*pass
	permit func(string) bool
	seen   []dnsmsg.Question // the questions that have been looked up for this response

	rcode                         int
	reasons                       dnsmsg.ExtendedErrors
	authentic                     bool
	answer, authority, additional []dns.RR
	ttl                           time.Duration
}

func (p *pass) respond(q dnsmsg.Question, permit func(string) bool) *response {
	r := &response{pass: p, permit: permit, seen: []dnsmsg.Question{q}, ttl: maxResultTTL}
	if hostname.Within(q.Name, "resolver.arpa") { // it describes the resolver that is asked (RFC 9462 §6.4)
		r.ttl = 0
		return r
	}
	set := p.followCNAMEs(q, nil)
	r.reasons = extendedErrors(set)
	switch {
	case set.pending:
		p.waitForAnswer()
	case set.Err != nil, set.looped:
		r.rcode, r.ttl = dns.RcodeServerFailure, 0
	case !r.permitsCNAMEs(set):
		r.rcode, r.ttl = dns.RcodeRefused, 0
	default:
		r.setAnswer(set)
		if q.IsServiceBinding() {
			r.addTargets(set, 0)
		}
	}
	return r
}

// extendedErrors returns the reasons to give with set: the upstream server's, marked as such (RFC 8914 §3), and our own
// for a stale answer.
func extendedErrors(set recordSet) dnsmsg.ExtendedErrors {
	var reasons dnsmsg.ExtendedErrors
	for _, reason := range set.reasons() {
		reason.Text = strings.TrimSpace("(upstream) " + reason.Text)
		reasons = append(reasons, reason)
	}
	switch {
	case set.pending || set.Stale == nil:
	case set.Rcode == dns.RcodeNameError:
		reasons = append(reasons, dnsmsg.ExtendedError{Code: dns.ExtendedErrorCodeStaleNXDOMAINAnswer})
	default:
		reasons = append(reasons, dnsmsg.ExtendedError{Code: dns.ExtendedErrorCodeStaleAnswer})
	}
	return reasons
}

// permitsCNAMEs reports whether every name on the way to set is permitted.
func (r *response) permitsCNAMEs(set recordSet) bool {
	return !slices.ContainsFunc(set.via, func(name string) bool { return !r.permit(name) })
}

// setAnswer fills the Answer section, and for a negative answer the Authority section.
func (r *response) setAnswer(set recordSet) {
	r.rcode = set.Rcode
	r.answer = r.useRecords(set)
	r.authentic = !slices.ContainsFunc(set.answers, func(a *dnscache.Answer) bool { return !a.Authentic })
	if set.SOA != nil && len(set.Records) == 0 {
		r.authority = []dns.RR{r.withRemainingTTL(*set.SOA, set.Answer)}
	}
}

// addTargets adds the addresses of each target in set to the Additional section, and follows aliases. hops counts the
// aliases followed so far.
func (r *response) addTargets(set recordSet, hops int) {
	for _, record := range set.Records[:min(len(set.Records), maxServices)] {
		service, err := svcb.Unpack(record.Data)
		if err != nil {
			continue
		}
		target := service.Target
		if target == "." && !service.IsAlias() {
			target = set.Owner // §2.5.2
		}
		if !hostname.IsName(target) || !r.permit(target) {
			continue
		}
		if service.IsAlias() && hops < maxHops {
			next, added := r.addAdditional(dnsmsg.Question{Name: target, Type: record.Type}, set)
			if added {
				r.addTargets(next, hops+1)
			}
		}
		r.addAdditional(dnsmsg.Question{Name: target, Type: dns.TypeAAAA}, set)
		r.addAdditional(dnsmsg.Question{Name: target, Type: dns.TypeA}, set)
	}
}

// addAdditional adds the records for q to the Additional section. It waits for them no longer than targetDelay, since
// the client can still ask for what is missing.
func (r *response) addAdditional(q dnsmsg.Question, referrer recordSet) (set recordSet, added bool) {
	if slices.Contains(r.seen, q) {
		return recordSet{}, false
	}
	r.seen = append(r.seen, q)
	set = r.followCNAMEs(q, referrer.Answer)
	if set.pending {
		r.waitUntil(set.query.Started.Add(targetDelay))
		return set, false
	}
	if set.Err != nil || !r.permitsCNAMEs(set) {
		return set, false
	}
	for _, rr := range r.useRecords(set) {
		duplicate := slices.ContainsFunc(r.additional, func(other dns.RR) bool { return other.String() == rr.String() })
		if !duplicate {
			r.additional = append(r.additional, rr)
		}
	}
	return set, true
}

// useRecords returns the CNAMEs and records of set, and lowers the response's TTL to the time that they have left.
func (r *response) useRecords(set recordSet) []dns.RR {
	var rrs []dns.RR
	for _, a := range set.answers {
		r.ttl = min(r.ttl, r.timeLeft(a))
		for _, record := range slices.Concat(a.Chain, a.Records) {
			rrs = append(rrs, r.withRemainingTTL(record, a))
		}
	}
	return rrs
}

// withRemainingTTL returns a record of a, with the time that a has left as its TTL.
func (r *response) withRemainingTTL(record dnsmsg.Record, a *dnscache.Answer) dns.RR {
	record.TTL = uint32(r.timeLeft(a).Round(time.Second).Seconds())
	return record.RR()
}

func (p *pass) timeLeft(a *dnscache.Answer) time.Duration {
	if a.Stale != nil {
		return staleTTL
	}
	return max(0, a.Expires.Sub(p.now))
}
