package proxy_test

// Tunnels of which a test holds both ends, by every way in and out.

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A way is a door, or one of: "upgrade", a connection after a 101; "steered", whose first bytes choose the server; and
// "parent" with a scheme. After "portable", it is without the fast path.
var (
	tcpWays = []string{
		"connect", "connect-tls", "socks5", "socks4a", "upgrade", "steered", "parent http", "parent https", "parent socks5",
		"portable connect", "portable connect-tls", "portable steered",
	}
	// orderedWays are those on which a reset cannot overtake the bytes before it.
	orderedWays = append([]string{"connect-h2", "portable connect-h2"}, tcpWays...)
	allWays     = append([]string{"connect-h3"}, orderedWays...)
)

// ends are the client and the server of an open tunnel.
type ends struct {
	client, server *rawConn
	serverTCP      *net.TCPConn
}

// forEachWay runs a test with a tunnel by each of the ways.
func forEachWay(t *testing.T, ways []string, test func(t *testing.T, f *fixture, tunnel ends)) {
	forEachDoor(t, ways, func(t *testing.T, f *fixture, way string) {
		tunnel, err := f.openEnds(way)
		labtest.Check(t, err)
		test(t, f, tunnel)
	})
}

func (f *fixture) openEnds(way string) (ends, error) {
	way, f.cfg.NoFastPath = strings.CutPrefix(way, "portable ")
	listener, err := net.Listen("tcp", anyPort)
	labtest.Check(f.T, err)
	defer listener.Close()
	port := portOf(listener.Addr())
	client, err := f.askForTunnel(way, port)
	if err != nil {
		return ends{}, err
	}

	listener.(*net.TCPListener).SetDeadline(time.Now().Add(labtest.Patience))
	accepted, err := listener.Accept()
	labtest.Check(f.T, err)
	tunnel := ends{client: client, server: f.newRawConn(accepted), serverTCP: accepted.(*net.TCPConn)}
	if way == "upgrade" {
		for line := ""; line != "\r\n"; {
			line, err = tunnel.server.reader.ReadString('\n')
			labtest.Check(f.T, err)
		}
		tunnel.server.send("HTTP/1.1 101 Switching Protocols\r\n" + upgradeFields)
		labtest.Equal(f.T, "status", client.readHead().StatusCode, 101)
	}
	return tunnel, nil
}

const upgradeFields = "Connection: Upgrade\r\nUpgrade: chat\r\n\r\n"

func (f *fixture) askForTunnel(way string, port uint16) (*rawConn, error) {
	scheme, viaParent := strings.CutPrefix(way, "parent ")
	switch {
	case viaParent:
		parent := f.anotherProxy()
		address := parent.addr()
		if scheme == "https" {
			address = parent.tlsAddr()
		}
		f.cfg.Parent = scheme + "://" + address
		return f.tryTunnel("connect", loopback(port))
	case way == "upgrade":
		return f.sendRaw("GET http://%s/ HTTP/1.1\r\nHost: a\r\n"+upgradeFields, loopback(port)), nil
	case way == "steered":
		// From a file, since a late answer about the host's own address would cause a second dial.
		f.cfg.DNS.RecordsFile = labtest.File(f.T, "records", fmt.Sprintf("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", port))
		return f.tryTunnel("connect", "a.test:443")
	}
	return f.tryTunnel(way, loopback(port))
}

// converse has the client ask, and the server answer.
func (e ends) converse() {
	e.client.f.T.Helper()
	e.client.send("question")
	e.server.expect("question")
	e.server.send("answer")
	e.client.expect("answer")
}

func (e ends) resetServer() {
	e.serverTCP.SetLinger(0)
	e.serverTCP.Close()
}

// resetClient resets the client's TCP connection, or its stream.
func (e ends) resetClient() {
	conn := net.Conn(e.client)
	for {
		switch c := conn.(type) {
		case *rawConn:
			conn = c.Conn
		case interface{ NetConn() net.Conn }:
			conn = c.NetConn()
		case *net.TCPConn:
			c.SetLinger(0)
			c.Close()
			return
		default:
			c.Close()
			return
		}
	}
}

// countToEnd returns how many bytes came, and the error that ended them, which is nil for a clean end.
func countToEnd(r io.Reader) (int64, error) { return io.Copy(io.Discard, r) }
