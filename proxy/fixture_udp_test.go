package proxy_test

// Clients that send UDP through the proxy.

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const maxDatagram = 2048

// A udpFlow is the client's end of a flow of datagrams to one destination.
type udpFlow interface {
	send(payload []byte) error
	receive() ([]byte, error)
	close()
}

func forEachUDPDoor(t *testing.T, test func(t *testing.T, f *fixture, door string)) {
	forEachDoor(t, []string{"socks5", "connect-udp h1", "connect-udp h3"}, test)
}

// tryFlow asks for a flow. SOCKS has no way to refuse one.
func (f *fixture) tryFlow(door, authority string) (udpFlow, error) {
	switch door {
	case "socks5":
		control, relay := f.associate()
		return &socksFlow{f.dialUDP(relay), socksUDPHeader(f.splitAuthority(authority)), control}, nil
	case "connect-udp h1":
		return f.openCapsuleFlow(authority)
	case "connect-udp h3":
		return f.openDatagramFlow(authority)
	}
	panic("unknown door " + door)
}

// connectUDPPath fills in the default template of RFC 9298 §2.
func connectUDPPath(authority string) string {
	return "/.well-known/masque/udp/" + strings.Replace(authority, ":", "/", 1) + "/"
}

// withContextID puts the context ID of a UDP payload in front of it (RFC 9298 §5).
func withContextID(payload []byte) []byte { return append([]byte{0}, payload...) }

// A capsuleFlow is CONNECT-UDP over HTTP/1.1.
type capsuleFlow struct{ conn *rawConn }

func (f *fixture) openCapsuleFlow(authority string) (udpFlow, error) {
	const (
		head           = "GET %s HTTP/1.1\r\nHost: proxy.test\r\nConnection: Upgrade\r\nUpgrade: connect-udp\r\n\r\n"
		unknownCapsule = "\x17\x02??" // which the proxy must skip (RFC 9297 §3.2)
	)
	conn := f.dial(f.addr())
	if _, err := fmt.Fprintf(conn, head+unknownCapsule, connectUDPPath(authority)); err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(conn.reader, nil)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode != http.StatusSwitchingProtocols {
		return nil, fmt.Errorf("got status %d, want 101", resp.StatusCode)
	}
	return capsuleFlow{conn}, nil
}

func (c capsuleFlow) send(payload []byte) error {
	const datagramCapsule = 0
	return http3.WriteCapsule(quicvarint.NewWriter(c.conn), datagramCapsule, withContextID(payload))
}

func (c capsuleFlow) receive() ([]byte, error) {
	c.conn.reader.Discard(1) // the capsule's type
	size, err := quicvarint.Read(c.conn.reader)
	if err != nil {
		return nil, err
	}
	value := make([]byte, size)
	if _, err := io.ReadFull(c.conn, value); err != nil {
		return nil, err
	}
	return value[1:], nil // without the context ID
}

// close only half-closes: a full close with a capsule still on its way would reset the connection.
func (c capsuleFlow) close() { c.conn.CloseWrite() }

// A datagramFlow is CONNECT-UDP over HTTP/3.
type datagramFlow struct {
	stream *http3.RequestStream
	ctx    context.Context
	cancel context.CancelFunc
}

func (f *fixture) openDatagramFlow(authority string) (udpFlow, error) {
	req := f.newRequest("CONNECT", "https://proxy.test"+connectUDPPath(authority), nil, "Capsule-Protocol: ?1")
	req.Proto = "connect-udp"
	stream, err := f.openHTTP3Stream(req)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithCancel(req.Context())
	return datagramFlow{stream, ctx, cancel}, nil
}

func (d datagramFlow) send(payload []byte) error {
	return d.stream.SendDatagram(withContextID(payload))
}

func (d datagramFlow) receive() ([]byte, error) {
	datagram, err := d.stream.ReceiveDatagram(d.ctx)
	if err != nil {
		return nil, err
	}
	return datagram[1:], nil // without the context ID
}

func (d datagramFlow) close() {
	d.cancel()
	d.stream.Close()
}

// associate returns the TCP connection of a new SOCKS association, and the address to send datagrams to.
func (f *fixture) associate() (control *rawConn, relay string) {
	f.T.Helper()
	control = f.sendRaw(socksGreeting + socksAssociate + socksEmptyAddress)
	control.expect(socksNoAuth + socksSucceeded + socksLoopback)
	var port uint16
	labtest.Check(f.T, binary.Read(control, binary.BigEndian, &port))
	return control, loopback(port)
}

// socksUDPHeader returns what goes in front of each datagram to or from a named host (RFC 1928 §7).
func socksUDPHeader(host string, port uint16) string {
	return fmt.Sprintf("\x00\x00\x00\x03%c%s%s", len(host), host, portBytes(port))
}

// A socksFlow is a SOCKS association with one destination.
type socksFlow struct {
	socket  *rawConn
	header  string
	control *rawConn
}

func (s *socksFlow) send(payload []byte) error {
	_, err := io.WriteString(s.socket, s.header+string(payload))
	return err
}

func (s *socksFlow) receive() ([]byte, error) {
	buf := make([]byte, maxDatagram)
	n, err := s.socket.Read(buf)
	if err != nil {
		return nil, err
	}
	payload, ok := strings.CutPrefix(string(buf[:n]), s.header)
	if !ok {
		s.socket.f.T.Errorf("wrong header in %q", buf[:n])
	}
	return []byte(payload), nil
}

func (s *socksFlow) close() {
	s.socket.Close()
	s.control.Close()
}

func (f *fixture) dialUDP(address string) *rawConn {
	f.T.Helper()
	conn, err := net.Dial("udp", address)
	labtest.Check(f.T, err)
	return f.newRawConn(conn)
}

// listenUDP opens a socket that lasts as long as the test.
func (f *fixture) listenUDP() net.PacketConn {
	f.T.Helper()
	socket, err := net.ListenPacket("udp", anyPort)
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { socket.Close() })
	return socket
}

// forwardPort returns a UDP address that leads into the flow, for one client that knows nothing of proxies.
func (f *fixture) forwardPort(flow udpFlow) net.Addr {
	socket := f.listenUDP()
	f.T.Cleanup(flow.close)
	passBack := func(client net.Addr) {
		for {
			payload, err := flow.receive()
			if err != nil {
				return
			}
			socket.WriteTo(payload, client)
		}
	}
	go func() {
		buf := make([]byte, maxDatagram)
		for first := true; ; first = false {
			n, client, err := socket.ReadFrom(buf)
			if err != nil {
				return
			}
			if first {
				go passBack(client)
			}
			flow.send(buf[:n])
		}
	}()
	return socket.LocalAddr()
}

// udpEchoServer starts a server that sends datagrams back, and also puts them on a channel.
func (f *fixture) udpEchoServer() (port uint16, received <-chan string) {
	socket := f.listenUDP()
	payloads := make(chan string, 256)
	go func() {
		buf := make([]byte, maxDatagram)
		for {
			n, client, err := socket.ReadFrom(buf)
			if err != nil {
				return
			}
			payloads <- string(buf[:n])
			socket.WriteTo(buf[:n], client)
		}
	}()
	return portOf(socket.LocalAddr()), payloads
}
