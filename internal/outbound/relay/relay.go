// Package relay moves the bytes of tunnels, in both directions, until both have ended.
//
// There are two copiers. On Linux, a tunnel between two plain TCP sockets is copied from their epoll events, and costs
// no goroutine and no buffer while it is idle. Every other tunnel is copied by two goroutines. Both copiers must behave
// alike, so each test runs against both.
package relay

import (
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	bufferSize = 64 << 10
	idleChecks = 4 // per idle period
	// idleAfterError is the idle time-out of a tunnel in which one direction has failed.
	idleAfterError = 4 * time.Second
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// A Tunnel is two connections to be joined.
type Tunnel struct {
	Client, Server Side
	// Idle ends the tunnel when no byte has moved either way for that long, or at most a quarter longer.
	Idle time.Duration
	// Done is called once, after both connections are closed. It must not block.
	Done func(error)
}

// A Side is one connection of a tunnel.
type Side struct {
	Conn  net.Conn
	Early []byte        // already read from Conn, and still to be passed on
	Count *atomic.Int64 // of the bytes read from Conn
}

// A Relay runs tunnels. Its zero value is ready to use.
type Relay struct {
	pipes pipePool

	mu      sync.Mutex
	tunnels map[*tunnel]struct{}
	closed  bool
}

// A tunnel is a running Tunnel. It has what both copiers share: the idle timer, and the way that a tunnel ends.
type tunnel struct {
	Tunnel
	relay *Relay
	// onEvent runs the event copier, if the tunnel has one. Closing a socket causes no event, so abort calls it too.
	onEvent func()

	mu        sync.Mutex
	err       error       // the first
	idleTimer *time.Timer // nil once the tunnel has ended
	lastCount int64       // bytes moved, as of the last idle check
	idleCount int         // idle checks in a row that found no new bytes
}

// Start takes both connections over, and returns at once.
func (r *Relay) Start(joined Tunnel) {
	t := &tunnel{Tunnel: joined, relay: r}
	t.Client.Count.Add(int64(len(t.Client.Early)))
	t.Server.Count.Add(int64(len(t.Server.Early)))
	startCopier := t.prepareEventCopier()
	if startCopier == nil {
		startCopier = t.startGoroutineCopier
	}
	t.mu.Lock()
	t.idleTimer = time.AfterFunc(t.Idle/idleChecks, t.checkIdle)
	t.mu.Unlock()
	open := r.add(t)
	if !open {
		t.abort(fault.ErrShutdown)
	}
	startCopier()
}

// add registers a tunnel, and reports whether the relay is still open.
func (r *Relay) add(t *tunnel) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.tunnels == nil {
		r.tunnels = map[*tunnel]struct{}{}
	}
	r.tunnels[t] = struct{}{}
	return !r.closed
}

// Close ends every tunnel, and any that is started later.
func (r *Relay) Close() {
	r.mu.Lock()
	r.closed = true
	open := slices.Collect(maps.Keys(r.tunnels))
	r.mu.Unlock()
	for _, t := range open {
		t.abort(fault.ErrShutdown)
	}
}

func (t *tunnel) checkIdle() {
	t.mu.Lock()
	count := t.Client.Count.Load() + t.Server.Count.Load()
	if count == t.lastCount {
		t.idleCount++
	} else {
		t.lastCount, t.idleCount = count, 0
	}
	idle := t.idleCount >= idleChecks
	if t.idleTimer != nil && !idle {
		t.idleTimer.Reset(t.Idle / idleChecks)
	}
	t.mu.Unlock()
	if idle {
		t.abort(fault.ErrIdle)
	}
}

// recordError keeps the first error, and shortens the idle time-out. What the failed side had sent can still be passed
// on, but the tunnel must end soon: otherwise a peer that writes and never reads would not learn of the failure.
func (t *tunnel) recordError(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err != nil {
		return
	}
	t.err = err
	if t.idleTimer != nil && t.Idle > idleAfterError {
		t.Idle = idleAfterError
		t.idleTimer.Reset(t.Idle / idleChecks)
	}
}

// reset resets both connections, so that neither peer takes a broken stream for a finished one.
func (t *tunnel) reset(err error) {
	t.recordError(err)
	sock.Reset(t.Client.Conn)
	sock.Reset(t.Server.Conn)
}

// abort ends the tunnel from outside its copier, which calls reset instead.
func (t *tunnel) abort(err error) {
	t.reset(err)
	if t.onEvent != nil {
		t.onEvent()
	}
}

// finish is called once, by the copier, when both directions have ended.
func (t *tunnel) finish() {
	t.relay.mu.Lock()
	delete(t.relay.tunnels, t)
	t.relay.mu.Unlock()
	t.mu.Lock()
	t.idleTimer.Stop()
	t.idleTimer = nil
	err := t.err
	t.mu.Unlock()
	t.Client.Conn.Close()
	t.Server.Conn.Close()
	t.Done(err)
}

// firstError returns the tunnel's error so far. A copier checks it at EOF: the kernel reports a reset only once, so
// after a write has failed with it, a read of that socket returns a false EOF.
func (t *tunnel) firstError() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.err
}
