package proxy_test

// Tunnels whose destination depends on the client's first bytes (RFC 9460 §9.4).

import (
	"fmt"
	"net"
	"slices"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestHelloChoosesTheEndpoint(t *testing.T) {
	f := newFixture(t)
	authority := f.publish(f.http1Origin("own").Port,
		serviceRecord(1, f.http1Origin("QUIC only").Port, "alpn=h3 no-default-alpn"),
		serviceRecord(2, f.http1Origin("needs ECH").Port, "mandatory=ech ech="+f.foreignECHKey()),
		serviceRecord(3, f.http1Origin("h2 only").Port, "alpn=h2 no-default-alpn"),
		serviceRecord(4, f.http1Origin("default").Port),
	)
	for _, tt := range []struct {
		serverName string
		alpn       []string
		want       string
	}{
		{"a.test", []string{"h2", "http/1.1"}, "h2 only"},
		{"a.test", []string{"http/1.1"}, "default"},
		{"A.test", nil, "default"},
		{"a.test", []string{"h3", "http/1.1"}, "default"}, // h3 means nothing over TCP
		{"other.test", nil, "own"},
	} {
		got := f.tunnel("connect", authority).fetchTLS(tt.serverName, tt.alpn...)
		labtest.Equal(t, fmt.Sprint("origin for ", tt.serverName, tt.alpn), got, tt.want)
	}
}

// A fragmentingConn sends a TLS client's first record as many records, each in two segments.
type fragmentingConn struct {
	net.Conn
	betweenSegments func()
	sentFirst       bool
}

func (c *fragmentingConn) Write(record []byte) (int, error) {
	if c.sentFirst {
		return c.Conn.Write(record)
	}
	c.sentFirst = true
	typeAndVersion, hello := record[:3], record[5:]
	const firstSize = 3 // less than the header of a handshake message
	fragments := slices.AppendSeq([][]byte{hello[:firstSize]}, slices.Chunk(hello[firstSize:], 200))
	for _, fragment := range fragments {
		c.Conn.Write(typeAndVersion)
		c.betweenSegments()
		length := []byte{0, byte(len(fragment))}
		c.Conn.Write(append(length, fragment...))
	}
	return len(record), nil
}

func TestHelloMaySpanRecordsAndSegments(t *testing.T) {
	f := newFixture(t)
	authority := f.publish(f.http1Origin("own").Port, serviceRecord(1, f.http1Origin("service").Port))
	probe := f.echoTunnel("connect")
	conn := f.newRawConn(&fragmentingConn{
		Conn:            f.tunnel("connect", authority),
		betweenSegments: func() { probe.expectEcho("x") }, // which gives the proxy a turn to read each by itself
	})
	labtest.Equal(t, "origin", conn.fetchTLS("a.test"), "service")
}

// wildcardZone sends every name and port to one other port.
const wildcardZone = `
	*.test HTTPS 1 . port=%d
	*.test A 127.0.0.1`

func TestWildcardRecordNeverDivertsOtherProtocols(t *testing.T) {
	forEachDoor(t, allDoors, func(_ *testing.T, f *fixture, door string) {
		f.Zone(wildcardZone, f.greetingServer("cdn"))

		serverSpeaksFirst := f.tunnel(door, hostPort("a.test", f.greetingServer("own")))
		serverSpeaksFirst.expect("own")
		serverSpeaksFirst.expectEcho("more")

		for _, firstBytes := range []string{"SSH-2.0-x\r\n", "\x00", "PING", "\x16\x99", "GET /key\r\n"} {
			f.tunnel(door, hostPort("a.test", f.echoServer())).expectEcho(firstBytes)
		}
	})
}

func TestOtherProtocolsFollowRecordsIfTheHostHasNoAddress(t *testing.T) {
	f := newFixture(t)
	record := fmt.Sprintf("app.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.echoServer())
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", record)
	f.tunnel("connect", "app.test:443").expectEcho("plain")
}

func TestTunnelIsRefusedWhenNeitherEndpointNorOriginConnects(t *testing.T) {
	f := newFixture(t)
	authority := f.publish(f.ClosedPort(), serviceRecord(1, f.ClosedPort()))
	f.expectRefusal("connect", authority, "connection_refused")
}

// The record's endpoint connects, so the tunnel opens. But its client waits for a greeting from the host's own port.
func TestWildcardRecordNeverHidesThatNoGreetingWillCome(t *testing.T) {
	base := newFixture(t)
	base.Zone(wildcardZone, base.silentServer())
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := base.anotherProxy()
		f.cfg.HandshakeTimeout = timeout
		refused, err := f.tryTunnel("socks5", hostPort("a.test", f.ClosedPort()))
		if err != nil {
			return err
		}
		closed, err := f.tryTunnel("socks5", hostPort("a.test", f.closingServer()))
		if err != nil {
			return err
		}

		refused.expectReset()
		f.awaitLog(`"outcome":"refused"`)
		closed.expectEnd()
		return nil
	})
}

func TestSilentClientLearnsAtOnceThatTheOnlyServerHasClosed(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.closingServer())
	f.fillDNSCache("a.test", 443) // so that the proxy knows that the host has no address of its own
	f.tunnel("connect", "a.test:443").expectEnd()
}
