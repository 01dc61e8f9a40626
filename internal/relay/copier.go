package relay

import (
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/sock"
)

const (
	smallBuffer = 1 << 10
	largeBuffer = 64 << 10
	idleChecks  = 4 // per idle period
)

var largeBuffers = sync.Pool{New: func() any { return new([largeBuffer]byte) }}

// A copier is a tunnel on two goroutines. The one that ends last closes the connections and reports.
type copier struct {
	Tunnel
	running atomic.Int32

	mu    sync.Mutex
	err   error
	clock *time.Timer // nil once the tunnel has ended
	moved int64       // bytes at the last check
	quiet int         // checks since they last changed
}

func (r *Relay) startCopier(t Tunnel) {
	t.Client.Conn.SetDeadline(time.Time{})
	t.Server.Conn.SetDeadline(time.Time{})
	c := &copier{Tunnel: t}
	c.running.Store(2)
	c.mu.Lock()
	c.clock = time.AfterFunc(t.Idle/idleChecks, c.checkIdle)
	c.mu.Unlock()

	r.mu.Lock()
	defer r.mu.Unlock()
	if r.copies[c] = struct{}{}; r.closed {
		c.abort(ErrShutdown)
	}
	go r.runDirection(c, &c.Client, &c.Server)
	go r.runDirection(c, &c.Server, &c.Client)
}

func (r *Relay) runDirection(c *copier, from, to *Side) {
	c.copy(from, to)
	if c.running.Add(-1) > 0 {
		return
	}
	r.mu.Lock()
	delete(r.copies, c)
	r.mu.Unlock()
	c.Client.Conn.Close()
	c.Server.Conn.Close()
	c.mu.Lock()
	c.clock.Stop()
	c.clock = nil
	err := c.err
	c.mu.Unlock()
	c.Done(err)
}

// copy waits with a small buffer, and borrows a large one only while reads keep filling it. A failed write ends this
// direction alone: the side that failed may have said why, and that still has to arrive.
func (c *copier) copy(from, to *Side) {
	defer fault.Contain(c.abort)
	small := make([]byte, smallBuffer)
	var large *[largeBuffer]byte
	data, err := from.Early, error(nil)
	from.Early = nil
	for {
		if len(data) > 0 {
			if _, err := to.Conn.Write(data); err != nil {
				c.note(err)
				return
			}
		}
		if err == io.EOF {
			sock.CloseWrite(to.Conn)
			return
		} else if err != nil {
			c.abort(err)
			return
		}
		buf := small
		if len(data) >= smallBuffer {
			if large == nil {
				large = largeBuffers.Get().(*[largeBuffer]byte)
			}
			buf = large[:]
		} else if large != nil {
			largeBuffers.Put(large)
			large = nil
		}
		var n int
		n, err = from.Conn.Read(buf)
		from.Count.Add(int64(n))
		data = buf[:n]
	}
}

func (c *copier) checkIdle() {
	c.mu.Lock()
	if moved := c.Client.Count.Load() + c.Server.Count.Load(); moved != c.moved {
		c.moved, c.quiet = moved, 0
	} else {
		c.quiet++
	}
	idle := c.quiet >= idleChecks
	if c.clock != nil && !idle {
		c.clock.Reset(c.Idle / idleChecks)
	}
	c.mu.Unlock()
	if idle {
		c.abort(ErrIdle)
	}
}

func (c *copier) note(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = err
	}
}

// abort resets both connections, so that neither peer takes a broken stream for a finished one.
func (c *copier) abort(err error) {
	c.note(err)
	sock.Reset(c.Client.Conn)
	sock.Reset(c.Server.Conn)
}
