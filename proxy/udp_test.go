package proxy

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A flow is the client's end of a UDP door.
type flow struct {
	send    func([]byte) error
	receive func() ([]byte, error)
	close   func()
}

func overEveryUDPDoor(t *testing.T, test func(t *testing.T, f *fixture, open func(authority string) (flow, error))) {
	t.Parallel()
	for door, open := range map[string]func(*fixture, string) (flow, error){
		"socks5": (*fixture).socksFlow, "connect-udp h1": (*fixture).capsuleFlow, "connect-udp h3": (*fixture).datagramFlow,
	} {
		t.Run(door, func(t *testing.T) {
			f := newFixture(t).withTLS()
			test(t, f, func(authority string) (flow, error) { return open(f, authority) })
		})
	}
}

func masquePath(authority string) string {
	return "/.well-known/masque/udp/" + strings.Replace(authority, ":", "/", 1) + "/"
}

func (f *fixture) capsuleFlow(authority string) (flow, error) {
	w := f.raw("GET %s HTTP/1.1\r\nHost: proxy.test\r\nConnection: Upgrade\r\nUpgrade: connect-udp\r\n\r\n\x17\x02??", masquePath(authority))
	if resp := w.head(); resp.StatusCode != http.StatusSwitchingProtocols {
		return flow{}, refusedBy(resp)
	}
	return flow{
		send: func(p []byte) error { return http3.WriteCapsule(quicvarint.NewWriter(w), 0, append([]byte{0}, p...)) },
		receive: func() ([]byte, error) {
			w.in.ReadByte()
			size, err := quicvarint.Read(w.in)
			if err != nil {
				return nil, err
			}
			value := make([]byte, size)
			_, err = io.ReadFull(w, value)
			return value[1:], err
		},
		close: func() { w.Close() },
	}, nil
}

func (f *fixture) datagramFlow(authority string) (flow, error) {
	req := f.request(http.MethodConnect, "https://proxy.test"+masquePath(authority), nil, "Capsule-Protocol: ?1")
	req.Proto = "connect-udp"
	stream, err := f.openHTTP3(req)
	ctx, cancel := context.WithCancel(req.Context())
	return flow{
		send: func(p []byte) error { return stream.SendDatagram(append([]byte{0}, p...)) },
		receive: func() ([]byte, error) {
			datagram, err := stream.ReceiveDatagram(ctx)
			return datagram[min(1, len(datagram)):], err
		},
		close: func() { cancel(); stream.Close() },
	}, err
}

// associate returns the TCP connection of a new association, and the address to send datagrams to.
func (f *fixture) associate() (*wire, string) {
	w := f.raw("\x05\x01\x00\x05\x03\x00\x01\x00\x00\x00\x00\x00\x00").hear("\x05\x00\x05\x00\x00\x01\x7f\x00\x00\x01")
	var port [2]byte
	io.ReadFull(w, port[:])
	return w, at("127.0.0.1", binary.BigEndian.Uint16(port[:]))
}

func (f *fixture) socksFlow(authority string) (flow, error) {
	control, relay := f.associate()
	sender := f.socksSender(relay, authority)
	return flow{sender.send, sender.receive, func() { sender.close(); control.Close() }}, nil
}

func (f *fixture) socksSender(relay, authority string) flow {
	conn, err := net.Dial("udp", relay)
	labtest.Check(f.T, err)
	f.wrap(conn)
	host, digits, _ := net.SplitHostPort(authority)
	port, _ := strconv.Atoi(digits)
	header := fmt.Sprintf("\x00\x00\x00\x03%c%s%s", len(host), host, binary.BigEndian.AppendUint16(nil, uint16(port)))
	return flow{
		send: func(p []byte) error { _, err := conn.Write(append([]byte(header), p...)); return err },
		receive: func() ([]byte, error) {
			buf := make([]byte, 2048)
			n, err := conn.Read(buf)
			payload, ok := strings.CutPrefix(string(buf[:n]), header)
			if err == nil && !ok {
				f.T.Errorf("wrong header in %q", buf[:n])
			}
			return []byte(payload), err
		},
		close: func() { conn.Close() },
	}
}

// bridge lets a flow be reached as a UDP port.
func (f *fixture) bridge(fl flow) net.Addr {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { socket.Close(); fl.close() })
	peer := make(chan netip.AddrPort, 1)
	go func() {
		defer close(peer)
		for buf, first := make([]byte, 2048), true; ; first = false {
			n, from, err := socket.ReadFromUDPAddrPort(buf)
			if err != nil {
				return
			} else if first {
				peer <- from
			}
			fl.send(buf[:n])
		}
	}()
	go func() {
		for to := <-peer; ; {
			payload, err := fl.receive()
			if err != nil {
				return
			}
			socket.WriteToUDPAddrPort(payload, to)
		}
	}()
	return socket.LocalAddr()
}

func TestHTTP3RequestThroughEveryUDPDoor(t *testing.T) {
	overEveryUDPDoor(t, func(t *testing.T, f *fixture, open func(string) (flow, error)) {
		content := strings.Repeat("quic", 20000)
		origin := f.Origin(&lab.Origin{Name: content, Protocols: []string{"h3"}})
		f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1\na.test HTTPS 2 . alpn=h3 port=%d ipv4hint=127.0.0.1", f.origin("TCP only").Port, origin.Port)
		fl, err := open("a.test:443")
		labtest.Check(t, err)
		socket, err := net.ListenPacket("udp", "127.0.0.1:0")
		labtest.Check(t, err)
		defer socket.Close()
		transport := &quic.Transport{Conn: socket}
		defer transport.Close()
		conn, err := transport.Dial(t.Context(), f.bridge(fl), f.clientTLS("a.test", "h3"), nil)
		labtest.Check(t, err)
		defer conn.CloseWithError(0x100, "")
		got := f.send(new(http3.Transport).NewClientConn(conn), f.request("GET", "https://a.test/", nil))
		labtest.Equal(t, "content", got.text == content+"\n", true)
		fl.close()
		f.logged(`udp"`, fmt.Sprintf(`"endpoint":"a.test:%d"`, origin.Port), `"protocol":"udp"`, `"outcome":"ok"`)
	})
}

// udpEcho returns the port of a server that sends datagrams back, and a channel with what it got.
func (f *fixture) udpEcho() (uint16, chan string) {
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { socket.Close() })
	received := make(chan string, 256)
	go func() {
		for buf := make([]byte, 2048); ; {
			n, from, err := socket.ReadFrom(buf)
			if err != nil {
				return
			}
			received <- string(buf[:n])
			socket.WriteTo(buf[:n], from)
		}
	}()
	return sock.AddrPort(socket.LocalAddr()).Port(), received
}

func TestUDPIsUnderPolicy(t *testing.T) {
	overEveryUDPDoor(t, func(t *testing.T, f *fixture, open func(string) (flow, error)) {
		f.cfg.DenyNet = networks("127.0.0.0/8")
		f.Zone("a.test A 127.0.0.1")
		port, received := f.udpEcho()
		if fl, err := open(at("a.test", port)); err == nil {
			fl.send([]byte("x"))
		}
		f.logged(`udp"`, `"rule":"deny-net"`)
		labtest.Equal(t, "datagrams", len(received), 0)
	})
}

func TestAssociationHasOneSenderAndEndsWithItsConnection(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test A 127.0.0.1")
	port, received := f.udpEcho()
	control, relay := f.associate()
	owner, stranger := f.socksSender(relay, at("a.test", port)), f.socksSender(relay, at("a.test", port))
	for _, word := range []string{"one", "two"} {
		owner.send([]byte(word))
		echo, err := owner.receive()
		labtest.Check(t, err)
		labtest.Equal(t, "echoed and received", string(echo)+<-received, word+word)
		stranger.send([]byte("intruder"))
	}
	control.Close()
	f.logged(`"door":"socks5-udp"`, `"sent":6`)
	labtest.Eventually(t, "the port is closed", func() bool {
		conn, err := net.Dial("udp", relay)
		labtest.Check(t, err)
		defer conn.Close()
		conn.SetDeadline(time.Now().Add(50 * time.Millisecond))
		conn.Write([]byte("x"))
		_, err = conn.Read(make([]byte, 1))
		return !os.IsTimeout(err)
	})
}

func TestAssociationBoundsItsDestinations(t *testing.T) {
	f := newFixture(t)
	f.Zone("*.test A 127.0.0.1")
	port, received := f.udpEcho()
	_, relay := f.associate()
	conn, err := net.Dial("udp", relay)
	labtest.Check(t, err)
	send := func(n int) {
		f.wrap(conn).say("\x00\x00\x00\x03\x09n%03d.test%s%[1]d", n, binary.BigEndian.AppendUint16(nil, port))
	}
	for n := range 64 {
		send(n)
		<-received
	}
	time.Sleep(5 * time.Second)
	for _, n := range []int{0, 64} {
		send(n)
		labtest.Equal(t, "datagram", <-received, fmt.Sprint(n))
	}
	f.logged("n001.test") // the stalest
	labtest.Eventually(t, "the count", func() bool { return f.server.handler.Connections() == 1+64 })
}

func TestFlowIdlesOutWhenItsClientStopsReading(t *testing.T) {
	f := newFixture(t)
	f.cfg.IdleTimeout = 3 * time.Second
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer socket.Close()
	flow, err := f.capsuleFlow(socket.LocalAddr().String())
	labtest.Check(t, err)
	flow.send([]byte("go"))
	socket.SetDeadline(time.Now().Add(labtest.Patience))
	_, from, err := socket.ReadFrom(make([]byte, 2))
	labtest.Check(t, err)
	for range 400 { // more than the sockets to the client hold
		socket.WriteTo(make([]byte, 60000), from)
		time.Sleep(time.Millisecond)
	}
	f.logged(`"door":"connect-udp"`)
}
