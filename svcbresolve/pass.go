package svcbresolve

import (
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxResultTTL = time.Hour

// A pass is one run of a procedure over the answers that a resolution has so far. It never blocks: where an answer is
// missing, it asks for another pass with waitForAnswer or waitUntil.
type pass struct {
	*resolution
	network    *network
	now        time.Time
	traced     map[dnsmsg.Question]bool // the look-ups that are already in the trace
	expansions []string                 // the names that the search list has made of the host so far

	result     *Result
	err        error
	validUntil time.Time // the earliest refresh time of the answers used

	clientBinding binding // the one whose records a ClientQuery asks for

	waiting  bool      // the result is not ready, and another pass is needed
	deadline time.Time // when to run that pass even if no answer has arrived; zero for never
}

func (r *resolution) runPass(procedure func(*pass)) *pass {
	now := time.Now()
	r.collectAnswers(now)
	p := &pass{
		resolution: r,
		network:    r.resolver.network.Load(),
		now:        now,
		traced:     map[dnsmsg.Question]bool{},
		result:     &Result{Origin: r.origin},
		validUntil: now.Add(maxResultTTL),
	}
	procedure(p)
	return p
}

// waitForAnswer asks for another pass when the next answer arrives.
func (p *pass) waitForAnswer() { p.waiting = true }

// waitUntil asks for another pass when the next answer arrives, or at the deadline if that comes first. It does nothing
// if the deadline has passed.
func (p *pass) waitUntil(deadline time.Time) {
	if !p.now.Before(deadline) {
		return
	}
	p.waiting = true
	p.deadline = earliest(p.deadline, deadline)
}

// repeatNow asks for another pass without delay.
func (p *pass) repeatNow() { p.waitUntil(p.now.Add(time.Nanosecond)) }

// stopped reports whether the pass has failed or is waiting for an answer.
func (p *pass) stopped() bool { return p.waiting || p.err != nil }

// earliest returns the earlier of two deadlines, of which the zero time means never.
func earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

// timerFor returns a channel that delivers at the deadline, or never if that is zero.
func timerFor(deadline time.Time) <-chan time.Time {
	if deadline.IsZero() {
		return nil
	}
	return time.After(time.Until(deadline))
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
