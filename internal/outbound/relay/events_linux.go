//go:build !386

package relay

import (
	"bytes"
	"io"
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	// spliceThreshold is the size of a read from which splicing, with its extra system call, beats copying.
	spliceThreshold = 16 << 10
	// maxReadsPerEvent keeps one busy tunnel from starving the others on its poller.
	maxReadsPerEvent = 2
)

// An eventCopier moves a tunnel's bytes whenever one of its sockets has an event. It runs in the poller's goroutine,
// so it never waits for a socket.
type eventCopier struct {
	*tunnel

	running    sync.Mutex // held through handleEvent, since the two sockets may be on different pollers
	directions [2]direction
	finished   bool
}

// A direction is one half of a tunnel. Bytes that were read and not yet written are in backlog, or in pipe.
type direction struct {
	from, to  *sock.Conn
	count     *atomic.Int64
	backlog   []byte
	pipe      *pipe
	useSplice bool // for the next read
	ended     bool
}

// prepareEventCopier returns the function that starts the copier, or nil unless both connections report events.
func (t *tunnel) prepareEventCopier() (start func()) {
	client, _ := t.Client.Conn.(*sock.Conn)
	server, _ := t.Server.Conn.(*sock.Conn)
	if client == nil || server == nil {
		return nil
	}
	c := &eventCopier{tunnel: t, directions: [2]direction{
		{from: client, to: server, count: t.Client.Count, backlog: t.Client.Early},
		{from: server, to: client, count: t.Server.Count, backlog: t.Server.Early},
	}}
	t.Client.Early, t.Server.Early = nil, nil
	t.onEvent = c.handleEvent
	return func() {
		client.OnEvent(&t.onEvent)
		server.OnEvent(&t.onEvent)
		c.handleEvent()
	}
}

// handleEvent copies what it can, and finishes the tunnel once both directions have ended.
func (c *eventCopier) handleEvent() {
	c.running.Lock()
	defer c.running.Unlock()
	if c.finished {
		return
	}
	c.copyBothWays()
	if c.directions[0].ended && c.directions[1].ended {
		c.finished = true
		c.dropBacklog(&c.directions[0])
		c.dropBacklog(&c.directions[1])
		c.finish()
	}
}

func (c *eventCopier) copyBothWays() {
	defer fault.Contain(c.fail)
	c.copyAvailable(&c.directions[0], &c.directions[1])
	c.copyAvailable(&c.directions[1], &c.directions[0])
}

// copyAvailable copies until the source is empty, the destination is full, or the direction has had its share.
func (c *eventCopier) copyAvailable(d, opposite *direction) {
	c.flush(d)
	for reads := 0; d.canRead(); reads++ {
		// One splice is a full share: a second would find only a few bytes, and send them in a small packet.
		hadShare := reads == maxReadsPerEvent || (reads > 0 && d.useSplice)
		if hadShare {
			if err := d.from.Rearm(); err == nil {
				return // the next event continues from here
			}
		}
		err := c.copyOnce(d)
		switch {
		case err == io.EOF:
			c.forwardEOF(d, opposite)
		case err != nil && !sock.WouldBlock(err):
			c.fail(err)
		}
	}
}

// canRead reports whether there may be input, and all earlier input has been written.
func (d *direction) canRead() bool {
	flushed := len(d.backlog) == 0 && d.pipe == nil
	return !d.ended && flushed && d.from.Readable()
}

// copyOnce reads once, and writes as much as the destination takes. It returns the error of the read.
func (c *eventCopier) copyOnce(d *direction) (err error) {
	if d.useSplice {
		d.pipe = c.relay.pipes.get()
	}
	var n int
	if d.pipe != nil {
		n, err = d.pipe.fill(d.from)
	} else {
		buf := buffers.Get().(*[bufferSize]byte)
		defer buffers.Put(buf)
		n, err = d.from.TryRead(buf[:])
		d.backlog = buf[:n]
	}
	d.count.Add(int64(n))

	// A read that found the socket empty says nothing about the size of the next, so it keeps the mode.
	foundEmpty := sock.WouldBlock(err) && !d.from.Readable()
	if !foundEmpty {
		d.useSplice = n >= spliceThreshold
	}
	c.flush(d)
	if len(d.backlog) > 0 {
		d.backlog = bytes.Clone(d.backlog) // buf goes back to the pool
	}
	return err
}

// forwardEOF ends a direction, and passes the half-close on.
func (c *eventCopier) forwardEOF(d, opposite *direction) {
	d.ended = true
	if err := c.firstError(); err != nil {
		c.fail(err)
		return
	}
	if !opposite.ended { // otherwise the socket is about to be closed, which sends the same FIN
		d.to.CloseWrite()
	}
}

// flush writes as much of the backlog as the destination takes. A failed write ends only this direction: the peer that
// stopped reading may have sent an explanation, which the other direction still has to deliver.
func (c *eventCopier) flush(d *direction) {
	err := d.writeBacklog()
	if sock.WouldBlock(err) {
		return
	}
	c.dropBacklog(d)
	if err != nil {
		d.ended = true
		c.recordError(err)
	}
}

func (d *direction) writeBacklog() error {
	for d.pipe != nil && d.pipe.buffered > 0 {
		if err := d.pipe.drain(d.to); err != nil {
			return err
		}
	}
	for len(d.backlog) > 0 {
		n, err := d.to.TryWrite(d.backlog)
		d.backlog = d.backlog[n:]
		if err != nil {
			return err
		}
	}
	return nil
}

func (c *eventCopier) dropBacklog(d *direction) {
	if d.pipe != nil {
		c.relay.pipes.put(d.pipe)
	}
	d.backlog, d.pipe = nil, nil
}

// fail resets both connections, and ends both directions.
func (c *eventCopier) fail(err error) {
	c.reset(err)
	c.directions[0].ended = true
	c.directions[1].ended = true
}
