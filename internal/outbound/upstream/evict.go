package upstream

import (
	"slices"
	"sync"
	"time"
)

// This file closes idle connections to make way for a new one. So the pool does not grow with each request that passes
// them over, and an origin that serves only one or a few connections at a time is free for the new one.

const (
	// evictionInterval is how long a new connection waits for its origin before another idle one is closed.
	evictionInterval = 500 * time.Millisecond

	// maxCleanEvictions is how many connections a second are closed with a FIN to make way for new ones. Each holds its
	// port for a minute after that, so the rest are reset, lest a stream of POSTs use up the ports.
	maxCleanEvictions = 200
)

// A wayMaker closes one idle connection after the other, while a new one has not been answered.
type wayMaker struct {
	pool *Pool
	keys []key // of the groups to take them from

	mu    sync.Mutex
	timer *time.Timer // nil once stopped
}

// makeWay closes the first at once.
func (p *Pool) makeWay(k key, req *Request) *wayMaker {
	w := &wayMaker{pool: p, keys: []key{k}}
	if k.owner != nil || k.http1 { // the origin's usual connections are in another group
		usual := &Request{Dial: req.Dial, Secure: req.Secure}
		w.keys = append(w.keys, p.keyOf(usual))
	}
	w.evictOne()
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer = time.AfterFunc(evictionInterval, w.tick)
	return w
}

func (w *wayMaker) tick() {
	w.evictOne()
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.timer != nil {
		w.timer.Reset(evictionInterval)
	}
}

// stop may be called once, also on nil.
func (w *wayMaker) stop() {
	if w == nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timer.Stop()
	w.timer = nil
}

func (w *wayMaker) evictOne() {
	for _, k := range w.keys {
		c, clean := w.pool.takeOldestIdle(k)
		if c == nil {
			continue
		}
		if http1, ok := c.transport.(*http1Conn); ok && !clean && http1.delivered() {
			http1.abort()
		}
		c.Close()
		return
	}
}

func (p *Pool) takeOldestIdle(k key) (c *conn, closeCleanly bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	g := p.groups[k]
	if g == nil {
		return nil, false
	}
	i := slices.IndexFunc(g.conns, func(c *conn) bool { return c.inFlight == 0 && !c.inMidLogin() })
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
