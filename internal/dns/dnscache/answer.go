package dnscache

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	maxTTL         = 24 * time.Hour
	maxNegativeTTL = time.Hour
	noSOATTL       = 5 * time.Second // of a negative answer without a SOA record (RFC 2308 §5)
	maxChain       = 16              // CNAMEs read from one reply
	refreshDivisor = 10              // an answer that is used in the last tenth of its TTL is refreshed
)

// An Answer is what is known about a question. It never changes once it is made.
type Answer struct {
	Err        error // the query failed: SERVFAIL, a time-out or a transport error
	Rcode      int
	Chain      []dnsmsg.Record // the CNAMEs from the question's name to Owner
	Owner      string
	Records    []dnsmsg.Record // of the question's type, at Owner
	SOA        *dnsmsg.Record
	Additional []dnsmsg.Record // not verified, so use them only for names that this answer points to
	Authentic  bool            // the resolver says that it validated the answer
	Stale      bool            // expired, and kept because DNS is down

	Received time.Time
	Refresh  time.Time // from this time on, using the answer starts a new query in the background
	Expires  time.Time
}

// EndsInCNAME reports whether the server did not follow the last CNAME, so that the client must query its target.
func (a *Answer) EndsInCNAME() bool {
	return len(a.Chain) > 0 && len(a.Records) == 0 && a.SOA == nil && a.Rcode == dns.RcodeSuccess
}

// Extract returns the part of records that answers q: the CNAMEs that lead from its name, and the set at their end.
func Extract(records []dnsmsg.Record, q dnsmsg.Question) *Answer {
	a := &Answer{Owner: q.Name}
	for q.Type != dns.TypeCNAME && len(a.Chain) < maxChain {
		cname := dnsmsg.Question{Name: a.Owner, Type: dns.TypeCNAME}
		i := slices.IndexFunc(records, func(r dnsmsg.Record) bool { return r.Question == cname })
		if i < 0 {
			break
		}
		a.Chain = append(a.Chain, records[i])
		a.Owner = records[i].Target
	}
	for _, r := range records {
		if r.Name == a.Owner && r.Type == q.Type {
			a.Records = append(a.Records, r)
		}
	}
	return a
}

// SetLifetime sets Received, and derives Refresh and Expires from the TTLs of the records.
func (a *Answer) SetLifetime(received time.Time) {
	ttl := a.ttl()
	a.Received = received
	a.Expires = received.Add(ttl)
	a.Refresh = a.Expires.Add(-ttl / refreshDivisor)
}

func (a *Answer) ttl() time.Duration {
	ttl := maxTTL
	for _, r := range slices.Concat(a.Chain, a.Records) {
		ttl = min(ttl, time.Duration(r.TTL)*time.Second)
	}
	switch {
	case len(a.Records) > 0, a.EndsInCNAME():
		return ttl
	case a.SOA != nil:
		return min(ttl, time.Duration(a.SOA.TTL)*time.Second, maxNegativeTTL)
	default:
		return min(ttl, noSOATTL)
	}
}

// fromReply turns a reply into an answer, or into an rcodeError if the server reports a failure.
func fromReply(reply *dnsmsg.Reply, q dnsmsg.Question, now time.Time) (*Answer, error) {
	a := &Answer{Owner: q.Name}
	switch reply.Rcode {
	case dns.RcodeSuccess, dns.RcodeNameError:
		a = Extract(reply.Answer, q)
		a.SOA, a.Authentic = reply.SOA, reply.Authentic
		if q.IsServiceBinding() {
			a.Additional = reply.Additional
		}
	case dns.RcodeRefused, dns.RcodeNotImplemented:
		// Some servers reply so to a type that they do not know. It counts as no record.
	default:
		return nil, rcodeError(reply.Rcode)
	}
	a.Rcode = reply.Rcode
	a.SetLifetime(now)
	return a, nil
}

// An rcodeError is a response code that reports a failure, such as SERVFAIL.
type rcodeError int

func (e rcodeError) Error() string {
	if name, ok := dns.RcodeToString[int(e)]; ok {
		return "the DNS server answered " + name
	}
	return fmt.Sprintf("the DNS server answered with code %d", int(e))
}

// size estimates the memory that the answer uses, in bytes.
func (a *Answer) size() int {
	const perAnswer, perRecord = 640, 96
	size := perAnswer + 2*len(a.Owner)
	for _, r := range slices.Concat(a.Chain, a.Records, a.Additional) {
		size += perRecord + len(r.Name) + len(r.Target) + len(r.Data)
	}
	return size
}
