// Package lab is a small Internet on loopback, for the demo and the tests: a DNS server, a certificate authority and
// origins. It reads and writes DNS with miekg/dns alone, so that it does not share mistakes with the code it tests.
package lab

import (
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
)

const anyPort = "127.0.0.1:0"

// A Lab owns the servers started in it.
type Lab struct {
	CA  *certauth.Authority
	DNS *DNS

	mu       sync.Mutex
	cleanups []func()
}

// New starts a lab whose zone is empty.
func New() (*Lab, error) {
	ca, err := certauth.New("svcbproxy lab")
	if err != nil {
		return nil, err
	}
	l := &Lab{CA: ca}
	l.DNS, err = l.StartDNS()
	return l, err
}

// Close stops every server.
func (l *Lab) Close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, cleanup := range slices.Backward(l.cleanups) {
		cleanup()
	}
	l.cleanups = nil
}

func (l *Lab) onClose(cleanup func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cleanups = append(l.cleanups, cleanup)
}

// closeLater closes c when the lab closes.
func (l *Lab) closeLater(c io.Closer) {
	l.onClose(func() { c.Close() })
}

// quicConfig gives a handshake more than quic-go's 5 seconds, which a busy machine can use up.
func quicConfig() *quic.Config {
	return &quic.Config{HandshakeIdleTimeout: time.Minute}
}

// listenBoth opens the same port for TCP and UDP. An empty address means any free port of 127.0.0.1.
func listenBoth(address string) (tcp net.Listener, udp net.PacketConn, err error) {
	if address == "" {
		address = anyPort
	}
	for range 20 { // a port that is free for TCP may be taken for UDP
		tcp, err = net.Listen("tcp", address)
		if err != nil {
			return nil, nil, err
		}
		udp, err = net.ListenPacket("udp", tcp.Addr().String())
		if err == nil {
			return tcp, udp, nil
		}
		tcp.Close()
	}
	return nil, nil, err
}

func addrOf(a net.Addr) netip.AddrPort { return netip.MustParseAddrPort(a.String()) }

// HoldClosedPort returns a port of 127.0.0.1 that refuses connections. The client end of a connection holds it until the
// lab closes, so that no program can start to listen there.
func (l *Lab) HoldClosedPort() (uint16, error) {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)}}
	conn, err := dialer.Dial("tcp", l.DNS.Addr.String())
	if err != nil {
		return 0, err
	}
	l.closeLater(conn)
	return addrOf(conn.LocalAddr()).Port(), nil
}

// ServeTCP starts a server that runs handle for each connection, and closes the connection afterwards.
func (l *Lab) ServeTCP(address string, handle func(*net.TCPConn)) (netip.AddrPort, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return netip.AddrPort{}, err
	}
	l.serve(listener, func(conn net.Conn) { handle(conn.(*net.TCPConn)) })
	return addrOf(listener.Addr()), nil
}

// serve runs handle for each connection. When the lab closes, it closes them all and waits for the handlers.
func (l *Lab) serve(listener net.Listener, handle func(net.Conn)) {
	var open sync.Map
	var accepting, handling sync.WaitGroup
	accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			open.Store(conn, nil)
			handling.Go(func() {
				defer open.Delete(conn)
				defer conn.Close()
				handle(conn)
			})
		}
	})
	l.onClose(func() {
		listener.Close()
		accepting.Wait()
		for conn := range open.Range {
			conn.(net.Conn).Close()
		}
		handling.Wait()
	})
}
