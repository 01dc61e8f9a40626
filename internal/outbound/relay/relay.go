// Package relay moves the bytes of tunnels, in both directions, until both have ended.
//
// There are two copiers. On Linux, a tunnel between two plain TCP sockets is copied from their epoll events, and costs
// no goroutine and no buffer while it is idle. Every other tunnel is copied by two goroutines. A copier only moves bytes
// and reports what it meets. How a tunnel ends is decided in tunnel.go, and what that is called in outcome.go.
package relay

import (
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const bufferSize = 64 << 10

var buffers = sync.Pool{New: func() any { return new([bufferSize]byte) }}

// A Tunnel is two connections to be joined.
type Tunnel struct {
	Client, Server Side
	// Idle ends the tunnel when no byte has moved either way for that long, or at most a quarter longer.
	Idle time.Duration
	// Done is called once, after both connections are closed. err is nil unless something was cut short. It must not block.
	Done func(endedBy fault.Party, err error)
}

// A Side is one connection of a tunnel.
type Side struct {
	Conn  net.Conn
	Early []byte        // already read from Conn, and still to be passed on
	Count *atomic.Int64 // of the bytes read from Conn
	// Watch, if not nil, is shown Early and then each read, until it is done. It must not block, or keep data.
	Watch func(data []byte) (done bool)
}

// A Relay runs tunnels. Its zero value is ready to use.
type Relay struct {
	pipes pipePool

	mu      sync.Mutex
	tunnels map[*tunnel]struct{}
	closed  bool
}

// Start takes both connections over, and returns at once.
func (r *Relay) Start(joined Tunnel) {
	client, server := joined.Client, joined.Server
	client.Count.Add(int64(len(client.Early)))
	server.Count.Add(int64(len(server.Early)))
	t := &tunnel{
		relay:  r,
		client: side{party: fault.Client, conn: client.Conn, count: client.Count, watch: client.Watch},
		server: side{party: fault.Server, conn: server.Conn, count: server.Count, watch: server.Watch},
		idle:   joined.Idle,
		done:   joined.Done,
	}
	t.client.show(client.Early)
	t.server.show(server.Early)
	t.prepareEventCopier(client.Early, server.Early)
	t.startIdleClock()
	open := r.add(t)
	if !open {
		t.abort(fault.ErrShutdown)
	}
	if t.onEvent != nil {
		t.startEventCopier()
	} else {
		t.startGoroutineCopier(client.Early, server.Early)
	}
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

func (r *Relay) remove(t *tunnel) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.tunnels, t)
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
