//go:build !386

package relay

import (
	"bytes"
	"io"
	"sync"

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
}

// A direction is one half of a tunnel. Bytes that were read and not yet written are in backlog, or in pipe.
type direction struct {
	from, to  *sock.Conn
	source    *side
	backlog   []byte
	pipe      *pipe
	useSplice bool // for the next read
	ended     bool
	failed    bool // from's error has been reported
}

// prepareEventCopier sets t.onEvent, if both connections report events.
func (t *tunnel) prepareEventCopier(fromClient, fromServer []byte) {
	client, _ := t.client.conn.(*sock.Conn)
	server, _ := t.server.conn.(*sock.Conn)
	if client == nil || server == nil {
		return
	}
	c := &eventCopier{tunnel: t, directions: [2]direction{
		{from: client, to: server, source: &t.client, backlog: fromClient},
		{from: server, to: client, source: &t.server, backlog: fromServer},
	}}
	t.onEvent = c.handleEvent
}

func (t *tunnel) startEventCopier() {
	t.client.conn.(*sock.Conn).OnEvent(&t.onEvent)
	t.server.conn.(*sock.Conn).OnEvent(&t.onEvent)
	t.onEvent()
}

// handleEvent copies what it can in both directions.
func (c *eventCopier) handleEvent() {
	c.running.Lock()
	defer c.running.Unlock()
	defer fault.Contain(c.giveUp)
	up, down := &c.directions[0], &c.directions[1]
	c.copyAvailable(up, down)
	c.copyAvailable(down, up)
	c.checkSource(up)
	c.checkSource(down)
}

// checkSource reports a reset that no read would meet, because the direction has a backlog or has ended.
func (c *eventCopier) checkSource(d *direction) {
	if d.failed || !d.from.Failed() {
		return
	}
	if err := d.from.Err(); err != nil {
		d.failed = true
		c.noteFailure(d.source, err, 0)
	}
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
			c.noteFailure(d.source, err, 0)
			c.end(d)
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
		n, err = d.pipe.fill(d.from) // unseen, so an alert here is missed
	} else {
		buf := buffers.Get().(*[bufferSize]byte)
		defer buffers.Put(buf)
		n, err = d.from.TryRead(buf[:])
		d.backlog = buf[:n]
		d.source.noteInput(d.backlog)
	}
	d.source.count.Add(int64(n))

	// A read that found the socket empty says nothing about the size of the next, so it keeps the mode.
	foundEmpty := sock.WouldBlock(err) && !d.from.Readable()
	if !foundEmpty {
		d.useSplice = n >= spliceThreshold && d.source.watch == nil
	}
	c.flush(d)
	if len(d.backlog) > 0 {
		d.backlog = bytes.Clone(d.backlog) // buf goes back to the pool
	}
	return err
}

// forwardEOF passes a half-close on, and ends the direction.
func (c *eventCopier) forwardEOF(d, opposite *direction) {
	c.noteEOF(d.source)
	if !opposite.ended { // otherwise the socket is about to be closed, which sends the same FIN
		d.to.CloseWrite()
	}
	c.end(d)
}

func (c *eventCopier) end(d *direction) {
	d.ended = true
	c.noteCopied(d.source)
}

// flush writes as much of the backlog as the destination takes, or drops it if the destination has failed.
func (c *eventCopier) flush(d *direction) {
	err := d.writeBacklog()
	if sock.WouldBlock(err) {
		return
	}
	if err != nil {
		d.useSplice = false // a pipe that holds dropped bytes cannot be used again
		c.noteFailure(c.opposite(d.source), err, d.backlogSize())
	}
	c.dropBacklog(d)
}

func (d *direction) backlogSize() int {
	if d.pipe != nil {
		return d.pipe.buffered
	}
	return len(d.backlog)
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

// giveUp resets both connections after a panic, and ends both directions.
func (c *eventCopier) giveUp(err error) {
	c.Abort(err)
	for i := range c.directions {
		c.dropBacklog(&c.directions[i])
		c.end(&c.directions[i])
	}
}
