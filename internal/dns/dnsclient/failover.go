package dnsclient

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// downHeadStart is how long a server that is down has before the next one is asked. It is still asked first, so that its
// answer counts from the moment that it is back.
const downHeadStart = 100 * time.Millisecond

// A failover takes one question through a route's servers. It asks the next server when one fails or stays silent, and
// the earlier queries keep running. Each query has a goroutine, which the route owns.
type failover struct {
	route    *Route
	question dnsmsg.Question
	order    []*server
	attempts []attempt // one for each server of order that has been asked
	outcomes chan outcome
	pingDue  <-chan time.Time // when to ping the latest server; nil for never
}

// An attempt is a query to one server.
type attempt struct {
	server  *server
	started time.Time
	cancel  context.CancelFunc
	ended   bool
	outcome outcome
}

func newFailover(r *Route, q dnsmsg.Question) *failover {
	return &failover{route: r, question: q, order: r.order(), outcomes: make(chan outcome, len(r.servers))}
}

// run returns the first final outcome, or else the failure to report.
func (f *failover) run(ctx context.Context) outcome {
	defer f.release()
	outOfPatience := f.askNext()
	for {
		select {
		case <-ctx.Done():
			return outcome{server: f.order[0], err: ctx.Err()}
		case <-f.pingDue:
			f.ping(f.latest())
		case <-outOfPatience:
			f.noteSilence(f.latest())
			outOfPatience = f.askNext()
		case result := <-f.outcomes:
			ended := f.record(result)
			switch {
			case result.isFinal():
				return result
			case len(f.attempts) < len(f.order):
				if ended == f.latest() {
					outOfPatience = f.askNext()
				}
			case !f.worthWaiting():
				return f.failure()
			}
		}
	}
}

func (f *failover) latest() *attempt { return &f.attempts[len(f.attempts)-1] }

// askNext starts the query to the next server. The channel says when to ask the one after it, and is nil for the last.
func (f *failover) askNext() <-chan time.Time {
	s := f.order[len(f.attempts)]
	ctx, cancel := context.WithTimeout(f.route.lifetime, f.route.timeout)
	f.attempts = append(f.attempts, attempt{server: s, started: time.Now(), cancel: cancel})
	f.route.running.Go(func() {
		defer cancel()
		f.outcomes <- s.ask(ctx, f.question)
	})
	f.pingDue = nil
	if len(f.attempts) == len(f.order) {
		return nil
	}
	patience := f.patience(s, f.order[len(f.attempts)])
	if f.route.ranked && f.question.Type == dns.TypeA {
		f.pingDue = time.After(patience / 2)
	}
	return time.After(patience)
}

// ping asks a silent server something easier, before its silence is held against it. An office's resolver that has lost
// its uplink is silent on public names, and is still the only one that knows the office's.
func (f *failover) ping(a *attempt) {
	for _, q := range a.server.claimPing(a.started) {
		f.route.running.Go(func() {
			ctx, cancel := context.WithTimeout(f.route.lifetime, f.route.timeout)
			defer cancel()
			a.server.ask(ctx, q)
		})
	}
}

// patience returns how long current may stay silent before next is asked.
func (f *failover) patience(current, next *server) time.Duration {
	switch {
	case current.isDown():
		return min(f.route.hedge, downHeadStart)
	case current.rank == next.rank: // two encrypted forms of one server
		return min(f.route.hedge, defaultHedge)
	}
	return f.route.hedge
}

// record stores an outcome, and returns its attempt.
func (f *failover) record(result outcome) *attempt {
	a := &f.attempts[slices.Index(f.order, result.server)]
	a.ended, a.outcome = true, result
	if errors.Is(result.err, context.DeadlineExceeded) {
		f.noteSilence(a)
	}
	return a
}

// noteSilence holds an unanswered query against its server. Some servers drop every type but A, and that must not
// change which server gives the addresses.
func (f *failover) noteSilence(a *attempt) {
	if f.question.Type == dns.TypeA || !f.route.ranked {
		a.server.noteSilence(a.started)
	}
}

// worthWaiting reports whether a query that is still running may better the failures so far.
func (f *failover) worthWaiting() bool {
	settleForReply := !f.route.protected && f.failure().reply != nil
	return slices.ContainsFunc(f.attempts, func(a attempt) bool {
		hopeless := settleForReply && a.server.isDown()
		return !a.ended && !hopeless
	})
}

// failure returns the failed outcome that says most. With plain DNS that is the last reply, as for glibc. With protected
// DNS a refusal can count as "no record", so it must not hide that another server was unreachable, which may be an
// attack (RFC 9460 §3.1).
func (f *failover) failure() outcome {
	var reported outcome
	for _, a := range f.attempts {
		saysMore := a.outcome.reply != nil
		if f.route.protected {
			saysMore = a.outcome.err != nil
		}
		if a.ended && (saysMore || reported.server == nil) {
			reported = a.outcome
		}
	}
	return reported
}

// release ends the queries that are still running, except for a probe.
func (f *failover) release() {
	for _, a := range f.attempts {
		isProbe := !a.ended && a.server.claimProbe(a.started.Add(f.route.timeout))
		if !isProbe {
			a.cancel()
		}
	}
}
