package proxy_test

// Clients that ask for a tunnel. A door is a way into the proxy, as in its log and its metrics.

import (
	"context"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	xproxy "golang.org/x/net/proxy"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var (
	allDoors     = []string{"connect", "connect-tls", "connect-h2", "connect-h3", "socks5", "socks4a"}
	connectDoors = []string{"connect", "connect-tls", "connect-h2", "connect-h3"}
	tlsDoors     = []string{"connect-tls", "connect-h2", "connect-h3"}
	// relayDoors has a door for each way that the relay moves bytes: on its event loop, and on goroutines.
	relayDoors = []string{"connect", "connect-tls"}
)

// forEachDoor runs a test with each of the doors, and a fixture that has the listeners for all.
func forEachDoor(t *testing.T, doors []string, test func(t *testing.T, f *fixture, door string)) {
	forEach(t, doors, func(t *testing.T, f *fixture, door string) { test(t, f.withTLS(), door) })
}

// tunnel opens a tunnel.
func (f *fixture) tunnel(door, authority string) *rawConn {
	f.T.Helper()
	conn, err := f.tryTunnel(door, authority)
	labtest.Check(f.T, err)
	return conn
}

// echoTunnel opens a tunnel to a new echoServer.
func (f *fixture) echoTunnel(door string) *rawConn {
	f.T.Helper()
	return f.tunnel(door, loopback(f.echoServer()))
}

// expectRefusal fails the test unless a tunnel is refused, with an error that holds all the parts.
func (f *fixture) expectRefusal(door, authority string, parts ...string) {
	f.T.Helper()
	_, err := f.tryTunnel(door, authority)
	labtest.ErrorContains(f.T, err, parts...)
}

// tryTunnel returns a refusal as an error, which has the status and the Proxy-Status field, or the SOCKS reply.
func (f *fixture) tryTunnel(door, authority string) (*rawConn, error) {
	f.T.Helper()
	switch door {
	case "connect":
		conn := f.dial(f.addr())
		return conn, conn.connect(authority)
	case "connect-tls":
		conn := f.dial(f.tlsAddr()).startTLS("proxy.test")
		return conn, conn.connect(authority)
	case "connect-h2":
		return f.connectHTTP2(authority)
	case "connect-h3":
		return f.connectHTTP3(authority)
	case "socks4a":
		return f.connectSOCKS4a(authority)
	case "socks5":
		return f.connectSOCKS5(authority)
	}
	panic("unknown door " + door)
}

// basicAuth returns the value of an Authorization or Proxy-Authorization field.
func basicAuth(userAndPassword string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(userAndPassword))
}

func (f *fixture) newConnectRequest(authority string) *http.Request {
	req := f.newRequest("CONNECT", "", nil)
	req.URL = &url.URL{Host: authority}
	req.Host = authority
	if f.user != nil {
		req.Header.Set("Proxy-Authorization", basicAuth(f.user.String()))
	}
	return req
}

// refusalIn returns nil for a response that grants a tunnel.
func refusalIn(resp *http.Response) error {
	if resp.StatusCode == http.StatusOK {
		return nil
	}
	return fmt.Errorf("%d %s", resp.StatusCode, resp.Header.Get("Proxy-Status"))
}

// connect turns c into a tunnel, with an HTTP/1.1 CONNECT.
func (c *rawConn) connect(authority string) error {
	if err := c.f.newConnectRequest(authority).Write(c); err != nil {
		return err
	}
	resp, err := http.ReadResponse(c.reader, nil)
	if err != nil {
		return err
	}
	return refusalIn(resp)
}

// connectHTTP2 opens a tunnel on a connection of its own, which closes with it.
func (f *fixture) connectHTTP2(authority string) (*rawConn, error) {
	client, err := f.dialHTTP2()
	if err != nil {
		return nil, err
	}
	return f.connectStream(client, authority, func() { client.Close() })
}

// connectStream opens a tunnel as one request of an HTTP/2 or HTTP/3 client. onClose is called when the tunnel closes.
func (f *fixture) connectStream(client http.RoundTripper, authority string, onClose func()) (*rawConn, error) {
	body, upload := io.Pipe()
	abort := func() {
		onClose()
		body.Close()
	}
	req := f.newConnectRequest(authority)
	req.Body = body
	context.AfterFunc(req.Context(), abort)
	resp, err := client.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	return f.newRawConn(streamConn{resp.Body, upload, abort}), refusalIn(resp)
}

func (f *fixture) connectHTTP3(authority string) (*rawConn, error) {
	stream, err := f.openHTTP3Stream(f.newConnectRequest(authority))
	if err != nil {
		return nil, err
	}
	abort := func() {
		const canceled = quic.StreamErrorCode(http3.ErrCodeRequestCanceled)
		stream.CancelRead(canceled)
		stream.CancelWrite(canceled)
	}
	return f.newRawConn(streamConn{stream, stream, abort}), nil
}

// openHTTP3Stream sends the head of a request on a new connection, and reads the head of the response.
func (f *fixture) openHTTP3Stream(req *http.Request) (*http3.RequestStream, error) {
	client := f.http3Client()
	labtest.Receive(f.T, "the proxy's HTTP/3 settings", client.ReceivedSettings())
	stream, err := client.OpenRequestStream(req.Context())
	if err != nil {
		return nil, err
	}
	stream.SetDeadline(time.Now().Add(connLifetime))
	if err := stream.SendRequestHeader(req); err != nil {
		return nil, err
	}
	resp, err := stream.ReadResponse()
	if err != nil {
		return nil, err
	}
	return stream, refusalIn(resp)
}

func (f *fixture) connectSOCKS5(authority string) (*rawConn, error) {
	var auth *xproxy.Auth
	if f.user != nil {
		password, _ := f.user.Password()
		auth = &xproxy.Auth{User: f.user.Username(), Password: password}
	}
	conn := f.dial(f.addr())
	dialer, err := xproxy.SOCKS5("tcp", f.addr(), auth, fixedDialer{conn})
	labtest.Check(f.T, err)
	_, err = dialer.Dial("tcp", authority)
	return conn, err
}

// A fixedDialer returns a connection that is already open.
type fixedDialer struct{ conn net.Conn }

func (d fixedDialer) Dial(string, string) (net.Conn, error) { return d.conn, nil }

func (f *fixture) connectSOCKS4a(authority string) (*rawConn, error) {
	const (
		connect     = "\x04\x01"
		nameFollows = "\x00\x00\x00\x01" // in place of an address
		granted     = 0x5a
	)
	host, port := f.splitAuthority(authority)
	conn := f.sendRaw("%s", connect+portBytes(port)+nameFollows+"me\x00"+host+"\x00")
	var reply [8]byte
	if _, err := io.ReadFull(conn, reply[:]); err != nil {
		return nil, err
	}
	if reply[1] != granted {
		return nil, errors.New("SOCKS4 rejected")
	}
	return conn, nil
}

// Pieces of SOCKS5 messages (RFC 1928).
const (
	socksGreeting     = "\x05\x01\x00" // offers one method: no authentication
	socksNoAuth       = "\x05\x00"     // the answer to that
	socksConnect      = "\x05\x01\x00"
	socksBind         = "\x05\x02\x00"
	socksAssociate    = "\x05\x03\x00"
	socksSucceeded    = "\x05\x00\x00"
	socksLoopback     = "\x01\x7f\x00\x00\x01"         // 127.0.0.1, without a port
	socksEmptyAddress = "\x01\x00\x00\x00\x00\x00\x00" // 0.0.0.0, with port 0
)

// portBytes returns a port as SOCKS sends it.
func portBytes(port uint16) string { return string(binary.BigEndian.AppendUint16(nil, port)) }

func (f *fixture) splitAuthority(authority string) (host string, port uint16) {
	f.T.Helper()
	host, digits, err := net.SplitHostPort(authority)
	labtest.Check(f.T, err)
	number, err := strconv.ParseUint(digits, 10, 16)
	labtest.Check(f.T, err)
	return host, uint16(number)
}
