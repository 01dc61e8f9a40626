package upstream

import (
	"context"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxIdle          = 1024
	maxIdlePerOrigin = 128
	maxHead          = 256 << 10 // of a response
	// leaderPatience is how long a request waits for another's dial, whose time-out would come on top of its own.
	leaderPatience = 3 * time.Second
)

// A Pool keeps connections per origin. It owns one goroutine, which closes those that have idled.
type Pool struct {
	dialer   *dial.Dialer
	resolver *svcbresolve.Resolver
	altSvc   *lru.Cache[svcbresolve.Origin, advertisement]
	seed     maphash.Seed
	stop     chan struct{}

	mu     sync.Mutex
	groups map[key]*group
	idle   int
	closed bool
}

// A key says which connections can stand in for each other. It holds the records, so when they change, new requests
// find no connection, and the old ones idle out.
type key struct {
	origin  svcbresolve.Origin
	secure  bool
	parent  *parent.Proxy
	records uint64
	owner   context.Context // of the one client that may use them, if any
	grpc    bool            // whose servers hang up on a client that pings
}

type group struct {
	conns   []*conn
	dialing chan struct{} // closed when a dial ends whose connection may serve everyone
}

// A conn is an open connection. The pool's mutex guards its counts.
type conn struct {
	transport
	*dial.Conn
	pool   *Pool
	key    key
	disown func() bool // set if it has an owner

	inFlight  int
	idleSince time.Time
	listed    bool // in its group, and so open to new requests
}

func (c *conn) Close() {
	if c.disown != nil {
		c.disown()
	}
	c.Conn.Close()
}

func (c *conn) multiplexed() bool { return c.Protocol == "h2" || c.Protocol == "h3" }

// NewPool returns a Pool that closes connections after they have been idle for the given time. Close it when done.
func NewPool(dialer *dial.Dialer, resolver *svcbresolve.Resolver, idle time.Duration) *Pool {
	p := &Pool{
		dialer:   dialer,
		resolver: resolver,
		altSvc:   lru.New[svcbresolve.Origin, advertisement](altSvcBytes),
		seed:     maphash.MakeSeed(),
		stop:     make(chan struct{}),
		groups:   map[key]*group{},
	}
	go p.sweep(idle)
	return p
}

// Warm makes sure that there is a connection on which req could be sent.
func (p *Pool) Warm(ctx context.Context, req *Request) error {
	p.prepare(ctx, req)
	c, _, _, err := p.acquire(ctx, req)
	if err != nil {
		return err
	}
	if h2, ok := c.transport.(http2Conn); ok {
		h2.Release()
	}
	p.release(c, true)
	return nil
}

func (p *Pool) keyOf(req *Request) key {
	k := key{origin: req.origin(), secure: req.Secure, parent: req.Dial.Parent, grpc: req.Secure && isGRPC(req.Header)}
	if logsConnectionIn(req.Header) {
		k.owner = req.Client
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

// acquire returns a connection with room reserved for req, and its route as req sees it.
func (p *Pool) acquire(ctx context.Context, req *Request) (c *conn, route dial.Route, reused bool, err error) {
	k := p.keyOf(req)
	for waited := false; !req.Switch && !req.needsNew; {
		var dialing chan struct{}
		var leader bool
		c, route, dialing, leader = p.take(k, req, waited)
		if c != nil {
			if c.alive() {
				return c, route, true, nil
			}
			p.release(c, false)
			continue
		}
		if leader {
			defer p.endDial(k)
		}
		if leader || dialing == nil {
			break
		}
		select {
		case <-dialing:
		case <-time.After(leaderPatience):
		case <-ctx.Done():
			return nil, route, false, context.Cause(ctx)
		}
		waited = true
	}
	if c, err = p.dial(ctx, k, req); err != nil {
		return nil, route, false, err
	}
	return c, c.Route, false, nil
}

// take reserves a pooled connection that policy and DNS still allow for this request. If there is none, and one new
// connection might serve all who wait, it names one of them the leader, and the others get its dial to wait for.
func (p *Pool) take(k key, req *Request, waited bool) (c *conn, route dial.Route, dialing chan struct{}, leader bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	g := p.groups[k]
	if g == nil {
		g = new(group)
	}
	for _, c := range slices.Backward(g.conns) {
		if !c.multiplexed() && c.inFlight > 0 {
			continue
		}
		route, permitted := p.dialer.Permits(&req.Dial, c.Route)
		if !permitted || !c.reserve(c.inFlight) {
			continue
		}
		if c.inFlight == 0 {
			p.idle--
		}
		c.inFlight++
		return c, route, nil, false
	}
	knownHTTP1 := len(g.conns) > 0 && !g.conns[0].multiplexed()
	mayMultiplex := req.Secure && !knownHTTP1
	if waited || !mayMultiplex {
		return nil, route, nil, false
	}
	leader = g.dialing == nil
	if leader {
		g.dialing = make(chan struct{})
		p.groups[k] = g
	}
	return nil, route, g.dialing, leader
}

func (p *Pool) endDial(k key) {
	p.mu.Lock()
	defer p.mu.Unlock()
	g := p.groups[k]
	close(g.dialing)
	g.dialing = nil
	if len(g.conns) == 0 {
		delete(p.groups, k)
	}
}

func (p *Pool) dial(ctx context.Context, k key, req *Request) (*conn, error) {
	opened, err := p.dialer.Dial(ctx, &req.Dial)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: opened, pool: p, key: k, inFlight: 1}
	switch opened.Protocol {
	case "h3":
		c.transport = newHTTP3(opened.QUIC)
	case "h2":
		if c.transport, err = newHTTP2(ctx, opened.Stream, !k.grpc); err != nil {
			opened.Close()
			return nil, err
		}
	default:
		c.transport = newHTTP1(opened.Stream)
	}
	c.reserve(0) // if even that fails, so will the request
	p.mu.Lock()
	defer p.mu.Unlock()
	if k.owner != nil {
		c.disown = context.AfterFunc(k.owner, func() { p.retire(func(other *conn) bool { return other == c }) })
	}
	c.listed = !req.Switch && !p.closed
	if c.listed {
		if p.groups[k] == nil {
			p.groups[k] = new(group)
		}
		p.groups[k].conns = append(p.groups[k].conns, c)
	}
	return c, nil
}

// release ends a request's use of c. A connection that is not reusable closes when its last request has ended.
func (p *Pool) release(c *conn, reusable bool) {
	p.mu.Lock()
	c.inFlight--
	switch {
	case !c.listed:
	case !reusable, c.inFlight == 0 && p.tooManyIdle(c.key):
		p.unlist(c)
	case c.inFlight == 0:
		c.idleSince = time.Now()
		p.idle++
	}
	finished := !c.listed && c.inFlight == 0
	p.mu.Unlock()
	if finished {
		c.Close()
	}
}

func (p *Pool) tooManyIdle(k key) bool {
	return p.idle >= maxIdle || p.groups[k].idle() > maxIdlePerOrigin
}

// idle returns how many connections are idle, or zero if they are too few to matter.
func (g *group) idle() (n int) {
	if len(g.conns) > maxIdlePerOrigin {
		for _, c := range g.conns {
			if c.inFlight == 0 {
				n++
			}
		}
	}
	return n
}

func (p *Pool) unlist(c *conn) {
	c.listed = false
	g := p.groups[c.key]
	g.conns = slices.DeleteFunc(g.conns, func(other *conn) bool { return other == c })
	if len(g.conns) == 0 && g.dialing == nil {
		delete(p.groups, c.key)
	}
}

func (p *Pool) sweep(idle time.Duration) {
	stale := func(c *conn) bool {
		return c.inFlight == 0 && (time.Since(c.idleSince) >= idle || !c.alive())
	}
	ticker := time.NewTicker(max(idle/4, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			p.retire(stale)
		case <-p.stop:
			return
		}
	}
}

// retire takes the chosen connections out of use, and closes those that no request holds.
func (p *Pool) retire(chosen func(*conn) bool) {
	var unused []*conn
	p.mu.Lock()
	for _, g := range p.groups {
		for _, c := range slices.Clone(g.conns) {
			if !chosen(c) {
				continue
			}
			p.unlist(c)
			if c.inFlight == 0 {
				unused = append(unused, c)
			}
		}
	}
	p.idle -= len(unused)
	p.mu.Unlock()
	for _, c := range unused {
		c.Close()
	}
}

// CloseIdle gives back the descriptors of idle connections.
func (p *Pool) CloseIdle() { p.retire(func(c *conn) bool { return c.inFlight == 0 }) }

// Flush forgets what origins advertised, and stops using the open connections.
func (p *Pool) Flush() {
	p.altSvc.Clear()
	p.retire(func(*conn) bool { return true })
}

// Close closes each connection as soon as no request holds it.
func (p *Pool) Close() {
	p.mu.Lock()
	if !p.closed {
		p.closed = true
		close(p.stop)
	}
	p.mu.Unlock()
	p.Flush()
}
