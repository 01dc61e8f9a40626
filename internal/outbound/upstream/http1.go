package upstream

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/internal/wire/renegotiation"
)

// An http1Conn is a transport that carries one request at a time, in the goroutines of that request.
type http1Conn struct {
	conn  net.Conn
	wire  *h1.Conn
	abort func()

	spent    bool // it can carry no other request
	detached bool // it has switched protocols, and is no longer ours to close
	// maxIdle is how long it may stay idle and still be used, or zero if the origin has not said.
	maxIdle time.Duration

	// Of the last response.
	challenged        bool            // it asked for credentials
	contentDeclaredTo context.Context // its client, if it declared content that HTTP did not let it have

	// Of the current request.
	req       *Request
	chunked   bool
	sent      atomic.Bool // the request has been written whole
	stopAbort func() bool
	response  h1.Response
}

func newHTTP1(conn net.Conn) *http1Conn {
	return &http1Conn{conn: conn, wire: h1.NewConn(conn, maxHead), abort: func() { sock.Reset(conn) }}
}

func (c *http1Conn) Reserve(int64) bool { return true }
func (c *http1Conn) Unreserve(int64)    {}
func (c *http1Conn) Usable() bool       { return !c.spent && !renegotiation.ReadOnly(c.conn) }

// quiet reports whether an idle connection is open and has no bytes that nobody asked for, which would pass for the
// next client's response.
func (c *http1Conn) quiet() bool {
	if c.conn != sock.Raw(c.conn) { // TLS may hold some that the socket no longer shows
		c.conn.SetReadDeadline(sock.Past)
		defer c.conn.SetReadDeadline(time.Time{})
		_, err := c.wire.Peek(1)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return false
		}
	}
	return c.wire.Buffered() == 0 && sock.Peek(c.conn) == sock.Quiet
}

// delivered reports whether the origin is known to have all that was written, so that a reset would lose nothing.
func (c *http1Conn) delivered() bool {
	left, known := sock.Unacked(c.conn)
	return known && left == 0
}

func (c *http1Conn) Close() error {
	if c.detached {
		return nil
	}
	return c.conn.Close()
}

func (c *http1Conn) open(ctx context.Context, req *Request, _ bool) (stream, error) {
	c.chunked = c.wire.WriteRequestHead(&req.Request)
	c.sent.Store(false)
	c.req = req
	c.stopAbort = context.AfterFunc(ctx, c.abort)
	req.setSending(c)
	if req.Body == nil {
		// After an error the origin may still have said why, so that is left to ReadResponse.
		c.sent.Store(c.wire.WriteContent(nil, false) == nil)
	}
	return http1Stream{c}, nil
}

// An http1Stream is an http1Conn while it carries a request.
type http1Stream struct{ *http1Conn }

// SendBody ends the connection's sending half as the client ended its own, if the body was cut off.
func (c http1Stream) SendBody(body message.Body) error {
	err := c.wire.WriteContent(body, c.chunked)
	switch {
	case err == nil:
		c.sent.Store(true)
	case message.IsWriteError(err), errors.Is(err, errWithdrawn):
	case errors.Is(err, io.ErrUnexpectedEOF):
		sock.CloseWrite(c.conn)
	default:
		c.abort()
	}
	return err
}

func (c http1Stream) ReadResponse() (*message.Response, error) {
	if err := c.wire.AwaitMessage(); err != nil {
		return nil, fmt.Errorf("the connection ended before a response: %w", err)
	}
	if isFirstHead := c.response.Status == 0; isFirstHead {
		c.req.traceFirstByte()
	}
	if err := c.wire.ReadResponse(&c.response, c.req.Method); err != nil {
		c.spent = true
		return nil, fmt.Errorf("%w: %w", message.ErrMalformed, err)
	}
	if timeout, announced := c.response.IdleTimeout(); announced {
		c.maxIdle = timeout - min(time.Second, timeout/2) // so that a request arrives before the origin's clock runs out
		c.spent = c.spent || timeout == 0
	}
	return &c.response.Response, nil
}

// detach gives the connection up after a 101, with the input that was read ahead.
func (c http1Stream) detach() (conn net.Conn, early []byte) {
	c.detached = true
	return c.conn, c.wire.TakeBuffered()
}

func (c http1Stream) Close() {
	halfClosed := c.req.setSending(nil)
	aborted := !c.stopAbort()
	complete := c.sent.Load() && c.response.Status >= http.StatusOK && c.response.Reusable()
	c.spent = c.spent || aborted || halfClosed || !complete || c.holdsUpload()
	c.challenged = c.response.Status == http.StatusUnauthorized || c.response.Status == http.StatusProxyAuthRequired
	c.contentDeclaredTo = nil
	if c.response.OmitsContent {
		c.contentDeclaredTo = c.req.Client
	}
	c.req, c.stopAbort = nil, nil
	c.response.Reset()
}

// holdsUpload reports whether the origin has answered and is still taking the body. The next request would wait behind
// that, and could cut it off. A login stays with the same client in any case.
func (c http1Stream) holdsUpload() bool {
	if c.req.content == nil || c.req.needs.login {
		return false
	}
	unacked, _ := sock.Unacked(c.conn)
	return unacked > 0
}

// setSending notes the HTTP/1 connection that the request holds, and reports whether it has been half-closed.
func (req *Request) setSending(c *http1Conn) (halfClosed bool) {
	req.mu.Lock()
	defer req.mu.Unlock()
	req.sending = c
	return req.halfClosed
}

func (req *Request) isHalfClosed() bool {
	req.mu.Lock()
	defer req.mu.Unlock()
	return req.halfClosed
}

// CloseWrite passes on that the client has closed its sending half, if the request has a connection to itself and has been
// sent. Only the origin can say whether that means that the client has left, and it then decides as it would without a
// proxy. A parent is not told, since many take it for a departure. Any goroutine may call it, any number of times.
func (req *Request) CloseWrite() {
	req.mu.Lock()
	defer req.mu.Unlock()
	c := req.sending
	if c == nil || !c.sent.Load() || req.halfClosed || req.Dial.Parent != nil {
		return
	}
	req.halfClosed = true
	sock.CloseWrite(c.conn)
}

// Delivering reports whether some of the request's body has yet to reach the origin. Any goroutine may ask.
func (req *Request) Delivering() bool {
	req.mu.Lock()
	defer req.mu.Unlock()
	if req.sending == nil {
		return !req.bodySent.Load()
	}
	unacked, _ := sock.Unacked(req.sending.conn)
	return !req.bodySent.Load() || unacked > 0
}

// Progress returns a number that changes when the origin takes bytes that wait in the kernel. Any goroutine may ask.
func (req *Request) Progress() int64 {
	req.mu.Lock()
	defer req.mu.Unlock()
	if req.sending == nil {
		return 0
	}
	return sock.Progress(req.sending.conn)
}
