package proxy

import (
	"context"
	"net"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
)

// A member is what a shutdown needs of a session.
type member struct {
	socket net.Conn // nil for QUIC, which ends with its context
	cancel context.CancelCauseFunc

	mu       sync.Mutex
	draining bool
	onDrain  func()
}

// whenDraining sets what asks the client to leave, or with nil clears it. It reports false if that time has come.
func (m *member) whenDraining(f func()) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.onDrain = f
	return !m.draining
}

func (m *member) drain() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.draining = true; m.onDrain != nil {
		m.onDrain()
		m.onDrain = nil
	}
}

func (m *member) abort() {
	if m.cancel(relay.ErrShutdown); m.socket != nil {
		sock.Reset(m.socket)
	}
}

// A sessionSet is the sessions that are open. One that joins late is told what the others were.
type sessionSet struct {
	mu       sync.Mutex
	members  map[*member]struct{}
	draining bool
	aborted  bool
}

func (set *sessionSet) add(m *member) {
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.members == nil {
		set.members = map[*member]struct{}{}
	}
	set.members[m] = struct{}{}
	if m.draining = set.draining; set.aborted {
		m.abort()
	}
}

func (set *sessionSet) remove(m *member) {
	set.mu.Lock()
	defer set.mu.Unlock()
	delete(set.members, m)
}

func (set *sessionSet) drain() {
	set.mu.Lock()
	defer set.mu.Unlock()
	set.draining = true
	for m := range set.members {
		m.drain()
	}
}

func (set *sessionSet) abort() {
	set.mu.Lock()
	defer set.mu.Unlock()
	set.aborted = true
	for m := range set.members {
		m.abort()
	}
}
