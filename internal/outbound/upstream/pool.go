package upstream

import (
	"context"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Pool keeps connections per origin. While it has any, a timer closes those that have idled.
type Pool struct {
	dialer       *dial.Dialer
	idleTimeout  time.Duration
	altSvc       *lru.Cache[svcbresolve.Origin, advertisement]
	http1Until   *lru.Cache[svcbresolve.Origin, time.Time]
	replayBudget *semaphore.Weighted
	seed         maphash.Seed
	loginCount   atomic.Int64 // the sum of logins

	mu        sync.Mutex
	groups    map[key]*group
	idle      int
	logins    map[context.Context]int // how many connections each client owns
	evictions evictionRate
	sweeper   *time.Timer // nil while there is nothing to sweep
	closed    bool
}

// A key says which connections can stand in for each other. It holds the records, so when they change, new requests
// find no connection, and the old ones idle out.
type key struct {
	origin   svcbresolve.Origin
	absolute bool
	secure   bool
	parent   *parent.Proxy
	forward  bool // to the parent itself, and not through a tunnel of its
	records  uint64
	http1    bool
	h2c      bool
	grpc     bool            // whose servers hang up on a client that pings
	owner    context.Context // of the one client that may use them, if any
}

// A group is the connections of one key, the oldest first.
type group struct {
	conns   []*conn
	dialing chan struct{} // closed when a dial ends whose connection may serve everyone
}

// A conn is an open connection.
type conn struct {
	transport
	dial.Route
	opened  *dial.Conn // only to be looked at
	pool    *Pool
	key     key
	shared  atomic.Bool // more than the request that dialled it has taken it
	refused atomic.Bool // it gets no further request, as when the origin has turned one away

	// The pool's mutex guards the rest.
	listed    bool // in its group, and so open to new requests
	inFlight  int
	used      bool // it has carried a request
	idleSince time.Time
	doubted   bool            // it was in doubt when it last stopped being idle
	tenant    context.Context // the client that has it to itself until it is idle again, if any
	disown    func() bool     // set if it has an owner
}

func (c *conn) multiplexed() bool { return c.Protocol == "h2" || c.Protocol == "h3" }

// alive looks for signs that a connection has ended. For HTTP/1 nothing else may be reading it.
func (c *conn) alive() bool {
	if http1, ok := c.transport.(*http1Conn); ok {
		return http1.quiet()
	}
	return c.Usable()
}

// NewPool returns a Pool that closes connections after they have been idle for the given time. Close it when done.
func NewPool(dialer *dial.Dialer, idle time.Duration) *Pool {
	return &Pool{
		dialer:       dialer,
		idleTimeout:  idle,
		altSvc:       lru.New[svcbresolve.Origin, advertisement](altSvcBytes),
		http1Until:   lru.New[svcbresolve.Origin, time.Time](maxHTTP1OnlyKept),
		replayBudget: semaphore.NewWeighted(replayBudget),
		seed:         maphash.MakeSeed(),
		groups:       map[key]*group{},
		logins:       map[context.Context]int{},
	}
}

// Warm makes sure that there is a connection to req's origin. req has no message.
func (p *Pool) Warm(ctx context.Context, req *Request) (Warmed, error) {
	p.prepare(ctx, req)
	req.needs.repeatable, req.needs.warming = true, true
	lease, err := p.acquireByAnyWay(ctx, req)
	if err != nil {
		return Warmed{}, err
	}
	lease.way.stop()
	lease.conn.Unreserve(0)
	p.release(lease.conn)
	warmed := Warmed{HTTP1: !lease.conn.multiplexed()}
	if !lease.reused {
		warmed.conn = lease.conn
	}
	return warmed, nil
}

// Warmed is what Warm has found.
type Warmed struct {
	HTTP1 bool  // the origin has chosen HTTP/1.1
	conn  *conn // if one had to be opened
}

// Discard closes the connection unless a request has taken it, so that it does not hold up an origin that serves one at a time.
func (w Warmed) Discard() {
	c := w.conn
	if c == nil {
		return
	}
	c.pool.mu.Lock()
	unused := c.listed && !c.used && c.pool.retireLocked(c)
	c.pool.mu.Unlock()
	if unused {
		c.Close()
	}
}

func (p *Pool) keyOf(req *Request) key {
	if req.needs.login {
		return loginKey(req)
	}
	k := key{
		origin:   req.origin(),
		absolute: req.Absolute,
		secure:   req.Secure,
		parent:   req.Dial.Parent,
		forward:  req.Dial.Forward,
		http1:    req.needs.http1,
		h2c:      req.H2C,
		grpc:     req.needs.grpc,
	}
	for _, endpoints := range [...][]svcbresolve.Endpoint{req.Dial.Alternatives, req.Dial.Plan.Endpoints} {
		for i := range endpoints {
			if endpoints[i].Kind != svcbresolve.KindOrigin {
				k.records += p.hash(&endpoints[i]) // a sum, since their order is shuffled
			}
		}
	}
	return k
}

func (p *Pool) hash(e *svcbresolve.Endpoint) uint64 {
	var h maphash.Hash
	h.SetSeed(p.seed)
	maphash.WriteComparable(&h, [2]uint16{e.Priority, e.Port})
	h.WriteString(e.Target)
	h.Write(e.ECH)
	for _, id := range e.ALPN {
		h.WriteString(id)
	}
	return h.Sum64()
}

// CloseIdle gives back the descriptors of idle connections.
func (p *Pool) CloseIdle() { p.retire(func(c *conn) bool { return c.inFlight == 0 }) }

// RetireAll closes the idle connections, and each of the others when its requests have ended.
func (p *Pool) RetireAll() { p.retire(func(*conn) bool { return true }) }

// Flush forgets what origins have said of themselves, and stops using the open connections.
func (p *Pool) Flush() {
	p.altSvc.Clear()
	p.http1Until.Clear()
	p.RetireAll()
}

// Close closes each connection as soon as no request holds it.
func (p *Pool) Close() {
	p.mu.Lock()
	p.closed = true
	if p.sweeper != nil {
		p.sweeper.Stop()
	}
	p.mu.Unlock()
	p.Flush()
}
