// Package relay moves the bytes of tunnels, in both directions, until both have ended.
//
// A tunnel between two plain sockets on Linux runs in an event loop, where it costs no goroutine and no buffer while
// it is idle. Every other tunnel runs on two goroutines. The two behave alike, and one set of tests holds them to it.
package relay

import (
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// Errors that end a tunnel.
var (
	ErrIdle     = fault.Idle.Errorf("idle for too long")
	ErrShutdown = fault.Shutdown.Errorf("the proxy is shutting down")
)

// A Tunnel is two connections to be joined.
type Tunnel struct {
	Client, Server Side
	// Idle ends the tunnel when no byte has moved either way for that long.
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

// A Relay runs tunnels.
type Relay struct {
	loops loops

	mu     sync.Mutex
	copies map[*copier]struct{}
	closed bool
}

// New returns a Relay. Close it when done.
func New() *Relay {
	return &Relay{loops: startLoops(), copies: map[*copier]struct{}{}}
}

// Start takes both connections over, and returns at once.
func (r *Relay) Start(t Tunnel) {
	t.Client.Count.Add(int64(len(t.Client.Early)))
	t.Server.Count.Add(int64(len(t.Server.Early)))
	if !r.loops.adopt(t) {
		r.startCopier(t)
	}
}

// Close ends every tunnel, and any that is started later.
func (r *Relay) Close() {
	r.loops.close()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	for c := range r.copies {
		c.abort(ErrShutdown)
	}
}
