package dial

import (
	"context"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// parentDelayFactor stretches the attempt delay through a parent, where an attempt also spans the parent's own DNS.
const parentDelayFactor = 4

// Dial returns the first connection that succeeds. Where we are the TLS client that includes the handshake.
func (d *Dialer) Dial(ctx context.Context, req *Request) (*Conn, error) {
	var space [4]Route
	l := d.lineUp(req, req.Plan, space[:])
	if len(l.routes) == 1 && req.Plan.Complete() { // nothing to race, so no goroutine or timer either
		attempt := Attempt{Route: l.routes[0], Start: time.Now()}
		conn, err := d.attempt(ctx, req, attempt.Route, attempt.Start.Add(d.cfg.Timeout))
		attempt.Took, attempt.Won, attempt.Err = time.Since(attempt.Start), err == nil, err
		req.record(attempt)
		return conn, err
	}
	r := race{Dialer: d, req: *req, plan: req.Plan, deadline: time.Now().Add(d.cfg.Timeout), delay: d.cfg.AttemptDelay}
	if req.Parent != nil {
		r.delay *= parentDelayFactor
	}
	conn, err := r.run(ctx)
	req.record(r.attempts...)
	return conn, err
}

func (req *Request) record(attempts ...Attempt) {
	if req.Attempts != nil {
		*req.Attempts = append(*req.Attempts, attempts...)
	}
}

// A race starts a goroutine for each attempt, and one that waits for late addresses. They all end with its context,
// and a loser closes its own connection.
type race struct {
	*Dialer
	req      Request
	plan     *svcbresolve.Result
	lineup   lineup
	deadline time.Time
	delay    time.Duration

	attempts []Attempt
	running  int
	outcomes chan outcome
}

type outcome struct {
	index int
	conn  *Conn
	err   error
}

func (r *race) run(ctx context.Context) (*Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.outcomes = make(chan outcome)
	updates := r.update(ctx, r.plan)
	pace := time.NewTimer(r.delay)
	defer pace.Stop()

	holding, due := r.lineup.early, !r.lineup.early
	for {
		if due && r.startNext(ctx) {
			holding, due = false, false
			pace.Reset(r.delay)
		}
		if r.running == 0 && updates == nil {
			return nil, r.failure()
		}
		select {
		case <-pace.C:
			due = true
		case plan := <-updates:
			updates = r.update(ctx, plan)
			due = due || holding && !r.lineup.early || updates == nil && r.running == 0
		case o := <-r.outcomes:
			if r.finish(o); o.err == nil {
				return o.conn, nil
			}
			due = true
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// update takes in a plan, and returns the channel that brings the next, or nil if there will be none in time.
func (r *race) update(ctx context.Context, plan *svcbresolve.Result) <-chan *svcbresolve.Result {
	r.plan, r.lineup = plan, r.lineUp(&r.req, plan, nil)
	if plan.Complete() || time.Until(r.deadline) <= 0 {
		return nil
	}
	next := make(chan *svcbresolve.Result, 1)
	go func() {
		ctx, cancel := context.WithDeadline(ctx, r.deadline)
		defer cancel()
		next <- plan.Next(ctx)
	}()
	return next
}

// startNext starts the best route not yet tried, and reports whether there was one.
func (r *race) startNext(ctx context.Context) bool {
	untried := func(route Route) bool {
		return !slices.ContainsFunc(r.attempts, func(a Attempt) bool { return a.sameAs(route) })
	}
	next := slices.IndexFunc(r.lineup.routes, untried)
	if r.onlyQUICIsRunning() { // UDP may be blocked, and then more of it would only add delays
		next = max(next, slices.IndexFunc(r.lineup.routes, func(route Route) bool { return route.Transport == TCP && untried(route) }))
	}
	if next < 0 || len(r.attempts) == maxAttempts || time.Until(r.deadline) <= 0 {
		return false
	}
	route, o := r.lineup.routes[next], outcome{index: len(r.attempts)}
	r.attempts = append(r.attempts, Attempt{Route: route, Start: time.Now()})
	r.running++
	go func() {
		o.conn, o.err = r.attempt(ctx, &r.req, route, r.deadline)
		select {
		case r.outcomes <- o:
		case <-ctx.Done():
			if o.err == nil {
				o.conn.Close()
			}
		}
	}()
	return true
}

func (r *race) onlyQUICIsRunning() bool {
	return r.running > 0 && !slices.ContainsFunc(r.attempts, func(a Attempt) bool { return a.Err == nil && a.Transport != QUIC })
}

func (r *race) finish(o outcome) {
	r.running--
	a := &r.attempts[o.index]
	if a.Took, a.Won, a.Err = time.Since(a.Start), o.err == nil, o.err; !a.Won {
		r.noteFailure(&r.req, a.Route, a.Err)
		return
	}
	r.noteSuccess(&r.req, a.Route)
	for i := range r.attempts {
		if loser := &r.attempts[i]; !loser.Won && loser.Err == nil {
			if loser.Took = time.Since(loser.Start); i < o.index {
				r.noteSilence(loser.Route, a.Route)
			}
		}
	}
}

// noteSilence remembers a route that had its head start and lost. QUIC that loses to TCP stands for its endpoint's other
// addresses of that family too, or each would cost a later connection its delay.
func (r *race) noteSilence(loser, winner Route) {
	r.noteFailure(&r.req, loser, nil)
	for _, route := range r.lineup.routes {
		alike := route.Endpoint.Target == loser.Endpoint.Target && route.Endpoint.Port == loser.Endpoint.Port && route.Addr.Is4() == loser.Addr.Is4()
		if alike && route.Transport == QUIC && loser.Transport == QUIC && winner.Transport == TCP {
			r.noteFailure(&r.req, route, nil)
		}
	}
}

// byInsight orders failures from the least telling: an unroutable IPv6 address should not hide a bad certificate.
var byInsight = []*fault.Kind{fault.NoRoute, fault.Timeout, fault.Refused, fault.Terminated, fault.Parent, fault.TLS, fault.Denied, fault.Loop, fault.Certificate, fault.Overloaded}

func (r *race) failure() error {
	insight := func(a Attempt) int { return slices.Index(byInsight, fault.From(a.Err, fault.Internal).Kind) }
	switch {
	case len(r.attempts) > 0:
		return slices.MaxFunc(r.attempts, func(a, b Attempt) int { return insight(a) - insight(b) }).Err
	case r.lineup.denial != nil:
		return r.lineup.denial
	default:
		return fault.NoEndpoint.Errorf("%s has no endpoint with an address that this connection can use", r.plan.Origin.Host)
	}
}
