//go:build !386

package sock

import (
	"cmp"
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
	// After one of the keepReading events, a short read no longer proves that the socket has nothing more to report.
	keepReading = hungUp | unix.EPOLLPRI
)

// A Conn is a TCP connection that knows whether it has anything to read. It is a net.Conn, and can instead be driven
// without a goroutine, through OnEvent and the methods that never wait.
type Conn struct {
	poller *poller
	remote netip.AddrPort
	id     int32

	events   atomic.Uint32 // every epoll event so far, as a mask
	readable atomic.Bool   // false only if a read is known to find nothing
	failure  stickyError
	handler  atomic.Pointer[func()]
	in, out  waiter

	mu sync.RWMutex // read-locked during a system call, so that Close cannot free fd for reuse
	fd int          // negative once closed
}

// WouldBlock reports whether a method that never waits has to be called again after the next event.
func WouldBlock(err error) bool { return err == unix.EAGAIN } //nolint:errorlint // They return it bare.

// notify is called by the poller with the socket's new events.
func (c *Conn) notify(events uint32) {
	c.events.Or(events)
	if events&(unix.EPOLLIN|keepReading) != 0 {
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

// Rearm asks for another event if there is still input, so that a handler can yield to other connections.
func (c *Conn) Rearm() error {
	_, err := c.withFD(func(int) (int, error) { return 0, c.poller.arm(unix.EPOLL_CTL_MOD, c) })
	return err
}

// withFD calls f with the descriptor, which stays open until f returns.
func (c *Conn) withFD(f func(fd int) (int, error)) (int, error) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	if c.fd < 0 {
		return 0, net.ErrClosed
	}
	return f(c.fd)
}

// transfer is withFD for a call that may take the socket's error.
func (c *Conn) transfer(f func(fd int) (int, error)) (int, error) {
	return c.withFD(func(fd int) (int, error) {
		n, err := f(fd)
		if err != nil && !WouldBlock(err) {
			c.failure.note(err)
		}
		return n, err
	})
}

func (c *Conn) control(f func(fd uintptr)) {
	_, _ = c.withFD(func(fd int) (int, error) {
		f(uintptr(fd))
		return 0, nil
	})
}

// Failed reports whether Err has an error to return. It makes no system call.
func (c *Conn) Failed() bool { return c.hasSeen(unix.EPOLLERR) || c.failure.get() != nil }

// Err returns the error that has broken the connection, if any.
func (c *Conn) Err() error {
	_, err := c.transfer(func(fd int) (int, error) {
		if !c.hasSeen(unix.EPOLLERR) {
			return 0, nil
		}
		return 0, socketError(uintptr(fd))
	})
	return cmp.Or(c.failure.get(), err)
}

// endOfInput takes the lock to wait for a call that may have taken a reset away from the read.
func (c *Conn) endOfInput() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.failure.endOfInput()
}

// readIfReady calls read, unless the socket is known to be empty. If read returns fewer bytes than fullRead, it has
// emptied the socket, which saves the system call that would only return EAGAIN.
func (c *Conn) readIfReady(fullRead int, read func(fd int) (int, error)) (int, error) {
	wasReadable := c.readable.Swap(false)
	if !wasReadable {
		return 0, unix.EAGAIN
	}
	n, err := c.transfer(read)
	if WouldBlock(err) {
		return 0, err
	}
	shortRead := n > 0 && n < fullRead
	if !shortRead || c.hasSeen(keepReading) {
		c.readable.Store(true)
	}
	if n == 0 && err == nil {
		return 0, c.endOfInput()
	}
	return n, err
}

// hasSeen reports whether the socket has ever had one of the events.
func (c *Conn) hasSeen(events uint32) bool { return c.events.Load()&events != 0 }

// TryRead is Read that never waits.
func (c *Conn) TryRead(p []byte) (int, error) {
	return c.readIfReady(len(p), func(fd int) (int, error) { return receive(fd, p, 0) })
}

// TryWrite is Write that never waits, and so may write only a part.
func (c *Conn) TryWrite(p []byte) (int, error) {
	return c.transfer(func(fd int) (int, error) { return send(fd, p) })
}

// SpliceTo is TryRead into an empty pipe.
func (c *Conn) SpliceTo(pipe, size int) (int, error) {
	n, err := c.readIfReady(0, func(fd int) (int, error) { return splice(fd, pipe, size) })
	if n == 0 && c.hasSeen(unix.EPOLLPRI) { // splice stops at TCP urgent data, and only a plain read gets past it
		c.readable.Store(true)
		return 0, unix.EAGAIN
	}
	return n, err
}

// SpliceFrom is TryWrite from a pipe.
func (c *Conn) SpliceFrom(pipe, size int) (int, error) {
	return c.transfer(func(fd int) (int, error) { return splice(pipe, fd, size) })
}

// Readable reports whether TryRead may have something to return.
func (c *Conn) Readable() bool { return c.readable.Load() }

func (c *Conn) Read(p []byte) (int, error) {
	c.in.mu.Lock()
	defer c.in.mu.Unlock()
	for len(p) > 0 {
		if err := c.in.expired(); err != nil {
			return 0, opError("read", err)
		}
		n, err := c.TryRead(p)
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
	c.out.mu.Lock()
	defer c.out.mu.Unlock()
	for written < len(p) {
		if err := c.out.expired(); err != nil {
			return written, opError("write", err)
		}
		n, err := c.TryWrite(p[written:])
		written += n
		if WouldBlock(err) {
			c.out.wait()
		} else if err != nil {
			return written, opError("write", err)
		}
	}
	return written, nil
}

func (c *Conn) peek() State {
	if c.hasSeen(hungUp) { // even if input is unread, such as a TLS close_notify
		return Ended
	}
	if !c.readable.Load() {
		return Quiet
	}
	n, err := c.transfer(func(fd int) (int, error) { return receive(fd, make([]byte, 1), unix.MSG_PEEK) })
	switch {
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
	// Under the lock, so that a second Close, which returns at once, also leaves a connection whose read reports the end.
	c.events.Or(unix.EPOLLHUP)
	c.readable.Store(true)
	c.mu.Unlock()
	if fd < 0 {
		return net.ErrClosed
	}
	c.poller.remove(c)
	_, err := closeFD(fd)
	c.in.signal()
	c.out.signal()
	return err
}

// CloseWrite ends the sending half.
func (c *Conn) CloseWrite() error {
	_, err := c.withFD(shutdownWrite)
	return err
}

// SetLinger makes Close send a reset. Only zero seconds are supported, since any more would make Close block.
func (c *Conn) SetLinger(int) error {
	_, err := c.withFD(func(fd int) (int, error) {
		return 0, unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	})
	return err
}

// LocalAddr implements net.Conn. It asks the kernel, since few connections need to know.
func (c *Conn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.localAddrPort()) }

func (c *Conn) localAddrPort() (local netip.AddrPort) {
	_, _ = c.withFD(func(fd int) (n int, err error) {
		n, local, err = callReturningAddr(unix.SYS_GETSOCKNAME, fd, 0)
		return n, err
	})
	return local
}

// RemoteAddr implements net.Conn.
func (c *Conn) RemoteAddr() net.Addr { return net.TCPAddrFromAddrPort(c.remote) }

func (c *Conn) remoteAddrPort() netip.AddrPort { return c.remote }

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
