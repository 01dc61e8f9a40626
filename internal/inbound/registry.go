package inbound

import (
	"context"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// A shutdownHandle is how a shutdown reaches one connection.
type shutdownHandle struct {
	cancel context.CancelCauseFunc
	cutOff func() // ends the connection, without blocking

	mu       sync.Mutex
	draining bool
	onDrain  func()
}

// setOnDrain sets what asks the client to leave, or with nil clears it. It reports whether the drain has begun already,
// in which case f is not called.
func (h *shutdownHandle) setOnDrain(f func()) (draining bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.onDrain = f
	return h.draining
}

func (h *shutdownHandle) drain() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.draining = true
	if h.onDrain != nil {
		h.onDrain()
		h.onDrain = nil
	}
}

// abort cuts the connection off only when the cause has reached every request's context. A request that saw its connection
// end first would blame the client.
func (h *shutdownHandle) abort() {
	h.cancel(fault.ErrShutdown)
	h.cutOff()
}

// A registry is the connections that are being served. One that joins during a shutdown is told what the others were.
type registry struct {
	mu       sync.Mutex
	handles  map[*shutdownHandle]struct{}
	draining bool
	aborted  bool
}

func (r *registry) add(h *shutdownHandle) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.handles == nil {
		r.handles = map[*shutdownHandle]struct{}{}
	}
	r.handles[h] = struct{}{}
	h.draining = r.draining
	if r.aborted {
		h.abort()
	}
}

func (r *registry) remove(h *shutdownHandle) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.handles, h)
}

func (r *registry) drain() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.draining = true
	for h := range r.handles {
		h.drain()
	}
}

func (r *registry) abort() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.aborted = true
	for h := range r.handles {
		h.abort()
	}
}
