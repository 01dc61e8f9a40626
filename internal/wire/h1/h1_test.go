package h1

import (
	"bytes"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const testMaxHead = 16 << 10

// A fakeConn reads from in, and records what is written.
type fakeConn struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (t *fakeConn) Read(p []byte) (int, error)  { return t.in.Read(p) }
func (t *fakeConn) Write(p []byte) (int, error) { return t.out.Write(p) }

func connReading(data string) *Conn {
	return NewConn(&fakeConn{in: strings.NewReader(data)}, testMaxHead)
}

// connsReading returns connections on which data arrives at once, and byte by byte.
func connsReading(data string) []*Conn {
	slow := &fakeConn{in: iotest.OneByteReader(strings.NewReader(data))}
	return []*Conn{connReading(data), NewConn(slow, testMaxHead)}
}

// crlf turns each | into a line end.
func crlf(text string) string { return strings.ReplaceAll(text, "|", "\r\n") }

// A wholeBody is a body that has arrived, so that it goes out as one chunk.
type wholeBody struct {
	*strings.Reader
	trailer message.Header
}

func (b wholeBody) Trailer() message.Header { return b.trailer }
func (b wholeBody) Ready() bool             { return true }

// readWhole reads a body, which may be nil, and puts a copy in its place.
func readWhole(body *message.Body) (content string, err error) {
	if *body == nil {
		return "", nil
	}
	all, err := io.ReadAll(*body)
	*body = wholeBody{strings.NewReader(string(all)), (*body).Trailer()}
	return string(all), err
}

func readRest(t *testing.T, r io.Reader) string {
	t.Helper()
	rest, err := io.ReadAll(r)
	if err != nil {
		t.Fatal(err)
	}
	return string(rest)
}

func writtenRequest(t *testing.T, req *message.Request) string {
	t.Helper()
	out := new(fakeConn)
	conn := NewConn(out, testMaxHead)
	chunked := conn.WriteRequestHead(req)
	if err := conn.WriteContent(req.Body, chunked); err != nil {
		t.Fatal(err)
	}
	return out.out.String()
}

func writtenResponse(t *testing.T, method, version string, resp *message.Response) string {
	t.Helper()
	out := new(fakeConn)
	req := &Request{Request: message.Request{Method: method, Version: version}, KeepAlive: true}
	if _, err := NewConn(out, testMaxHead).WriteResponse(req, resp, true); err != nil {
		t.Fatal(err)
	}
	return out.out.String()
}
