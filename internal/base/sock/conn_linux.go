//go:build !386

package sock

import (
	"io"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

const (
	hungUp = unix.EPOLLRDHUP | unix.EPOLLHUP | unix.EPOLLERR
	// neverDrained are the events after which a short read no longer proves that there is nothing left to read.
	neverDrained = hungUp | unix.EPOLLPRI
)

// A Conn is a TCP connection that knows whether it has anything to read. It is a net.Conn, and can instead be driven
// without a goroutine, through OnEvent and the methods that never wait.
type Conn struct {
	poller *poller
	id     int32
	remote netip.AddrPort

	events   atomic.Uint32 // all that there have been
	readable atomic.Bool
	handler  atomic.Pointer[func()]
	in, out  gate

	mu sync.RWMutex // keeps Close from freeing the number under a call
	fd int          // negative once closed
}

// WouldBlock reports whether a method that never waits has to be called again after the next event.
func WouldBlock(err error) bool { return err == unix.EAGAIN } //nolint:errorlint // They return it bare.

func (c *Conn) notify(events uint32) {
	c.events.Or(events)
	if events&(unix.EPOLLIN|neverDrained) != 0 {
		c.readable.Store(true)
		c.in.signal()
	}
	if handler := c.handler.Load(); handler != nil {
		(*handler)()
	} else {
		c.out.signal()
	}
}

// OnEvent has f called whenever the connection may have become readable or writable. f must not block, since other
// connections wait for it. Read and Write must not be used afterwards.
func (c *Conn) OnEvent(f *func()) { c.handler.Store(f) }

// Again asks for another event if there is still input, so that a handler can give others their turn.
func (c *Conn) Again() error {
	_, err := c.call(func(int) (int, error) { return 0, c.poller.arm(unix.EPOLL_CTL_MOD, c) })
	return err
}

func (c *Conn) call(f func(fd int) (int, error)) (int, error) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if c.fd < 0 {
		return 0, net.ErrClosed
	}
	return f(c.fd)
}

// take reads only if there may be input. A read that returns less than enough shows that there is no more.
func (c *Conn) take(enough int, read func(fd int) (int, error)) (int, error) {
	if !c.readable.Swap(false) {
		return 0, unix.EAGAIN
	}
	n, err := c.call(read)
	if !WouldBlock(err) && (n == 0 || n >= enough || c.events.Load()&neverDrained != 0) {
		c.readable.Store(true)
	}
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

// TryRead is Read that never waits.
func (c *Conn) TryRead(p []byte) (int, error) {
	return c.take(len(p), func(fd int) (int, error) { return receive(fd, p, 0) })
}

// TryWrite is Write that never waits, and so may write only a part.
func (c *Conn) TryWrite(p []byte) (int, error) {
	return c.call(func(fd int) (int, error) { return send(fd, p) })
}

// SpliceTo is TryRead into an empty pipe.
func (c *Conn) SpliceTo(pipe, size int) (int, error) {
	n, err := c.take(0, func(fd int) (int, error) { return splice(fd, pipe, size) })
	if c.events.Load()&unix.EPOLLPRI != 0 && n == 0 { // splice stops at urgent data, where a read goes on
		c.readable.Store(true)
		return 0, unix.EAGAIN
	}
	return n, err
}

// SpliceFrom is TryWrite from a pipe.
func (c *Conn) SpliceFrom(pipe, size int) (int, error) {
	return c.call(func(fd int) (int, error) { return splice(pipe, fd, size) })
}

// Readable reports whether TryRead may have something to return.
func (c *Conn) Readable() bool { return c.readable.Load() }

func (c *Conn) Read(p []byte) (int, error) {
	c.in.turn.Lock()
	defer c.in.turn.Unlock()
	for len(p) > 0 {
		n, err := 0, c.in.expired()
		if err == nil {
			n, err = c.TryRead(p)
		}
		switch {
		case err == nil, err == io.EOF:
			return n, err
		case !WouldBlock(err):
			return 0, opError("read", err)
		}
		c.in.wait()
	}
	return 0, nil
}

func (c *Conn) Write(p []byte) (written int, err error) {
	c.out.turn.Lock()
	defer c.out.turn.Unlock()
	for written < len(p) {
		n, err := 0, c.out.expired()
		if err == nil {
			n, err = c.TryWrite(p[written:])
		}
		if written += n; WouldBlock(err) {
			c.out.wait()
		} else if err != nil {
			return written, opError("write", err)
		}
	}
	return written, nil
}

func (c *Conn) peek() State {
	if c.events.Load()&hungUp != 0 { // even behind unread input, such as the goodbye of TLS
		return Ended
	}
	if !c.readable.Load() {
		return Quiet
	}
	switch n, err := c.call(func(fd int) (int, error) { return receive(fd, make([]byte, 1), unix.MSG_PEEK) }); {
	case n > 0:
		return Readable
	case WouldBlock(err):
		return Quiet
	}
	return Ended
}

// Close closes the connection, and ends any Read or Write. It does not call the handler.
func (c *Conn) Close() error {
	c.mu.Lock()
	fd := c.fd
	c.fd = -1
	c.mu.Unlock()
	if fd < 0 {
		return net.ErrClosed
	}
	c.poller.remove(c)
	_, err := closeFD(fd)
	c.events.Or(unix.EPOLLHUP)
	c.readable.Store(true)
	c.in.signal()
	c.out.signal()
	return err
}

// CloseWrite ends the sending half.
func (c *Conn) CloseWrite() error {
	_, err := c.call(shutdownWrite)
	return err
}

// SetLinger makes Close send a reset. Only zero seconds are supported, since any more would make Close block.
func (c *Conn) SetLinger(int) error {
	_, err := c.call(func(fd int) (int, error) {
		return 0, unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	})
	return err
}

// LocalAddr implements net.Conn. It asks the kernel, since few connections need to know.
func (c *Conn) LocalAddr() net.Addr {
	var local netip.AddrPort
	_, _ = c.call(func(fd int) (n int, err error) {
		n, local, err = takeAddress(unix.SYS_GETSOCKNAME, fd, 0)
		return n, err
	})
	return net.TCPAddrFromAddrPort(local)
}

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

// SetDeadline implements net.Conn.
func (c *Conn) SetDeadline(t time.Time) error {
	c.in.setDeadline(t)
	return c.SetWriteDeadline(t)
}

// SetReadDeadline implements net.Conn.
func (c *Conn) SetReadDeadline(t time.Time) error {
	c.in.setDeadline(t)
	return nil
}

// SetWriteDeadline implements net.Conn.
func (c *Conn) SetWriteDeadline(t time.Time) error {
	c.out.setDeadline(t)
	return nil
}
