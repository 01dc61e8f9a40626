package upstream

import (
	"slices"
	"time"
)

const (
	maxIdle          = 1024
	maxIdlePerOrigin = 128

	// maxCleanEvictions is how many connections a second are closed with a FIN to make way for new ones. Each holds its
	// port for a minute after that, so the rest are reset, lest a stream of POSTs use up the ports.
	maxCleanEvictions = 200
)

// release ends a request's use of c. A connection that can take no more closes when its last request has ended.
func (p *Pool) release(c *conn) {
	reusable := c.Usable() && !c.refused.Load()
	p.mu.Lock()
	c.inFlight--
	switch {
	case !c.listed:
	case !reusable, c.inFlight == 0 && p.tooManyIdle(c.key):
		p.unlist(c)
	case c.inFlight == 0:
		c.idleSince, c.tenant = time.Now(), nil
		p.idle++
	}
	finished := !c.listed && c.inFlight == 0
	p.mu.Unlock()
	if finished {
		c.Close()
	}
}

// tooManyIdle spares logins, which have a limit of their own.
func (p *Pool) tooManyIdle(k key) bool {
	return k.owner == nil && (p.idle >= maxIdle || p.groups[k].idle() > maxIdlePerOrigin)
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

// unlist takes a connection out of its group. The mutex is held.
func (p *Pool) unlist(c *conn) {
	c.listed = false
	if c.key.owner != nil {
		p.dropLogin(c)
	}
	g := p.groups[c.key]
	g.conns = slices.DeleteFunc(g.conns, func(other *conn) bool { return other == c })
	if len(g.conns) == 0 && g.dialing == nil {
		delete(p.groups, c.key)
	}
}

// evictIdle closes an idle connection that a request has passed over, before it dials. So the pool does not grow with
// each such request, and an origin that serves one connection at a time is free for the new one.
func (p *Pool) evictIdle(k key, req *Request) {
	if k.owner != nil || k.http1 { // the origin's usual connections are in another group
		usual := &Request{Dial: req.Dial, Secure: req.Secure}
		k = p.keyOf(usual)
	}
	c, clean := p.takeOldestIdle(k)
	if c == nil {
		return
	}
	if http1, ok := c.transport.(*http1Conn); ok && !clean && http1.delivered() {
		http1.abort()
	}
	c.Close()
}

func (p *Pool) takeOldestIdle(k key) (c *conn, closeCleanly bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	g := p.groups[k]
	if g == nil {
		return nil, false
	}
	i := slices.IndexFunc(g.conns, func(c *conn) bool { return c.inFlight == 0 })
	// A single multiplexed connection is worth keeping, and its origin serves many.
	if i < 0 || len(g.conns) == 1 && g.conns[0].multiplexed() {
		return nil, false
	}
	c = g.conns[i]
	p.unlist(c)
	p.idle--
	return c, p.evictions.count(time.Now()) <= maxCleanEvictions
}

// An evictionRate counts the evictions of the current second.
type evictionRate struct {
	second int64
	n      int
}

func (r *evictionRate) count(now time.Time) int {
	if now.Unix() != r.second {
		*r = evictionRate{second: now.Unix()}
	}
	r.n++
	return r.n
}

func (p *Pool) sweep(idle time.Duration) {
	stale := func(c *conn) bool {
		if c.inFlight > 0 {
			return false
		}
		idledOut := c.key.owner == nil && time.Since(c.idleSince) >= idle
		return idledOut || c.expired(time.Now()) || !c.alive()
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
			if chosen(c) && p.retireLocked(c) {
				unused = append(unused, c)
			}
		}
	}
	p.mu.Unlock()
	for _, c := range unused {
		c.Close()
	}
}

// retireConn is retire for one connection.
func (p *Pool) retireConn(c *conn) {
	p.mu.Lock()
	unused := c.listed && p.retireLocked(c)
	p.mu.Unlock()
	if unused {
		c.Close()
	}
}

func (p *Pool) retireLocked(c *conn) (unused bool) {
	p.unlist(c)
	if c.inFlight == 0 {
		p.idle--
	}
	return c.inFlight == 0
}
