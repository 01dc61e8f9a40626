// Package h1 reads and writes HTTP/1 messages on one connection, for both ends of the proxy.
//
// It is strict with what is ambiguous, and lenient with what is only sloppy. Whatever was read is written again in one
// plain framing, so the next hop never sees the sloppy form, and a connection on which a response had to be repaired is
// not used again. Fuzz targets check that net/http never disagrees about where a message ends.
package h1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"sync"
)

// Errors that a client is told apart from other malformed requests.
var (
	ErrHeadTooLarge      = errors.New("the head is too large")
	ErrUnsupportedCoding = errors.New("the only Transfer-Encoding that a request may have is chunked")
)

// A Conn is a connection with its buffers. One goroutine may read while another writes.
type Conn struct {
	*bufio.Reader
	out     *bufio.Writer
	maxHead int
	probe   probe
}

var conns = sync.Pool{New: func() any { return &Conn{Reader: bufio.NewReader(nil), out: bufio.NewWriter(nil)} }}

// NewConn wraps a connection. maxHead bounds each head and trailer that is read.
func NewConn(conn net.Conn, maxHead int) *Conn {
	c := conns.Get().(*Conn)
	c.maxHead = maxHead
	c.probe = probe{}
	c.Reset(conn)
	c.out.Reset(conn)
	return c
}

// Release gives the buffers back, and returns the input that was read ahead. Nothing may use c afterwards, so it must
// not be called while another goroutine may still hold one of its bodies.
func (c *Conn) Release() []byte {
	unread := c.TakeBuffered()
	c.Reset(nil)
	c.out.Reset(nil)
	conns.Put(c)
	return unread
}

// TakeBuffered consumes and returns the input that was read ahead.
func (c *Conn) TakeBuffered() []byte {
	if c.Buffered() == 0 {
		return nil
	}
	unread := bytes.Clone(peekBuffered(c.Reader))
	c.Discard(len(unread))
	return unread
}

// AwaitMessage waits for the first byte of a message. The empty lines that some clients leave after a body are none.
func (c *Conn) AwaitMessage() error {
	const maxStray = 64
	for range maxStray {
		next, err := c.Peek(1)
		if err != nil || next[0] != '\r' && next[0] != '\n' {
			return err
		}
		c.Discard(1)
	}
	return nil
}

// MessageBuffered reports whether any of the next message has been read ahead.
func (c *Conn) MessageBuffered() bool {
	return len(bytes.TrimLeft(peekBuffered(c.Reader), "\r\n")) > 0
}

// HeadBuffered reports whether a whole head is known to have arrived.
func (c *Conn) HeadBuffered() bool {
	unread := bytes.TrimLeft(peekBuffered(c.Reader), "\r\n")
	return bytes.Contains(unread, []byte("\r\n\r\n"))
}

// peekBuffered returns the input that has arrived, without consuming it.
func peekBuffered(in *bufio.Reader) []byte {
	unread, _ := in.Peek(in.Buffered())
	return unread
}

// unexpected is for a read in the middle of a message, where the end of the input is no clean end.
func unexpected(err error) error {
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	return err
}
