package dial

import (
	"context"
	"crypto/tls"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// A stream's window is what a paused download holds. quic-go widens it only for a reader that keeps up.
	firstStreamWindow = 256 << 10
	maxStreamWindow   = 6 << 20

	quicKeepAlive = 15 * time.Second // under the time that NATs keep a silent UDP flow
	// quicWindow is a connection's receive window. It is huge because the streams serve different clients: if a few
	// paused downloads could fill it, they would stall all others. The streams' own windows bound the memory.
	quicWindow = 1 << 30
	// serverStreams is how many unidirectional streams a server may open: HTTP/3's three, and room for extensions.
	serverStreams = 16
)

// A quicSocket is the one UDP socket of an address family. It is open only while a connection uses it.
type quicSocket struct {
	mu        sync.Mutex
	transport *quic.Transport
	users     int
}

func (d *Dialer) dialQUIC(ctx context.Context, to netip.AddrPort, config *tls.Config) (*quic.Conn, error) {
	socket, network := &d.udp6, "udp6"
	if to.Addr().Is4() {
		socket, network = &d.udp4, "udp4"
	}
	transport, err := socket.acquire(network, d.source(to.Addr()))
	if err != nil {
		return nil, err
	}
	// Dial, not DialEarly: with a session ticket that would "succeed" against a silent socket.
	conn, err := transport.Dial(ctx, net.UDPAddrFromAddrPort(to), config, &quic.Config{
		HandshakeIdleTimeout:           d.cfg.Timeout,
		KeepAlivePeriod:                quicKeepAlive,
		MaxIncomingStreams:             -1, // an HTTP/3 server opens no bidirectional stream
		MaxIncomingUniStreams:          serverStreams,
		InitialStreamReceiveWindow:     firstStreamWindow,
		MaxStreamReceiveWindow:         maxStreamWindow,
		InitialConnectionReceiveWindow: quicWindow,
		MaxConnectionReceiveWindow:     quicWindow,
	})
	if err != nil {
		socket.release()
		return nil, err
	}
	context.AfterFunc(conn.Context(), socket.release)
	return conn, nil
}

func (s *quicSocket) acquire(network string, source netip.Addr) (*quic.Transport, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.users == 0 {
		conn, err := net.ListenUDP(network, &net.UDPAddr{IP: source.AsSlice()})
		if err != nil {
			return nil, err
		}
		s.transport = &quic.Transport{Conn: conn}
	}
	s.users++
	return s.transport, nil
}

func (s *quicSocket) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.users--
	if s.users == 0 {
		s.transport.Close()
		s.transport.Conn.Close()
		s.transport = nil
	}
}
