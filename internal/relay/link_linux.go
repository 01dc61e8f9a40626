package relay

import (
	"bytes"
	"cmp"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/svcbproxy/svcbproxy/internal/sock"
)

// bulkThreshold is the size of a read from which splicing, with its extra system call, beats copying.
const bulkThreshold = 16 << 10

// A link is a tunnel in a loop. The loop's mutex guards it.
type link struct {
	ends      [2]end
	idle      time.Duration
	lastMoved time.Time
	done      func(error) // nil once called
	err       error
	broken    bool
}

// An end is one socket of a link, and the direction that flows from it to its peer.
type end struct {
	link    *link
	peer    *end
	fd      int
	count   *atomic.Int64
	backlog []byte // read, and not yet taken by the peer
	pipe    *pipe  // the same, when splicing
	watched uint32 // the events asked of epoll
	bulk    bool
	ended   bool
}

func (e *end) blocked() bool    { return len(e.backlog) > 0 || e.pipe != nil }
func (e *end) wantsInput() bool { return !e.ended && !e.blocked() }

// pass reads from e once, and writes to its peer what that will take.
func (l *loop) pass(e *end) {
	var n int
	var err error
	if e.bulk {
		e.pipe = l.pipes.get()
	}
	if e.pipe != nil {
		n, err = e.pipe.fill(e.fd)
	} else {
		n, err = sock.Read(e.fd, l.buffer)
		e.backlog = l.buffer[:n]
	}
	e.count.Add(int64(n))
	e.bulk = n >= bulkThreshold
	if l.flush(e); len(e.backlog) > 0 {
		e.backlog = bytes.Clone(e.backlog) // the buffer is the loop's
	}
	switch {
	case n > 0, sock.WouldBlock(err):
	case err != nil:
		e.link.err, e.link.broken = err, true
	default:
		if e.ended = true; !e.peer.ended { // otherwise closing says the same
			sock.Shutdown(e.peer.fd, unix.SHUT_WR)
		}
	}
}

// flush writes e's backlog to its peer. A failed write ends this direction alone: the side that failed may have said
// why, and that still has to arrive.
func (l *loop) flush(e *end) {
	var n int
	var err error
	switch {
	case e.pipe != nil && e.pipe.held > 0:
		n, err = e.pipe.drain(e.peer.fd)
	case len(e.backlog) > 0:
		n, err = sock.Write(e.peer.fd, e.backlog)
		e.backlog = e.backlog[n:]
	}
	if n > 0 {
		e.link.lastMoved = l.now
	}
	failed := err != nil && !sock.WouldBlock(err)
	if failed {
		e.ended, e.link.err = true, cmp.Or(e.link.err, err)
	}
	if failed || len(e.backlog) == 0 && (e.pipe == nil || e.pipe.held == 0) {
		l.dropBacklog(e)
	}
}

func (l *loop) dropBacklog(e *end) {
	if e.pipe != nil {
		l.pipes.put(e.pipe)
	}
	e.backlog, e.pipe = nil, nil
}
