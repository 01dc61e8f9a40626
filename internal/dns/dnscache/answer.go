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
	noSOATTL       = 5 * time.Second // of a negative answer that does not say how long it holds
	maxChain       = 16              // CNAMEs read from one reply
	refreshShare   = 10              // an answer used in the last tenth of its life is asked for again
)

// An Answer is what is known about a question. It never changes once it is made.
type Answer struct {
	Err        error // the query failed: SERVFAIL, a time-out or a transport error
	Rcode      int
	Chain      []dnsmsg.Record // the CNAMEs from the question's name to Owner
	Owner      string
	Records    []dnsmsg.Record // of the question's type, at Owner
	SOA        *dnsmsg.Record
	Additional []dnsmsg.Record // unchecked, so of use only to whoever follows this answer
	Authentic  bool            // the resolver says that it validated the answer
	Stale      bool            // expired, and kept because DNS is down

	Received time.Time
	Refresh  time.Time // from when a use starts a new query
	Expires  time.Time
}

// Unfinished reports whether the server gave a CNAME and left it to the client to ask about its target.
func (a *Answer) Unfinished() bool {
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
		a.Chain, a.Owner = append(a.Chain, records[i]), records[i].Target
	}
	for _, r := range records {
		if r.Name == a.Owner && r.Type == q.Type {
			a.Records = append(a.Records, r)
		}
	}
	return a
}

// SetLifetime dates the answer, and derives its life from its records.
func (a *Answer) SetLifetime(received time.Time) {
	life := maxTTL
	for _, r := range slices.Concat(a.Chain, a.Records) {
		life = min(life, time.Duration(r.TTL)*time.Second)
	}
	switch {
	case len(a.Records) > 0:
	case a.SOA != nil:
		life = min(life, time.Duration(a.SOA.TTL)*time.Second, maxNegativeTTL)
	case !a.Unfinished():
		life = min(life, noSOATTL)
	}
	a.Received, a.Expires = received, received.Add(life)
	a.Refresh = a.Expires.Add(-life / refreshShare)
}

// fromReply reads a reply. REFUSED and NOTIMP count as no record: that is how some servers meet a type they do not know.
func fromReply(reply *dnsmsg.Reply, q dnsmsg.Question, now time.Time) (*Answer, error) {
	a := &Answer{Owner: q.Name}
	switch reply.Rcode {
	case dns.RcodeSuccess, dns.RcodeNameError:
		a = Extract(reply.Answer, q)
		a.SOA, a.Authentic = reply.SOA, reply.Authentic
		if q.Type == dns.TypeHTTPS || q.Type == dns.TypeSVCB {
			a.Additional = reply.Additional
		}
	case dns.RcodeRefused, dns.RcodeNotImplemented:
	default:
		return nil, rcodeError(reply.Rcode)
	}
	a.Rcode = reply.Rcode
	a.SetLifetime(now)
	return a, nil
}

// An rcodeError is a server's word that it could not answer.
type rcodeError int

func (e rcodeError) Error() string {
	if name, ok := dns.RcodeToString[int(e)]; ok {
		return "the DNS server answered " + name
	}
	return fmt.Sprintf("the DNS server answered with code %d", int(e))
}

// size estimates the bytes that keeping the answer costs.
func (a *Answer) size() int {
	const perAnswer, perRecord = 640, 96
	size := perAnswer + 2*len(a.Owner)
	for _, r := range slices.Concat(a.Chain, a.Records, a.Additional) {
		size += perRecord + len(r.Name) + len(r.Target) + len(r.Data)
	}
	return size
}
