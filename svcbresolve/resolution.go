package svcbresolve

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// Limits of one resolution.
const (
	maxHops     = 8 // aliases and CNAMEs
	maxServices = 16
	maxLookups  = 80 // and three more for each search domain
)

// clientResponseTime is how long a resolution waits for DNS before it uses stale answers (RFC 8767 §5).
const clientResponseTime = 1800 * time.Millisecond

var errTooManyLookups = errors.New("the name needs too many look-ups")

// A resolution is one run of the client procedure for one origin.
//
// It works in passes. Each pass runs the procedure from the start on the answers received so far, starts the queries
// that are missing, and decides how long to wait for them. When an answer arrives, the next pass starts over. This lets
// the rules be written as sequential code while all queries run concurrently.
type resolution struct {
	resolver *Resolver
	local    localRecords // as they were at the start, so that all passes agree
	origin   Origin
	absolute bool         // the host was given with a final dot, so the search list does not apply
	client   *ClientQuery // nil unless a client chooses the endpoint
	started  time.Time
	lookups  map[dnsmsg.Question]lookup
	wake     chan struct{} // signalled when a query ends
}

// A lookup is the state of one question within a resolution. It keeps its answer for the whole resolution, even if the
// TTL is zero.
type lookup struct {
	answer    *dnscache.Answer // nil while query runs
	query     *dnscache.Query
	staleAt   time.Time // when to stop waiting for query, and use the previous answer; zero for never
	local     bool      // answered without DNS
	source    string    // where the answer comes from, for the trace
	protected bool      // the name's servers all use encrypted DNS
	abandoned bool      // the resolution stopped waiting for the answer
}

func newResolution(r *Resolver, origin Origin, absolute bool) *resolution {
	return &resolution{
		resolver: r,
		local:    r.records.Load().localRecords,
		origin:   origin,
		absolute: absolute,
		started:  time.Now(),
		lookups:  map[dnsmsg.Question]lookup{},
		wake:     make(chan struct{}, 1),
	}
}

// run repeats procedure, one pass at a time, and returns the first pass that does not ask to wait.
func (r *resolution) run(ctx context.Context, procedure func(*pass)) (*pass, error) {
	for {
		p := r.runPass(procedure)
		if !p.waiting {
			return p, nil
		}
		select {
		case <-r.wake:
		case <-timerFor(earliest(p.deadline, r.nextStaleAt())):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// clone returns a copy that one goroutine can continue while others use r.
func (r *resolution) clone() *resolution {
	clone := newResolution(r.resolver, r.origin, r.absolute)
	clone.local, clone.client, clone.started = r.local, r.client, r.started
	maps.Copy(clone.lookups, r.lookups)
	for _, l := range clone.lookups {
		if l.answer == nil {
			l.query.Notify(clone.wake)
		}
	}
	return clone
}

// collectAnswers stores the answers that have arrived, and stale ones for those that are overdue. It runs only between
// passes, so a pass sees a fixed set.
func (r *resolution) collectAnswers(now time.Time) {
	for q, l := range r.lookups {
		if l.answer != nil {
			continue
		}
		l.answer = l.query.Answer()
		overdue := !l.staleAt.IsZero() && !now.Before(l.staleAt)
		if l.answer == nil && overdue {
			l.answer, l.staleAt = l.query.StaleAnswer(now), time.Time{}
		}
		r.lookups[q] = l
	}
}

// nextStaleAt returns when the next running query is overdue, or the zero time.
func (r *resolution) nextStaleAt() time.Time {
	var next time.Time
	for _, l := range r.lookups {
		if l.answer == nil {
			next = earliest(next, l.staleAt)
		}
	}
	return next
}

// withdrawStaleAnswers goes back to waiting for the address queries that were overdue. It reports whether there are any.
func (r *resolution) withdrawStaleAnswers() bool {
	withdrawn := false
	for q, l := range r.lookups {
		if q.IsAddress() && l.answer != nil && errors.Is(l.answer.Stale, dnscache.ErrSlow) {
			l.answer, withdrawn = nil, true
			l.query.Notify(r.wake)
			r.lookups[q] = l
		}
	}
	return withdrawn
}

// lookup returns the state of q, and starts the look-up on first use. referrer is the answer that pointed to q's name,
// or nil.
func (p *pass) lookup(q dnsmsg.Question, referrer *dnscache.Answer) lookup {
	if l, ok := p.lookups[q]; ok {
		return l
	}
	if len(p.lookups) >= maxLookups+3*len(p.network.system.Search) {
		return lookup{answer: &dnscache.Answer{Err: errTooManyLookups, Owner: q.Name}}
	}
	l := p.startLookup(q, referrer)
	p.lookups[q] = l
	return l
}

// startLookup tries local data, the cache and the referrer's Additional section, in that order, and then sends a query.
//
// Additional records are never cached, so they cannot affect another origin. They come after the cache, so they cannot
// replace the answer to a direct query (§5.1).
func (p *pass) startLookup(q dnsmsg.Question, referrer *dnscache.Answer) lookup {
	n := p.network
	route := n.client.Route(q.Name)
	protected := route.Protected()

	answer, source := p.localAnswer(q)
	if p.client.refuses(q.Name) {
		answer, source = &dnscache.Answer{Owner: q.Name}, "not looked up, since it is not permitted"
	}
	if answer == nil && q.Type == dns.TypeAAAA && n.system.NoAAAA {
		answer, source = &dnscache.Answer{Owner: q.Name}, "options no-aaaa"
	}
	if answer != nil {
		answer.SetLifetime(p.now)
		return lookup{answer: answer, local: true, source: source, protected: protected}
	}
	if answer := n.cache.Cached(q, p.now); answer != nil {
		return lookup{answer: answer, source: "cache", protected: protected}
	}
	if answer := additionalAnswer(referrer, q, p.now); answer != nil {
		// With split DNS, a server must not answer for a name that belongs to other servers.
		sameServers := n.client.Route(referrer.Owner) == route
		if sameServers {
			return lookup{answer: answer, source: "Additional section", protected: protected}
		}
	}
	l := lookup{query: n.cache.Ask(q), source: "DNS", protected: protected}
	l.query.Notify(p.wake)
	if l.query.Previous != nil {
		// One timer covers the whole resolution, and a request that joins a query does not start it again.
		l.staleAt = earliest(p.started, l.query.Started).Add(clientResponseTime)
	}
	return l
}

// additionalAnswer answers q from the referrer's Additional section. It returns nil if that has no unexpired records
// for q.
func additionalAnswer(referrer *dnscache.Answer, q dnsmsg.Question, now time.Time) *dnscache.Answer {
	if referrer == nil || len(referrer.Additional) == 0 {
		return nil
	}
	answer := dnscache.Extract(referrer.Additional, q)
	answer.SetLifetime(referrer.Received)
	if len(answer.Records) == 0 || !now.Before(answer.Expires) {
		return nil
	}
	answer.Additional = referrer.Additional
	return answer
}

// abandon settles q for the rest of the resolution, so that a late answer cannot make Result.Next contradict an earlier
// result. It gets a stale answer if there is one, and else no records. Either keeps the result out of the cache.
func (r *resolution) abandon(q dnsmsg.Question, now time.Time) {
	l := r.lookups[q]
	l.answer = l.query.StaleAnswer(now)
	if l.answer == nil {
		l.answer, l.abandoned = &dnscache.Answer{Owner: q.Name}, true
	}
	r.lookups[q] = l
}
