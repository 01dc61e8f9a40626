package sock

import (
	"context"
	"net"
	"net/netip"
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

// Portable is the Network of package net.
type Portable struct{}

// Listen implements Network.
func (Portable) Listen(address string) (net.Listener, error) {
	config := net.ListenConfig{KeepAlive: -1}
	config.SetMultipathTCP(false)
	return config.Listen(context.Background(), "tcp", address)
}

// Dial implements Network.
func (Portable) Dial(ctx context.Context, source netip.Addr, to netip.AddrPort, deadline time.Time) (net.Conn, error) {
	dialer := net.Dialer{Deadline: deadline, KeepAlive: -1}
	if source.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: source.AsSlice()}
	}
	return dialer.DialContext(ctx, "tcp", to.String())
}

// Close implements Network.
func (Portable) Close() {}
