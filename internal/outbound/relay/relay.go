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

// A Prepared is a tunnel that can be aborted already, and has yet to be started.
type Prepared struct {
	tunnel                 *tunnel
	fromClient, fromServer []byte
}

// Prepare takes both connections over. Start must follow.
func (r *Relay) Prepare(joined Tunnel) Prepared {
	client, server := joined.Client, joined.Server
	client.Count.Add(int64(len(client.Early)))
	server.Count.Add(int64(len(server.Early)))
	t := &tunnel{
		relay:  r,
		client: side{party: fault.Client, conn: client.Conn, count: client.Count, watch: client.Watch},
		server: side{party: fault.Server, conn: server.Conn, count: server.Count, watch: server.Watch},
		idle:   joined.Idle,
	}
	t.client.show(client.Early)
	t.server.show(server.Early)
	return Prepared{t, client.Early, server.Early}
}

// Handle returns what can end the tunnel, at any time. If that is before Start, no byte passes.
func (p Prepared) Handle() interface{ Abort(cause error) } { return p.tunnel }

// Start returns while the tunnel goes on. done is called once, after both connections are closed, with an error if something
// was cut short. It must not block.
func (p Prepared) Start(done func(endedBy fault.Party, err error)) {
	t := p.tunnel
	t.done = done
	t.prepareEventCopier(p.fromClient, p.fromServer)
	open := t.relay.add(t)
	if !open {
		t.Abort(fault.ErrShutdown)
	}
	if aborted := t.begin(); aborted {
		t.closeSides()
	}
	if t.onEvent != nil {
		t.startEventCopier()
	} else {
		t.startGoroutineCopier(p.fromClient, p.fromServer)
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
		t.Abort(fault.ErrShutdown)
	}
}
