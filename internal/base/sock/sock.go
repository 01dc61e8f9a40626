// Package sock opens TCP sockets, and has the few things that the proxy needs from them beyond net.Conn.
package sock

import (
	"net"
	"syscall"
	"time"
)

// Past is a deadline that interrupts a read or a write at once.
var Past = time.Unix(1, 0)

// Raw returns the connection beneath TLS and other wrappers.
func Raw(conn net.Conn) net.Conn {
	for {
		wrapper, ok := conn.(interface{ NetConn() net.Conn })
		if !ok {
			return conn
		}
		conn = wrapper.NetConn()
	}
}

// CloseWrite ends the sending half of a connection, or closes one that does not support half-close.
func CloseWrite(conn net.Conn) error {
	if halfCloser, ok := conn.(interface{ CloseWrite() error }); ok {
		return halfCloser.CloseWrite()
	}
	return conn.Close()
}

// Reset closes a connection so that its peer sees an error, and not a clean end.
func Reset(conn net.Conn) {
	raw := Raw(conn)
	if tcp, ok := raw.(interface{ SetLinger(seconds int) error }); ok {
		tcp.SetLinger(0)
	}
	raw.Close()
}

// WithPrefix returns a connection that reads prefix first. It hides the socket, so only use it off the hot path.
func WithPrefix(conn net.Conn, prefix []byte) net.Conn {
	if len(prefix) == 0 {
		return conn
	}
	return &prefixed{conn, prefix}
}

type prefixed struct {
	net.Conn
	prefix []byte
}

func (c *prefixed) Read(p []byte) (int, error) {
	if len(c.prefix) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.prefix)
	c.prefix = c.prefix[n:]
	return n, nil
}

func (c *prefixed) NetConn() net.Conn { return c.Conn }
func (c *prefixed) CloseWrite() error { return CloseWrite(c.Conn) }

// A State is what Peek finds in a socket's input.
type State int

// The states.
const (
	Quiet    State = iota // nothing to read, or no way to tell
	Readable              // data is waiting
	Ended                 // the peer has closed or reset it
)

// Peek looks at a connection's input without waiting or consuming any.
func Peek(conn net.Conn) State {
	switch socket := Raw(conn).(type) {
	case interface{ peek() State }:
		return socket.peek()
	case syscall.Conn:
		state, _ := peekSocket(socket)
		return state
	}
	return Quiet
}
