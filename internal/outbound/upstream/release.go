package upstream

import (
	"slices"
	"time"
)

const (
	maxIdle          = 1024
	maxIdlePerOrigin = 128
)

// release ends a request's use of c. A connection that can take no more closes when its last request has ended.
func (p *Pool) release(c *conn) (kept bool) {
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
	return !finished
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

// scheduleSweep makes sure that a sweep will come. The mutex is held.
func (p *Pool) scheduleSweep() {
	if p.sweeper == nil {
		p.sweeper = time.AfterFunc(max(p.idleTimeout/4, time.Millisecond), p.sweep)
	}
}

func (p *Pool) sweep() {
	p.retire(p.stale)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweeper = nil
	if len(p.groups) > 0 && !p.closed {
		p.scheduleSweep()
	}
}

// stale reports whether a connection is idle and of no more use. The mutex is held.
func (p *Pool) stale(c *conn) bool {
	if c.inFlight > 0 {
		return false
	}
	idledOut := c.key.owner == nil && time.Since(c.idleSince) >= p.idleTimeout
	return idledOut || c.expired(time.Now()) || !c.alive()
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
