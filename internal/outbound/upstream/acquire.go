package upstream

import (
	"context"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
)

const (
	// leaderPatience is how long a request waits for another's dial, whose time-out would come on top of its own.
	leaderPatience = 3 * time.Second
	// pingPatience is how long a connection that is in doubt has to show that it lives.
	pingPatience = time.Second
)

// A lease is a connection with room reserved for one request. Pool.release ends it.
type lease struct {
	conn    *conn
	route   dial.Route // as the request sees it
	reused  bool
	doubted bool
	idleFor time.Duration // zero unless the connection was idle
	way     *wayMaker     // if the connection is new. Stop it once the origin has answered
}

// acquire returns a pooled connection that suits the request, or else a new one.
func (p *Pool) acquire(ctx context.Context, req *Request) (lease, error) {
	k := p.keyOf(req)
	if pooled, ok := p.takeLive(ctx, k, req); ok {
		return pooled, nil
	}
	dialing, leads := p.joinDial(k, req)
	switch {
	case leads:
		defer p.endDial(k)
	case dialing != nil:
		select {
		case <-dialing:
		case <-time.After(leaderPatience):
		case <-ctx.Done():
			return lease{}, context.Cause(ctx)
		}
	default:
		return p.dial(ctx, k, req)
	}
	if pooled, ok := p.takeLive(ctx, k, req); ok { // from the dial that has just ended
		return pooled, nil
	}
	return p.dial(ctx, k, req)
}

// giveBack ends a lease on which nothing has been sent.
func (p *Pool) giveBack(unused lease, req *Request) {
	unused.way.stop()
	unused.conn.Unreserve(req.needs.credit)
	p.release(unused.conn)
}

// takeLive is take, past the connections that turn out to have ended.
func (p *Pool) takeLive(ctx context.Context, k key, req *Request) (lease, bool) {
	for ctx.Err() == nil {
		pooled, ok := p.take(k, req)
		if !ok {
			break
		}
		if pooled.conn.alive() && p.confirm(ctx, pooled, req) {
			return pooled, true
		}
		pooled.conn.Unreserve(req.needs.credit)
		pooled.conn.refused.Store(true)
		p.release(pooled.conn)
	}
	return lease{}, false
}

// take reserves a pooled connection that suits the request, and that policy and DNS still allow for it.
func (p *Pool) take(k key, req *Request) (lease, bool) {
	now := time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	g := p.groups[k]
	if g == nil {
		return lease{}, false
	}
	for _, c := range slices.Backward(g.conns) {
		req.needs.alone = req.needs.alone || c.mayHangUpOn(req)
		if !c.suits(req, now) {
			continue
		}
		route, permitted := p.dialer.Permits(&req.Dial, c.Route)
		if !permitted || !c.Reserve(req.needs.credit) {
			continue
		}
		c.doubted = c.inDoubt(req, now)
		pooled := lease{conn: c, route: route, reused: true, doubted: c.doubted}
		if c.inFlight == 0 {
			pooled.idleFor = max(now.Sub(c.idleSince), 1)
			p.idle--
		}
		c.addRequest(req)
		c.shared.Store(true)
		return pooled, true
	}
	return lease{}, false
}

// addRequest counts a request that has reserved room. The pool's mutex is held.
func (c *conn) addRequest(req *Request) {
	c.inFlight++
	c.used = c.used || !req.needs.warming
	if req.needs.alone {
		c.tenant = req.Client
	}
}

// confirm pings an HTTP/2 connection that is in doubt, before it gets a request that could not be repeated.
func (p *Pool) confirm(ctx context.Context, pooled lease, req *Request) bool {
	http2, isHTTP2 := pooled.conn.transport.(http2Conn)
	if !isHTTP2 || !pooled.doubted || req.needs.repeatable || req.needs.grpc {
		return true
	}
	ctx, cancel := context.WithTimeout(ctx, pingPatience)
	defer cancel()
	if err := http2.Ping(ctx); err != nil {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	pooled.conn.doubted = false
	return true
}

// joinDial lets the requests that one new connection might serve share a dial. The first leads it, and must call endDial.
// The others get a channel to wait on. A request that would not share gets neither.
func (p *Pool) joinDial(k key, req *Request) (dialing <-chan struct{}, leads bool) {
	needs := req.needs
	wouldShare := !needs.fresh && !needs.login && (!needs.alone || needs.grpc)
	mayMultiplex := req.H2C || req.Secure && !needs.http1
	if !mayMultiplex || !wouldShare {
		return nil, false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	g := p.groups[k]
	if g == nil {
		g = new(group)
		p.groups[k] = g
	}
	knownHTTP1 := len(g.conns) > 0 && !g.conns[0].multiplexed()
	switch {
	case knownHTTP1:
		return nil, false
	case g.dialing != nil:
		return g.dialing, false
	}
	g.dialing = make(chan struct{})
	return nil, true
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

// dial opens a connection, and adds it to the pool.
func (p *Pool) dial(ctx context.Context, k key, req *Request) (lease, error) {
	way := p.makeWay(k, req)
	opened, err := p.dialer.Dial(ctx, &req.Dial)
	if err != nil {
		way.stop()
		return lease{}, err
	}
	if req.H2C {
		opened.Protocol = "h2"
	}
	c := &conn{transport: newTransport(opened, k), Route: opened.Route, opened: opened, pool: p, key: k}
	if !c.Reserve(req.needs.credit) { // the origin has granted little so far, so the body waits for more
		req.needs.credit, req.needs.alone = 0, true
		c.Reserve(0)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	c.addRequest(req)
	c.listed = !p.closed && (k.owner == nil || p.adoptLogin(c))
	if c.listed {
		if p.groups[k] == nil {
			p.groups[k] = new(group)
		}
		p.groups[k].conns = append(p.groups[k].conns, c)
		p.scheduleSweep()
	}
	return lease{conn: c, route: c.Route, way: way}, nil
}
