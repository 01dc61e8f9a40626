package sock

import (
	"context"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"
)

// A Network opens TCP sockets. They have no keep-alive, since the proxy's idle clock finds dead peers.
type Network interface {
	Listen(address string) (net.Listener, error)
	// Dial connects from source, if that is valid. A zero deadline is none.
	Dial(ctx context.Context, source netip.Addr, to netip.AddrPort, deadline time.Time) (net.Conn, error)
	// Close ends the Network's goroutines. Its sockets must have been closed.
	Close()
}

// DialUDP returns a socket that is connected to one destination, from source if that is valid. Where the system can, it
// sets Don't Fragment, and a write that is too large for the path fails (RFC 9298 §3.1).
func DialUDP(source netip.Addr, to netip.AddrPort) (net.Conn, error) {
	conn, err := net.DialUDP("udp", &net.UDPAddr{IP: source.AsSlice()}, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return nil, err
	}
	control(conn, func(fd uintptr) { forbidFragments(fd, to.Addr().Unmap().Is4()) })
	return refuseSelfConnect(conn, to)
}

// refuseSelfConnect returns a connection that was just dialled, unless it leads to itself. When nothing listens on a
// local port, the kernel may pick that very port as the source, and the socket then receives what it sends.
func refuseSelfConnect(conn net.Conn, to netip.AddrPort) (net.Conn, error) {
	const firstSourcePort = 1024
	if to.Port() < firstSourcePort || localAddrPort(conn) != to {
		return conn, nil
	}
	Reset(conn) // which leaves no TIME_WAIT on a port that its server may want back
	return nil, &net.OpError{Op: "dial", Err: os.NewSyscallError("connect", syscall.ECONNREFUSED)}
}

// localAddrPort is LocalAddr without its allocation.
func localAddrPort(conn net.Conn) netip.AddrPort {
	if own, ok := conn.(interface{ localAddrPort() netip.AddrPort }); ok {
		return own.localAddrPort()
	}
	return AddrPort(conn.LocalAddr())
}
