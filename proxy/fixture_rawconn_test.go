package proxy_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A rawConn is a connection on which a test writes and reads the bytes itself. A method that returns no error ends the
// test if it fails.
type rawConn struct {
	net.Conn
	reader *bufio.Reader
	f      *fixture
}

// newRawConn closes conn when the test ends.
func (f *fixture) newRawConn(conn net.Conn) *rawConn {
	conn.SetDeadline(time.Now().Add(connLifetime))
	f.T.Cleanup(func() { conn.Close() })
	return &rawConn{conn, bufio.NewReader(conn), f}
}

func (f *fixture) dial(address string) *rawConn {
	f.T.Helper()
	conn, err := net.Dial("tcp", address)
	labtest.Check(f.T, err)
	return f.newRawConn(conn)
}

// sendRaw connects to the proxy and sends text.
func (f *fixture) sendRaw(format string, args ...any) *rawConn {
	f.T.Helper()
	conn := f.dial(f.addr())
	conn.send(format, args...)
	return conn
}

// exchange connects to the proxy, sends a request and reads the response.
func (f *fixture) exchange(format string, args ...any) response {
	f.T.Helper()
	return f.dial(f.addr()).exchange(format, args...)
}

func (c *rawConn) Read(p []byte) (int, error) { return c.reader.Read(p) }

func (c *rawConn) CloseWrite() error { return c.Conn.(interface{ CloseWrite() error }).CloseWrite() }

// halfClose ends the sending direction.
func (c *rawConn) halfClose() {
	c.f.T.Helper()
	labtest.Check(c.f.T, c.CloseWrite())
}

func (c *rawConn) send(format string, args ...any) {
	c.f.T.Helper()
	_, err := fmt.Fprintf(c, format, args...)
	labtest.Check(c.f.T, err)
}

// expect reads exactly the bytes of want.
func (c *rawConn) expect(want string) {
	c.f.T.Helper()
	labtest.Check(c.f.T, readExactly(c, want))
}

func readExactly(r io.Reader, want string) error {
	got := make([]byte, len(want))
	n, err := io.ReadFull(r, got)
	if err != nil {
		return fmt.Errorf("read %q, want %q: %w", got[:n], want, err)
	}
	if string(got) != want {
		return fmt.Errorf("read %q, want %q", got, want)
	}
	return nil
}

// expectEcho sends text, and expects it back.
func (c *rawConn) expectEcho(text string) {
	c.f.T.Helper()
	c.send("%s", text)
	c.expect(text)
}

// readToEnd returns all that comes before a clean end.
func (c *rawConn) readToEnd() string {
	c.f.T.Helper()
	rest, err := io.ReadAll(c)
	labtest.Check(c.f.T, err)
	return string(rest)
}

// expectEnd expects a clean end, and no byte before it.
func (c *rawConn) expectEnd() {
	c.f.T.Helper()
	labtest.Check(c.f.T, c.checkEnd())
}

func (c *rawConn) checkEnd() error {
	rest, err := io.ReadAll(c)
	if len(rest) > 0 {
		return fmt.Errorf("read %q, want the end of the connection", rest)
	}
	return err
}

// expectReset expects the connection to end with an error, whatever comes before it.
func (c *rawConn) expectReset() {
	c.f.T.Helper()
	expectCutOff(c.f.T, "the connection", c)
}

// readHead reads a response's head, and leaves its body.
func (c *rawConn) readHead() *http.Response {
	c.f.T.Helper()
	resp, err := http.ReadResponse(c.reader, nil)
	labtest.Check(c.f.T, err)
	return resp
}

func (c *rawConn) readResponse() response {
	c.f.T.Helper()
	return c.f.readBody(c.readHead())
}

// exchange sends a request and reads the response.
func (c *rawConn) exchange(format string, args ...any) response {
	c.f.T.Helper()
	c.send(format, args...)
	return c.readResponse()
}

// checkStatus sends a request and reads the response. It returns an error unless that has the wanted status.
func (c *rawConn) checkStatus(request string, want int) error {
	if _, err := io.WriteString(c, request); err != nil {
		return err
	}
	resp, err := http.ReadResponse(c.reader, nil)
	if err != nil {
		return err
	}
	if resp.StatusCode != want {
		return fmt.Errorf("got status %d, want %d", resp.StatusCode, want)
	}
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// startTLS returns a TLS client on top of c, which shakes hands at its first use.
func (c *rawConn) startTLS(serverName string, alpn ...string) *rawConn {
	return c.f.newRawConn(tls.Client(c, c.f.clientTLS(serverName, alpn...)))
}

// handshake returns the outcome of a TLS handshake on c.
func (c *rawConn) handshake(serverName string, alpn ...string) error {
	return tls.Client(c, c.f.clientTLS(serverName, alpn...)).Handshake()
}

// fetchTLS makes an https request inside a tunnel, and returns the name of the origin that answered.
func (c *rawConn) fetchTLS(serverName string, alpn ...string) string {
	c.f.T.Helper()
	got := c.startTLS(serverName, alpn...).exchange("GET / HTTP/1.1\r\nHost: %s\r\n\r\n", serverName)
	return strings.TrimSpace(got.body)
}

// expectCutOff reads to the end, and fails the test if that is clean, or never comes.
func expectCutOff(t testing.TB, what string, r io.Reader) {
	t.Helper()
	_, err := io.Copy(io.Discard, r)
	if err == nil {
		t.Errorf("%s ended cleanly", what)
	} else if os.IsTimeout(err) {
		t.Errorf("%s did not end", what)
	}
}

// A streamConn is an HTTP/2 or HTTP/3 stream as a connection. Its request's context stands in for deadlines.
type streamConn struct {
	io.Reader
	io.WriteCloser
	abort func()
}

func (s streamConn) Close() error {
	s.abort()
	return nil
}

func (s streamConn) CloseWrite() error              { return s.WriteCloser.Close() }
func (streamConn) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (streamConn) RemoteAddr() net.Addr             { return &net.TCPAddr{} }
func (streamConn) SetDeadline(time.Time) error      { return nil }
func (streamConn) SetReadDeadline(time.Time) error  { return nil }
func (streamConn) SetWriteDeadline(time.Time) error { return nil }
