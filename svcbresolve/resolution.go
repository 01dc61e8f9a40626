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

// A resolution is one run of the procedure. It works in passes: each walks from the origin to the endpoints over the
// answers that are there, starts the queries that are missing, and says how long those are worth waiting for. So the
// rules read as plain sequential code, while all queries run at once.
type resolution struct {
	resolver *Resolver
	origin   Origin
	lookups  map[dnsmsg.Question]lookup
	wake     chan struct{} // signalled when a query ends
}

// A lookup is a question's state within one resolution, which keeps its answer even if that has a TTL of zero.
type lookup struct {
	answer    *dnscache.Answer // nil while query runs
	query     *dnscache.Query
	source    string
	protected bool
	abandoned bool // the answer came too late, or has not come
}

func newResolution(r *Resolver, origin Origin) *resolution {
	return &resolution{resolver: r, origin: origin, lookups: map[dnsmsg.Question]lookup{}, wake: make(chan struct{}, 1)}
}

// run makes passes until one has nothing left that is worth waiting for.
func (r *resolution) run(ctx context.Context, walk func(*pass)) (*pass, error) {
	for {
		p := r.pass(walk)
		if !p.waiting {
			return p, nil
		}
		var patience <-chan time.Time
		if !p.waitUntil.IsZero() {
			patience = time.After(time.Until(p.waitUntil))
		}
		select {
		case <-r.wake:
		case <-patience:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// fork returns a copy that one goroutine can continue while others use r.
func (r *resolution) fork() *resolution {
	fork := newResolution(r.resolver, r.origin)
	maps.Copy(fork.lookups, r.lookups)
	for _, l := range fork.lookups {
		if l.answer == nil {
			l.query.Notify(fork.wake)
		}
	}
	return fork
}

// collect takes in the answers that have arrived. Doing so only between passes gives each pass one steady view.
func (r *resolution) collect() {
	for q, l := range r.lookups {
		if l.answer == nil {
			l.answer = l.query.Answer()
			r.lookups[q] = l
		}
	}
}

// lookup returns the state of q, and starts a query if nothing else can answer it. The Additional section of from, the
// answer that pointed to q's name, is used only here, where it can serve no other origin, and only after the cache, so
// that it replaces nothing that a direct query said (§5.1).
func (r *resolution) lookup(q dnsmsg.Question, from *dnscache.Answer, now time.Time) lookup {
	if l, ok := r.lookups[q]; ok {
		return l
	}
	if len(r.lookups) >= maxLookups {
		return lookup{answer: &dnscache.Answer{Err: errTooManyLookups, Owner: q.Name}}
	}
	n := r.resolver.network.Load()
	route := n.client.Route(q.Name)
	l := lookup{protected: route.Protected()}
	if l.answer, l.source = r.resolver.localAnswer(n, q); l.answer != nil {
		l.answer.SetLifetime(now)
	} else if l.answer = n.cache.Cached(q, now); l.answer != nil {
		l.source = "cache"
	} else if l.answer = additionalAnswer(from, q, now); l.answer != nil && n.client.Route(from.Owner) == route {
		l.source = "Additional section"
	} else {
		l.answer, l.query, l.source = nil, n.cache.Ask(q), "DNS"
		l.query.Notify(r.wake)
	}
	r.lookups[q] = l
	return l
}

func additionalAnswer(from *dnscache.Answer, q dnsmsg.Question, now time.Time) *dnscache.Answer {
	if from == nil || len(from.Additional) == 0 {
		return nil
	}
	a := dnscache.Extract(from.Additional, q)
	if a.SetLifetime(from.Received); len(a.Records) == 0 || !now.Before(a.Expires) {
		return nil
	}
	a.Additional = from.Additional
	return a
}

// abandon goes on without q's answer for good, so that Next cannot change what the caller was told. The stand-in has
// no lifetime, which keeps the result out of the cache.
func (r *resolution) abandon(q dnsmsg.Question) {
	r.lookups[q] = lookup{answer: &dnscache.Answer{Owner: q.Name}, abandoned: true}
}
