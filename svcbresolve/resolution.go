package svcbresolve

import (
	"context"
	"fmt"
	"maps"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// Limits of one resolution.
const (
	maxHops     = 8 // aliases and CNAMEs
	maxServices = 16
	maxLookups  = 80
)

var errTooManyLookups = fmt.Errorf("more than %d look-ups", maxLookups)

// A resolution is one run of the client procedure for one origin.
//
// It works in passes. Each pass runs the procedure from the start on the answers received so far, starts the queries
// that are missing, and decides how long to wait for them. When an answer arrives, the next pass starts over. This lets
// the rules be written as sequential code while all queries run concurrently.
type resolution struct {
	resolver *Resolver
	origin   Origin
	lookups  map[dnsmsg.Question]lookup
	wake     chan struct{} // signalled when a query ends
}

// A lookup is the state of one question within a resolution. It keeps its answer for the whole resolution, even if the
// TTL is zero.
type lookup struct {
	answer    *dnscache.Answer // nil while query runs
	query     *dnscache.Query
	source    string // where the answer comes from, for the trace
	protected bool   // the name's servers all use encrypted DNS
	abandoned bool   // the resolution stopped waiting for the answer
}

func newResolution(r *Resolver, origin Origin) *resolution {
	return &resolution{
		resolver: r,
		origin:   origin,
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
		var deadline <-chan time.Time
		if !p.deadline.IsZero() {
			deadline = time.After(time.Until(p.deadline))
		}
		select {
		case <-r.wake:
		case <-deadline:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// clone returns a copy that one goroutine can continue while others use r.
func (r *resolution) clone() *resolution {
	clone := newResolution(r.resolver, r.origin)
	maps.Copy(clone.lookups, r.lookups)
	for _, l := range clone.lookups {
		if l.answer == nil {
			l.query.Notify(clone.wake)
		}
	}
	return clone
}

// collectAnswers stores the answers that have arrived. It runs only between passes, so a pass sees a fixed set.
func (r *resolution) collectAnswers() {
	for q, l := range r.lookups {
		if l.answer == nil {
			l.answer = l.query.Answer()
			r.lookups[q] = l
		}
	}
}

// lookup returns the state of q, and starts the look-up on first use. referrer is the answer that pointed to q's name,
// or nil.
func (r *resolution) lookup(q dnsmsg.Question, referrer *dnscache.Answer, now time.Time) lookup {
	if l, ok := r.lookups[q]; ok {
		return l
	}
	if len(r.lookups) >= maxLookups {
		return lookup{answer: &dnscache.Answer{Err: errTooManyLookups, Owner: q.Name}}
	}
	l := r.startLookup(q, referrer, now)
	r.lookups[q] = l
	return l
}

// startLookup tries local data, the cache and the referrer's Additional section, in that order, and then sends a query.
//
// Additional records are never cached, so they cannot affect another origin. They come after the cache, so they cannot
// replace the answer to a direct query (§5.1).
func (r *resolution) startLookup(q dnsmsg.Question, referrer *dnscache.Answer, now time.Time) lookup {
	n := r.resolver.network.Load()
	route := n.client.Route(q.Name)
	protected := route.Protected()

	if answer, source := r.resolver.localAnswer(n, q); answer != nil {
		answer.SetLifetime(now)
		return lookup{answer: answer, source: source, protected: protected}
	}
	if answer := n.cache.Cached(q, now); answer != nil {
		return lookup{answer: answer, source: "cache", protected: protected}
	}
	if answer := additionalAnswer(referrer, q, now); answer != nil {
		// With split DNS, a server must not answer for a name that belongs to other servers.
		sameServers := n.client.Route(referrer.Owner) == route
		if sameServers {
			return lookup{answer: answer, source: "Additional section", protected: protected}
		}
	}
	query := n.cache.Ask(q)
	query.Notify(r.wake)
	return lookup{query: query, source: "DNS", protected: protected}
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

// abandon treats q as having no records for the rest of the resolution, so that a late answer cannot make Result.Next
// contradict an earlier result. The empty answer has no lifetime, which keeps the result out of the cache.
func (r *resolution) abandon(q dnsmsg.Question) {
	r.lookups[q] = lookup{answer: &dnscache.Answer{Owner: q.Name}, abandoned: true}
}
