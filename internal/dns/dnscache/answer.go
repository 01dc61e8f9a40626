package dnscache

import (
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	maxTTL         = 24 * time.Hour
	maxNegativeTTL = time.Hour
	noSOATTL       = 5 * time.Second // of a negative answer without a SOA record (RFC 2308 §5)
	maxChain       = 16              // CNAMEs read from one reply
	refreshDivisor = 10              // an answer that is used in the last tenth of its TTL is refreshed

	// standInTTL is how soon the first server is asked again after another has answered in its place.
	standInTTL = 5 * time.Second
)

// An Answer is what is known about a question. It never changes once it is made.
type Answer struct {
	Err        error // the query failed: a ReplyError, a time-out or a transport error
	Rcode      int
	Reasons    dnsmsg.ExtendedErrors
	Chain      []dnsmsg.Record // the CNAMEs from the question's name to Owner
	Owner      string
	Records    []dnsmsg.Record // of the question's type, at Owner
	SOA        *dnsmsg.Record
	Additional []dnsmsg.Record // not verified, so use them only for names that this answer points to

	FromServer    bool // a DNS server sent it, so that Chain is complete and the next three fields mean something
	Rank          int  // of that server; see dnsclient.Response
	Authentic     bool // it says that it validated the answer
	Authoritative bool // it says that the answer is its own

	// Stale is set on an expired answer that is used because DNS is down. It says why the refresh failed.
	Stale error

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

// fromResponse turns a response into an answer. Only NOERROR and NXDOMAIN say anything about a name (RFC 8767 §4), so
// any other reply is a ReplyError.
func fromResponse(response dnsclient.Response, q dnsmsg.Question, now time.Time) (*Answer, error) {
	answered := response.Rcode == dns.RcodeSuccess || response.Rcode == dns.RcodeNameError
	referral := response.Lame && response.SOA == nil
	if !answered || referral {
		return nil, &ReplyError{Rcode: response.Rcode, Reasons: response.Reasons}
	}
	a := Extract(response.Answer, q)
	a.Rcode, a.Reasons, a.SOA = response.Rcode, response.Reasons, response.SOA
	a.FromServer, a.Rank = !response.Native, response.Rank
	a.Authentic, a.Authoritative = response.Authentic, response.Authoritative
	if q.IsServiceBinding() {
		a.Additional = response.Additional
	}
	a.SetLifetime(now)
	if a.Rank > 0 {
		a.shortenForStandIn(q)
	}
	return a, nil
}

// shortenForStandIn keeps a later server's answer from hiding the first server's for long. A public resolver denies an
// office's names for an hour.
func (a *Answer) shortenForStandIn(q dnsmsg.Question) {
	refreshAfter, expireAfter := standInTTL-standInTTL/refreshDivisor, standInTTL
	switch {
	case q.IsServiceBinding(): // the first server may drop the type, and no request should wait for that again
		expireAfter = outageTTL
	case a.Rcode == dns.RcodeNameError:
		refreshAfter, expireAfter = failureTTL, failureTTL
	}
	a.Refresh = earlier(a.Refresh, a.Received.Add(refreshAfter))
	a.Expires = earlier(a.Expires, a.Received.Add(expireAfter))
}

func earlier(a, b time.Time) time.Time {
	if a.Before(b) {
		return a
	}
	return b
}

// A ReplyError is a reply that reports a failure, such as SERVFAIL.
type ReplyError struct {
	Rcode   int // NOERROR for a referral from a server that does not recurse
	Reasons dnsmsg.ExtendedErrors
}

func (e *ReplyError) Error() string {
	name, known := dns.RcodeToString[e.Rcode]
	switch {
	case e.Rcode == dns.RcodeSuccess:
		name = "with a referral, since it does not recurse"
	case !known:
		name = fmt.Sprintf("with code %d", e.Rcode)
	}
	return "the DNS server answered " + name + e.Reasons.Suffix()
}

// IsRefusal reports whether the server declined the query, as some do for a type that they do not know.
func (e *ReplyError) IsRefusal() bool {
	return e.Rcode == dns.RcodeRefused || e.Rcode == dns.RcodeNotImplemented
}

// size estimates the memory that the answer uses, in bytes.
func (a *Answer) size() int {
	const perAnswer, perRecord = 640, 96
	size := perAnswer + 2*len(a.Owner)
	for _, reason := range a.Reasons {
		size += perRecord + len(reason.Text)
	}
	for _, r := range slices.Concat(a.Chain, a.Records, a.Additional) {
		size += perRecord + len(r.Name) + len(r.Target) + len(r.Data)
	}
	return size
}
