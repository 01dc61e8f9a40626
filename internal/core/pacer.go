package core

import (
	"context"
	"sync/atomic"
	"time"
)

// browserConnections is how many HTTP/1 connections a browser opens to one server.
const browserConnections = 6

// A pacer keeps one HTTP/2 client from opening more connections at once to a route's HTTP/1 server than it would directly. A
// hundred overflow the listen queue of a small dev server, and the kernel then takes seconds to try each again.
//
// It limits the requests that wait for an answer. Those may be long polls, so they stop counting when none is answered for a time.
type pacer struct {
	slots    chan struct{}
	answers  atomic.Int64
	patience time.Duration
}

func newPacer(patience time.Duration) *pacer {
	return &pacer{slots: make(chan struct{}, browserConnections), patience: patience}
}

// wait returns when a request may go out. answered must be called once it has a response's head, or has failed.
func (p *pacer) wait(ctx context.Context) (answered func(), err error) {
	select {
	case p.slots <- struct{}{}:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	done := make(chan struct{})
	go p.holdSlot(done)
	return func() {
		p.answers.Add(1)
		close(done)
	}, nil
}

func (p *pacer) holdSlot(done <-chan struct{}) {
	defer func() { <-p.slots }()
	for stalled := false; !stalled; {
		before := p.answers.Load()
		select {
		case <-done:
			return
		case <-time.After(p.patience):
			stalled = p.answers.Load() == before
		}
	}
}
