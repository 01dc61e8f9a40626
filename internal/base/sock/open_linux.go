//go:build !386

package sock

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const socketFlags = unix.SOCK_NONBLOCK | unix.SOCK_CLOEXEC

// Listen lets package net make the socket, and then takes it over.
func (all pollers) Listen(address string) (net.Listener, error) {
	std, err := listenTCP(address)
	if err != nil {
		return nil, err
	}
	defer std.Close()
	fd, err := dupWithNoDelay(std)
	if err != nil {
		return nil, err
	}
	socket := &Conn{fd: fd}
	if err := all.watch(socket); err != nil {
		return nil, err
	}
	return &listener{pollers: all, socket: socket, addr: std.Addr()}, nil
}

// dupWithNoDelay returns a new descriptor for a listener. It sets TCP_NODELAY, which accepted sockets inherit.
func dupWithNoDelay(l *net.TCPListener) (dup int, err error) {
	raw, err := l.SyscallConn()
	if err != nil {
		return 0, err
	}
	controlErr := raw.Control(func(fd uintptr) {
		err = noDelay(int(fd))
		if err == nil {
			dup, err = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0)
		}
	})
	return dup, cmp.Or(controlErr, err)
}

func noDelay(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1) }

type listener struct {
	pollers pollers
	socket  *Conn
	addr    net.Addr
}

func (l *listener) Addr() net.Addr { return l.addr }
func (l *listener) Close() error   { return l.socket.Close() }

func (l *listener) control(f func(fd uintptr)) { l.socket.control(f) }

func (l *listener) Accept() (net.Conn, error) {
	l.socket.in.mu.Lock()
	defer l.socket.in.mu.Unlock()
	for {
		var remote netip.AddrPort
		fd, err := l.socket.withFD(func(listening int) (fd int, err error) {
			fd, remote, err = callReturningAddr(unix.SYS_ACCEPT4, listening, socketFlags)
			return fd, err
		})
		switch {
		case err == nil:
			c := &Conn{fd: fd, remote: remote}
			if err := l.pollers.watch(c); err != nil {
				return nil, err
			}
			return c, nil
		case WouldBlock(err):
			l.socket.in.wait()
		case !errors.Is(err, unix.ECONNABORTED):
			return nil, opError("accept", err)
		}
	}
}

func (all pollers) Dial(ctx context.Context, source netip.Addr, to netip.AddrPort, deadline time.Time) (net.Conn, error) {
	fd, err := startConnect(source, to)
	if err != nil {
		return nil, opError("connect", err)
	}
	c := &Conn{fd: fd, remote: to}
	if err := all.watch(c); err != nil {
		return nil, err
	}
	c.out.deadline.Store(toDeadline(deadline))
	if err := c.awaitConnect(ctx); err != nil {
		c.Close()
		return nil, opError("connect", err)
	}
	c.out.deadline.Store(0)
	return refuseSelfConnect(c, to)
}

// startConnect opens a socket, and begins to connect it without waiting.
func startConnect(source netip.Addr, to netip.AddrPort) (int, error) {
	remote, family := newSockaddr(to)
	fd, err := unix.Socket(family, unix.SOCK_STREAM|socketFlags, 0)
	if err != nil {
		return 0, err
	}
	err = bindAndConnect(fd, source, remote)
	if err != nil && !errors.Is(err, unix.EINPROGRESS) {
		unix.Close(fd)
		return 0, err
	}
	return fd, nil
}

func bindAndConnect(fd int, source netip.Addr, remote sockaddr) error {
	if err := noDelay(fd); err != nil {
		return err
	}
	if source.IsValid() {
		// Without this option, bind would reserve a port for all destinations, and there are only some 28,000.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1)
		local, _ := newSockaddr(netip.AddrPortFrom(source, 0))
		if err := callWithAddr(unix.SYS_BIND, fd, local); err != nil {
			return err
		}
	}
	return callWithAddr(unix.SYS_CONNECT, fd, remote)
}

// awaitConnect needs no system call on success: a socket's first event comes when it has connected, or failed to.
func (c *Conn) awaitConnect(ctx context.Context) error {
	for c.events.Load() == 0 {
		if err := cmp.Or(ctx.Err(), c.out.expired()); err != nil {
			return err
		}
		c.out.waitOrDone(ctx.Done())
	}
	if !c.hasSeen(unix.EPOLLERR) {
		return nil
	}
	err := c.Err()
	// A reset of the handshake is ECONNREFUSED. These come later, and what the server said before is still to be read.
	wasConnected := errors.Is(err, unix.ECONNRESET) || StoppedReading(err)
	if wasConnected {
		return nil
	}
	return err
}

// opError gives an error the form that package net would.
func opError(op string, err error) error {
	if _, fromKernel := errors.AsType[unix.Errno](err); fromKernel {
		err = os.NewSyscallError(op, err)
	}
	return &net.OpError{Op: "tcp", Err: err}
}
