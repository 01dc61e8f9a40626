package proxy_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// A foreignListener is one of another package's: it has any address, and errors of its own.
type foreignListener struct {
	net.Listener
	addr net.Addr
}

func (l foreignListener) Addr() net.Addr { return l.addr }

func (l foreignListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, errors.New("gone")
	}
	return conn, nil
}

// handListener gives the proxy an open listener in place of an address.
func (f *fixture) handListener() net.Listener {
	l, err := net.Listen("tcp", anyPort)
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { l.Close() })
	f.cfg.Listen, f.cfg.Listeners = nil, []net.Listener{l}
	return l
}

func TestHandedListenerServesEveryDoor(t *testing.T) {
	forEachDoor(t, []string{"connect", "socks5"}, func(t *testing.T, f *fixture, door string) {
		l := f.handListener()
		labtest.Equal(t, "address", f.addr(), l.Addr().String())
		labtest.Equal(t, "listeners", len(f.start().Addrs().Plain), 1)
		f.echoTunnel(door)
		_, err := f.tryTunnel(door, f.addr())
		labtest.Equal(t, "a tunnel to the listener itself is refused", err != nil, true)
	})
}

// A maskingListener's connections have bytes of their own, and yet all the methods of a socket.
type maskingListener struct{ net.Listener }

func (l maskingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return maskedConn{conn.(*net.TCPConn)}, nil
}

type maskedConn struct{ *net.TCPConn }

func (c maskedConn) Read(p []byte) (int, error) {
	n, err := c.TCPConn.Read(p)
	copy(p, masked(p[:n]))
	return n, err
}

func (c maskedConn) Write(p []byte) (int, error) { return c.TCPConn.Write(masked(p)) }

func masked(data []byte) []byte {
	inverted := make([]byte, len(data))
	for i, b := range data {
		inverted[i] = ^b
	}
	return inverted
}

func TestHandedListenersConnectionsAreNotBypassed(t *testing.T) {
	f := newFixture(t)
	l := f.handListener()
	f.cfg.Listeners[0] = maskingListener{l}
	text := strings.Repeat("0123456789", 300_000)
	server := loopback(f.TCP(func(conn *net.TCPConn) { io.WriteString(conn, text) }))
	site := loopback(f.devServer(func(w http.ResponseWriter, _ *http.Request) { io.WriteString(w, text) }))
	dial := func() *rawConn {
		conn, err := net.Dial("tcp", f.addr())
		labtest.Check(t, err)
		return f.newRawConn(struct{ net.Conn }{maskedConn{conn.(*net.TCPConn)}})
	}

	tunnel := dial()
	tunnel.send("CONNECT %s HTTP/1.1\r\n\r\n", server)
	labtest.Equal(t, "status", tunnel.readHead().StatusCode, 200)
	labtest.Equal(t, "the tunnel's bytes arrive", tunnel.readToEnd() == text, true)
	labtest.Equal(t, "the response arrives", dial().exchange("GET http://%s/ HTTP/1.0\r\n\r\n", site).body == text, true)
}

func TestHandedListenerOutlastsAReloadAndClosesWithTheServer(t *testing.T) {
	f := newFixture(t)
	l := f.handListener()
	f.cfg.Listeners[0] = foreignListener{l, l.Addr()}
	f.reload()
	f.echoTunnel("connect")

	f.handListener()
	labtest.ErrorContains(t, f.tryReload(), "listen changes only with a restart")

	f.start().Close()
	_, err := l.Accept()
	labtest.Equal(t, "closed", errors.Is(err, net.ErrClosed), true)
}

func TestHandedListenerIsGuardedAsAnAddressIs(t *testing.T) {
	f := newFixture(t)
	l := f.handListener()
	everywhere := foreignListener{l, &net.TCPAddr{IP: net.IPv4zero, Port: int(portOf(l.Addr()))}}
	for want, refused := range map[string]net.Listener{
		"refusing to be an open proxy": everywhere,
		"want one with a TCP address":  foreignListener{l, &net.UnixAddr{Net: "unix", Name: "proxy.sock"}},
		"nil listener":                 nil,
	} {
		f.cfg.Listeners[0] = refused
		labtest.ErrorContains(t, f.cfg.Check(), want)
		_, err := proxy.Start(f.cfg)
		labtest.ErrorContains(t, err, want)
	}

	f.cfg.Listeners[0], f.cfg.Clients = everywhere, networks("127.0.0.0/8")
	labtest.Equal(t, "private destinations are allowed", f.cfg.Policy().Guard.AllowPrivate, false)
}

func TestRecordsWithoutAFile(t *testing.T) {
	f := newFixture(t)
	first := f.Origin(&lab.Origin{Name: "first"})
	second := f.Origin(&lab.Origin{Name: "second"})
	record := func(o *lab.Origin) string {
		return fmt.Sprintf("\ufeff@ HTTPS 1 . ipv4hint=127.0.0.1 port=%d\r\n", o.Port)
	}
	f.cfg.DNS.RecordsOrigin = "shop.test"
	f.cfg.DNS.Records = record(first)
	f.expectGet("http://shop.test/", "200 first")

	f.cfg.DNS.Records = record(second)
	f.reload()
	f.expectGet("http://shop.test/", "200 second")

	f.cfg.DNS.Records = "\n@ A 300.0.0.1"
	labtest.ErrorContains(t, f.tryReload(), "Records:2")
	f.cfg.DNS.RecordsFile = labtest.File(t, "zone", record(first))
	labtest.ErrorContains(t, f.tryReload(), "both Records and RecordsFile")
}
