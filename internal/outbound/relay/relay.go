// Package relay moves the bytes of tunnels, in both directions, until both have ended.
//
// A tunnel between two of Linux's plain sockets is driven by their events, and costs no goroutine and no buffer while
// it is idle. Every other tunnel runs on two goroutines. The two behave alike, and one set of tests holds them to it.
package relay

import (
	"cmp"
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
	failedIdle = 4 * time.Second
)

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// Errors that end a tunnel.
var (
	ErrIdle     = fault.Idle.Errorf("idle for too long")
	ErrShutdown = fault.Shutdown.Errorf("the proxy is shutting down")
)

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

// A tunnel is what the two ways of moving bytes share: the idle clock, and how a tunnel ends.
type tunnel struct {
	Tunnel
	relay *Relay
	look  func() // if set, makes the mover notice that its connections were closed

	mu    sync.Mutex
	err   error
	clock *time.Timer // nil once the tunnel has ended
	moved int64       // bytes at the last check
	quiet int         // checks since they last changed
}

// Start takes both connections over, and returns at once.
func (r *Relay) Start(joined Tunnel) {
	t := &tunnel{Tunnel: joined, relay: r}
	t.Client.Count.Add(int64(len(t.Client.Early)))
	t.Server.Count.Add(int64(len(t.Server.Early)))
	begin := t.prepareLink()
	if begin == nil {
		begin = t.startCopying
	}
	t.mu.Lock()
	t.clock = time.AfterFunc(t.Idle/idleChecks, t.checkIdle)
	t.mu.Unlock()
	if !r.add(t) {
		t.abort(ErrShutdown)
	}
	begin()
}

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
		t.abort(ErrShutdown)
	}
}

func (t *tunnel) checkIdle() {
	t.mu.Lock()
	if moved := t.Client.Count.Load() + t.Server.Count.Load(); moved != t.moved {
		t.moved, t.quiet = moved, 0
	} else {
		t.quiet++
	}
	idle := t.quiet >= idleChecks
	if t.clock != nil && !idle {
		t.clock.Reset(t.Idle / idleChecks)
	}
	t.mu.Unlock()
	if idle {
		t.abort(ErrIdle)
	}
}

// note keeps the first error. What the failed side had sent may still be passed on, but not waited for: a peer that
// writes and does not read would never learn of the failure.
func (t *tunnel) note(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err == nil && t.clock != nil && t.Idle > failedIdle {
		t.Idle = failedIdle
		t.clock.Reset(t.Idle / idleChecks)
	}
	t.err = cmp.Or(t.err, err)
}

// reset resets both connections, so that neither peer takes a broken stream for a finished one.
func (t *tunnel) reset(err error) {
	t.note(err)
	sock.Reset(t.Client.Conn)
	sock.Reset(t.Server.Conn)
}

// abort is reset for those other than the mover.
func (t *tunnel) abort(err error) {
	if t.reset(err); t.look != nil {
		t.look()
	}
}

// finish is called once, by the mover, when both directions have ended.
func (t *tunnel) finish() {
	t.relay.mu.Lock()
	delete(t.relay.tunnels, t)
	t.relay.mu.Unlock()
	t.mu.Lock()
	t.clock.Stop()
	t.clock = nil
	err := t.err
	t.mu.Unlock()
	t.Client.Conn.Close()
	t.Server.Conn.Close()
	t.Done(err)
}

// failure returns the error so far. The kernel reports a reset only once, so after a failed write to a side, what looks
// like the clean end of its input is none.
func (t *tunnel) failure() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.err
}
