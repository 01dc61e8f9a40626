package proxy

import (
	"context"
	"crypto/tls"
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

// tunnelDoors are all the ways to ask for a tunnel.
var tunnelDoors = []string{"connect", "connect-tls", "connect-h2", "connect-h3", "socks5", "socks4a"}

// overEveryDoor runs one test body over each of them.
func overEveryDoor(t *testing.T, test func(t *testing.T, f *fixture, door string)) {
	t.Parallel()
	for _, door := range tunnelDoors {
		t.Run(door, func(t *testing.T) { test(t, newFixture(t).withTLS(), door) })
	}
}

func (f *fixture) tunnel(door, authority string) *wire {
	f.T.Helper()
	w, err := f.tryTunnel(door, authority)
	labtest.Check(f.T, err)
	return w
}

// tryTunnel returns a refusal as an error that starts with its status or SOCKS text.
func (f *fixture) tryTunnel(door, authority string) (*wire, error) {
	f.T.Helper()
	switch door {
	case "connect":
		return f.connectOn(f.dial(f.addr()), authority)
	case "connect-tls":
		return f.connectOn(f.wrap(tls.Client(f.dial(f.tlsAddr()).Conn, f.clientTLS("proxy.test"))), authority)
	case "connect-h2":
		return f.connectHTTP2(authority)
	case "connect-h3":
		return f.connectHTTP3(authority)
	case "socks4a":
		return f.socks4a(authority)
	}
	var auth *xproxy.Auth
	if f.user != nil {
		auth = &xproxy.Auth{User: f.user.Username()}
		auth.Password, _ = f.user.Password()
	}
	w := f.dial(f.addr())
	dialer, err := xproxy.SOCKS5("tcp", f.addr(), auth, opened{w})
	labtest.Check(f.T, err)
	_, err = dialer.Dial("tcp", authority)
	return w, err
}

type opened struct{ conn net.Conn }

func (o opened) Dial(string, string) (net.Conn, error) { return o.conn, nil }

func (f *fixture) connectRequest(authority string) *http.Request {
	req := f.request(http.MethodConnect, "", nil)
	req.URL, req.Host = &url.URL{Host: authority}, authority
	if f.user != nil {
		req.Header.Set("Proxy-Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(f.user.String())))
	}
	return req
}

func refusedBy(resp *http.Response) error {
	if resp.StatusCode == http.StatusOK {
		return nil
	}
	return fmt.Errorf("%d %s", resp.StatusCode, resp.Header.Get("Proxy-Status"))
}

func (f *fixture) connectOn(w *wire, authority string) (*wire, error) {
	if err := f.connectRequest(authority).Write(w); err != nil {
		return nil, err
	}
	resp, err := http.ReadResponse(w.in, nil)
	if err != nil {
		return nil, err
	}
	return w, refusedBy(resp)
}

func (f *fixture) socks4a(authority string) (*wire, error) {
	host, digits, _ := net.SplitHostPort(authority)
	port, _ := strconv.Atoi(digits)
	w := f.raw("\x04\x01%s\x00\x00\x00\x01me\x00%s\x00", binary.BigEndian.AppendUint16(nil, uint16(port)), host)
	var reply [8]byte
	if _, err := io.ReadFull(w, reply[:]); err != nil || reply[1] != 0x5a {
		return nil, errors.Join(errors.New("SOCKS4 rejected"), err)
	}
	return w, nil
}

// http2Client sends every request, whatever its URL, to the TLS listener over HTTP/2.
func (f *fixture) http2Client() *http.ClientConn {
	f.T.Helper()
	transport := &http.Transport{TLSClientConfig: f.clientTLS("proxy.test"), ForceAttemptHTTP2: true, DisableCompression: true}
	client, err := transport.NewClientConn(f.T.Context(), "https", f.tlsAddr())
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { client.Close() })
	return client
}

// A clientStream is a stream as a connection. Its request's context stands in for deadlines.
type clientStream struct {
	io.Reader
	io.WriteCloser
	abort func()
}

func (s clientStream) CloseWrite() error              { return s.WriteCloser.Close() }
func (s clientStream) Close() error                   { s.abort(); return nil }
func (clientStream) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (clientStream) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (clientStream) SetDeadline(time.Time) error      { return nil }
func (clientStream) SetReadDeadline(time.Time) error  { return nil }
func (clientStream) SetWriteDeadline(time.Time) error { return nil }

func (f *fixture) connectHTTP2(authority string) (*wire, error) {
	req, client := f.connectRequest(authority), f.http2Client()
	body, upload := io.Pipe()
	abort := func() { client.Close(); body.Close() }
	context.AfterFunc(req.Context(), abort)
	req.Body = body
	resp, err := client.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	return f.wrap(clientStream{resp.Body, upload, abort}), refusedBy(resp)
}

func (f *fixture) http3Client() *http3.ClientConn {
	f.T.Helper()
	socket, err := net.ListenPacket("udp", "127.0.0.1:0")
	labtest.Check(f.T, err)
	transport := &quic.Transport{Conn: socket}
	conn, err := transport.Dial(f.T.Context(), net.UDPAddrFromAddrPort(f.start().Addrs().TLS[0]), f.clientTLS("proxy.test", "h3"),
		&quic.Config{EnableDatagrams: true, InitialPacketSize: 1350})
	labtest.Check(f.T, err)
	f.T.Cleanup(func() { conn.CloseWithError(0x100, ""); transport.Close(); socket.Close() })
	return (&http3.Transport{EnableDatagrams: true, DisableCompression: true}).NewClientConn(conn)
}

func (f *fixture) openHTTP3(req *http.Request) (*http3.RequestStream, error) {
	client := f.http3Client()
	<-client.ReceivedSettings()
	stream, err := client.OpenRequestStream(req.Context())
	labtest.Check(f.T, err)
	stream.SetDeadline(time.Now().Add(labtest.Patience))
	labtest.Check(f.T, stream.SendRequestHeader(req))
	resp, err := stream.ReadResponse()
	if err != nil {
		return nil, err
	}
	return stream, refusedBy(resp)
}

func (f *fixture) connectHTTP3(authority string) (*wire, error) {
	stream, err := f.openHTTP3(f.connectRequest(authority))
	if err != nil {
		return nil, err
	}
	return f.wrap(clientStream{stream, stream, func() { stream.CancelRead(0x10c); stream.CancelWrite(0x10c) }}), nil
}
