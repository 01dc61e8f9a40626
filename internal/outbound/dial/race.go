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
	if req.Parents != nil {
		return d.dialList(ctx, *req)
	}
	var buf [4]Route // keeps the usual short list off the heap
	routes := d.listCandidates(req, req.Plan, buf[:]).routes
	if len(routes) == 1 && req.Plan.Complete() {
		return d.dialOnlyRoute(ctx, req, routes[0])
	}
	r := race{
		Dialer:   d,
		req:      *req,
		plan:     req.Plan,
		deadline: time.Now().Add(d.cfg.Timeout),
		delay:    d.cfg.AttemptDelay,
	}
	if req.Parent != nil {
		r.delay *= parentDelayFactor
	}
	conn, err := r.run(ctx)
	req.record(r.attempts...)
	return conn, err
}

// dialOnlyRoute is Dial when there is nothing to race. It needs no goroutine and no timer.
func (d *Dialer) dialOnlyRoute(ctx context.Context, req *Request, route Route) (*Conn, error) {
	attempt := Attempt{Route: route, Start: time.Now()}
	conn, err := d.attempt(ctx, req, route, attempt.Start.Add(d.cfg.Timeout))
	attempt.end(err)
	req.record(attempt)
	return conn, err
}

// end records how the attempt ended.
func (a *Attempt) end(err error) {
	a.Took = time.Since(a.Start)
	a.Connected = err == nil
	a.Won = a.Connected
	a.Err = err
}

func (a *Attempt) running() bool { return !a.Won && a.Err == nil }

func (req *Request) record(attempts ...Attempt) {
	if req.Attempts != nil {
		*req.Attempts = append(*req.Attempts, attempts...)
	}
}

// A race is one run of Happy Eyeballs. It starts a goroutine for each attempt, and one that waits for late DNS answers.
// They all end with the race's context, and a loser closes its own connection.
type race struct {
	*Dialer
	req        Request
	plan       *svcbresolve.Result
	candidates candidates
	deadline   time.Time
	delay      time.Duration // between the starts of two attempts

	attempts []Attempt
	running  int // attempts that have not ended
	results  chan attemptResult
}

type attemptResult struct {
	index int // in race.attempts
	conn  *Conn
	err   error
}

func (r *race) run(ctx context.Context) (*Conn, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.results = make(chan attemptResult)
	planUpdates := r.setPlan(ctx, r.plan)
	attemptDelay := time.NewTimer(r.delay)
	defer attemptDelay.Stop()

	// The first attempt waits for the best endpoint's addresses, but no longer than one attempt delay.
	waitingForBest := r.candidates.bestPending
	attemptDue := !waitingForBest
	for {
		if attemptDue {
			started := r.startNext(ctx)
			if started {
				waitingForBest, attemptDue = false, false
				attemptDelay.Reset(r.delay)
			}
		}
		if r.running == 0 && planUpdates == nil {
			return nil, r.failure()
		}
		select {
		case <-attemptDelay.C:
			attemptDue = true
		case plan := <-planUpdates:
			planUpdates = r.setPlan(ctx, plan)
			bestArrived := waitingForBest && !r.candidates.bestPending
			nothingToWaitFor := planUpdates == nil && r.running == 0
			if bestArrived || nothingToWaitFor {
				attemptDue = true
			}
		case result := <-r.results:
			r.endAttempt(result)
			if result.err == nil {
				return result.conn, nil
			}
			attemptDue = true
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// setPlan lists the candidates of a plan. It returns a channel that delivers the plan again when more DNS answers have
// arrived, or nil if the plan is complete or the race is out of time.
func (r *race) setPlan(ctx context.Context, plan *svcbresolve.Result) <-chan *svcbresolve.Result {
	r.plan = plan
	r.candidates = r.listCandidates(&r.req, plan, nil)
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
	next := r.nextCandidate()
	limitReached := len(r.attempts) == maxAttempts || time.Until(r.deadline) <= 0
	if next < 0 || limitReached {
		return false
	}
	route := r.candidates.routes[next]
	result := attemptResult{index: len(r.attempts)}
	r.attempts = append(r.attempts, Attempt{Route: route, Start: time.Now()})
	r.running++
	go func() {
		result.conn, result.err = r.attempt(ctx, &r.req, route, r.deadline)
		select {
		case r.results <- result:
		case <-ctx.Done():
			if result.err == nil {
				result.conn.Close()
			}
		}
	}()
	return true
}

// nextCandidate returns the index of the route to try next, or -1 if all have been tried.
func (r *race) nextCandidate() int {
	untried := func(route Route) bool {
		return !slices.ContainsFunc(r.attempts, func(a Attempt) bool { return a.sameAs(route) })
	}
	if r.onlyQUICIsRunning() { // UDP may be blocked, and then more QUIC attempts would only add delays
		untriedTCP := func(route Route) bool { return route.Transport == TCP && untried(route) }
		if next := slices.IndexFunc(r.candidates.routes, untriedTCP); next >= 0 {
			return next
		}
	}
	return slices.IndexFunc(r.candidates.routes, untried)
}

func (r *race) onlyQUICIsRunning() bool {
	runningWithoutQUIC := func(a Attempt) bool { return a.running() && a.Transport != QUIC }
	return r.running > 0 && !slices.ContainsFunc(r.attempts, runningWithoutQUIC)
}

// endAttempt records the result of an attempt. If it won, the attempts that are still running have lost.
func (r *race) endAttempt(result attemptResult) {
	r.running--
	ended := &r.attempts[result.index]
	ended.end(result.err)
	if !ended.Won {
		r.recordFailure(&r.req, ended.Route, ended.Err)
		return
	}
	r.clearFailure(&r.req, ended.Route)
	for i := range r.attempts {
		loser := &r.attempts[i]
		if !loser.running() {
			continue
		}
		loser.Took = time.Since(loser.Start)
		if i < result.index {
			r.demoteOvertaken(loser.Route, ended.Route)
		}
	}
}

// demoteOvertaken demotes a route that started before the winner and still had no answer. If QUIC lost to TCP, UDP is
// probably blocked, so QUIC to the endpoint's other addresses of that family is demoted too. Otherwise each of them
// would cost a later connection one attempt delay.
func (r *race) demoteOvertaken(loser, winner Route) {
	r.recordFailure(&r.req, loser, nil)
	quicLostToTCP := loser.Transport == QUIC && winner.Transport == TCP
	if !quicLostToTCP {
		return
	}
	for _, route := range r.candidates.routes {
		sameEndpoint := route.Endpoint.Target == loser.Endpoint.Target && route.Endpoint.Port == loser.Endpoint.Port
		sameFamily := route.Addr.Is4() == loser.Addr.Is4()
		if route.Transport == QUIC && sameEndpoint && sameFamily {
			r.recordFailure(&r.req, route, nil)
		}
	}
}

// errorPriority orders kinds of failure from the least to the most informative, so that an unroutable IPv6 address
// does not hide a bad certificate. A kind that is not listed comes before them all.
var errorPriority = []*fault.Kind{
	fault.NoRoute,
	fault.Timeout,
	fault.Refused,
	fault.Terminated,
	fault.Parent,
	fault.TLS,
	fault.Denied,
	fault.Loop,
	fault.Certificate,
	fault.Overloaded,
}

func (a *Attempt) errorPriority() int {
	return slices.Index(errorPriority, fault.From(a.Err, fault.Internal).Kind)
}

// failure returns the error to report when no attempt has won.
func (r *race) failure() error {
	switch {
	case len(r.attempts) > 0:
		byPriority := func(a, b Attempt) int { return a.errorPriority() - b.errorPriority() }
		return slices.MaxFunc(r.attempts, byPriority).Err
	case r.candidates.denial != nil:
		return r.candidates.denial
	case r.plan.RequireECH && r.req.ALPN != nil:
		host := r.plan.Origin.Host
		return fault.NoEndpoint.Errorf("every record of %s has ECH, and none leads to an address that this connection can use", host)
	default:
		host := r.plan.Origin.Host
		return fault.NoEndpoint.Errorf("%s has no endpoint with an address that this connection can use", host)
	}
}
