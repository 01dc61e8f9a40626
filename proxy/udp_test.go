package proxy_test

import (
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestHTTP3RequestThroughEveryUDPDoor(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, f *fixture, door string) {
		content := strings.Repeat("quic", 20000)
		origin := f.Origin(&lab.Origin{Name: content, Protocols: []string{"h3"}})
		f.Zone(`a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1
			a.test HTTPS 2 . port=%d ipv4hint=127.0.0.1 alpn=h3`, f.tlsOrigin("TCP only").Port, origin.Port)
		flow, err := f.tryFlow(door, "a.test:443")
		labtest.Check(t, err)
		conn := f.dialQUIC(f.forwardPort(flow), "a.test", &quic.Config{})

		got := f.getWith(new(http3.Transport).NewClientConn(conn), "https://a.test/")
		labtest.Equal(t, "the content is intact", got.body == content+"\n", true)

		flow.close()
		f.awaitLog(`udp"`, fmt.Sprintf(`"endpoint":"a.test:%d"`, origin.Port), `"protocol":"udp"`, `"outcome":"ok"`)
	})
}

func TestUDPIsUnderPolicy(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, f *fixture, door string) {
		f.cfg.DenyNet = networks("127.0.0.0/8")
		f.Zone("a.test A 127.0.0.1")
		port, received := f.udpEchoServer()

		flow, err := f.tryFlow(door, hostPort("a.test", port))
		if err == nil { // SOCKS learns the destination only with a datagram
			flow.send([]byte("x"))
		}

		f.awaitLog(`udp"`, `"rule":"deny-net"`)
		labtest.Equal(t, "datagrams at the server", len(received), 0)
	})
}

func TestOwnUDPPortIsNeverADestination(t *testing.T) {
	forEachUDPDoor(t, func(_ *testing.T, f *fixture, door string) {
		flow, err := f.tryFlow(door, f.tlsAddr()) // which serves HTTP/3
		if err == nil {                           // SOCKS learns the destination only with a datagram
			flow.send([]byte("x"))
		}
		f.awaitLog(`udp"`, "the proxy itself")
	})
}

func TestUDPServerMayHaveThePortNumberOfATCPListener(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, base *fixture, door string) {
		var f *fixture
		var server net.PacketConn
		labtest.Eventually(t, "a listener whose port is free for UDP", func() bool {
			f = base.anotherProxy()
			var err error
			server, err = net.ListenPacket("udp", f.addr())
			return err == nil
		})
		defer server.Close()

		flow, err := f.tryFlow(door, f.addr())
		labtest.Check(t, err)
		labtest.Check(t, flow.send([]byte("x")))

		server.SetReadDeadline(time.Now().Add(labtest.Patience))
		_, _, err = server.ReadFrom(make([]byte, maxDatagram))
		labtest.Check(t, err)
	})
}

func TestAssociationHasOneSenderAndEndsWithItsConnection(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test A 127.0.0.1")
	port, received := f.udpEchoServer()
	header := socksUDPHeader("a.test", port)
	control, relay := f.associate()
	firstSender := f.dialUDP(relay)
	otherSender := f.dialUDP(relay)

	for _, payload := range []string{"one", "two"} {
		firstSender.expectEcho(header + payload)
		labtest.Equal(t, "at the server", labtest.Receive(t, "a datagram", received), payload)
		otherSender.send("%sintruder", header)
	}

	control.Close()
	f.awaitLog(`"door":"socks5-udp"`, `"sent":6`)
	labtest.Eventually(t, "the association's port is free", func() bool {
		socket, err := net.ListenPacket("udp", relay)
		if err != nil {
			return false
		}
		socket.Close()
		return true
	})
}

func TestAssociationBoundsItsDestinations(t *testing.T) {
	// The limits in docs/configuration.md: so many destinations, of which one gives way when unused for so long.
	const maxFlows, minUnused = 64, 5 * time.Second
	f := newFixture(t).withAdmin()
	f.Zone("*.test A 127.0.0.1")
	port, _ := f.udpEchoServer()
	_, relay := f.associate()
	client := f.dialUDP(relay)
	reach := func(n int) {
		client.SetDeadline(time.Now().Add(connLifetime))
		host := fmt.Sprintf("n%d.test", n)
		client.expectEcho(socksUDPHeader(host, port) + fmt.Sprint(n))
	}

	for n := range maxFlows {
		reach(n)
	}
	time.Sleep(minUnused) // the rule itself: any longer wait has the same outcome
	reach(0)
	reach(maxFlows)

	f.awaitLog("n1.test") // which had been unused for the longest
	f.awaitOpenConnections(1 + maxFlows)
}

func TestFlowIdlesOutWhenItsClientStopsReading(t *testing.T) {
	base := newFixture(t)
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := base.anotherProxy()
		f.cfg.IdleTimeout = timeout
		server := f.listenUDP()
		flow, err := f.tryFlow("connect-udp h1", server.LocalAddr().String())
		if err != nil {
			return err
		}
		flow.send([]byte("go"))
		server.SetReadDeadline(time.Now().Add(timeout))
		_, proxySide, err := server.ReadFrom(make([]byte, maxDatagram))
		if err != nil {
			return err
		}

		// The server never pauses, so the flow falls idle because the buffers on the way to the client are full.
		datagram := make([]byte, 60000)
		labtest.Eventually(t, "the flow ends", func() bool {
			for range 3 {
				server.WriteTo(datagram, proxySide)
			}
			return f.log.has(`"door":"connect-udp"`)
		})
		return nil
	})
}
