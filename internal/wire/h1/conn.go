// Package h1 reads and writes HTTP/1 messages on one connection, for both ends of the proxy.
//
// Fields are parsed by the standard library. The first line and the framing are read here, because http.ReadRequest and
// http.ReadResponse change what a proxy must pass on: they refuse a path such as /100%, invent Cache-Control, delete a
// Connection field before the names in it can be removed, and hold chunks back until the next is whole. A fuzz target
// checks that the two never disagree about where a message ends.
package h1

import (
	"bufio"
	"bytes"
	"errors"
	"math"
	"net"
	"sync"
)

// ErrHeadTooLarge is returned for a head or a trailer over the limit.
var ErrHeadTooLarge = errors.New("the head is too large")

// A Conn is a connection with its buffers. One goroutine may read while another writes.
type Conn struct {
	*bufio.Reader
	out     *bufio.Writer
	source  source
	maxHead int
}

// source is the connection, with a budget that is finite while a head is read.
type source struct {
	net.Conn
	budget int
	err    error // of the last read
}

func (s *source) Read(p []byte) (int, error) {
	n, err := 0, ErrHeadTooLarge
	if s.budget > 0 {
		n, err = s.Conn.Read(p[:min(len(p), s.budget)])
	}
	s.err = err
	if s.budget != math.MaxInt {
		s.budget -= n
	}
	return n, err
}

var conns = sync.Pool{New: func() any { return &Conn{Reader: bufio.NewReader(nil), out: bufio.NewWriter(nil)} }}

// NewConn wraps a connection. maxHead bounds each head and trailer that is read.
func NewConn(conn net.Conn, maxHead int) *Conn {
	c := conns.Get().(*Conn)
	c.source, c.maxHead = source{Conn: conn, budget: math.MaxInt}, maxHead
	c.Reset(&c.source)
	c.out.Reset(conn)
	return c
}

// Release gives the buffers back, and returns the input that was read ahead. Nothing may use c afterwards, so it must
// not be called while another goroutine may still hold one of its bodies.
func (c *Conn) Release() []byte {
	unread := c.TakeBuffered()
	c.source.Conn = nil
	c.out.Reset(nil)
	conns.Put(c)
	return unread
}

// TakeBuffered consumes and returns the input that was read ahead.
func (c *Conn) TakeBuffered() []byte {
	if c.Buffered() == 0 {
		return nil
	}
	unread, _ := c.Peek(c.Buffered())
	defer c.Discard(len(unread))
	return bytes.Clone(unread)
}

// AwaitMessage waits for the first byte of a message. The empty line that some clients leave after a body is none.
func (c *Conn) AwaitMessage() error {
	for _, stray := range []byte("\r\n") {
		next, err := c.Peek(1)
		if err != nil || next[0] != stray {
			return err
		}
		c.Discard(1)
	}
	_, err := c.Peek(1)
	return err
}

// HeadBuffered reports whether a whole head is known to have arrived.
func (c *Conn) HeadBuffered() bool {
	unread, _ := c.Peek(c.Buffered())
	return bytes.Contains(bytes.TrimLeft(unread, "\r\n"), []byte("\r\n\r\n"))
}

func (c *Conn) limit()   { c.source.budget = c.maxHead - c.Buffered() }
func (c *Conn) unlimit() { c.source.budget = math.MaxInt }
