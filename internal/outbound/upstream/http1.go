package upstream

import (
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// uploadGrace is how long a finished response waits for its upload's last write to return.
const uploadGrace = 20 * time.Millisecond

// An http1Conn does its work in the caller's goroutine. Only a request body gets one of its own, so that an early
// answer is seen.
type http1Conn struct {
	conn  net.Conn
	wire  *h1.Conn
	abort func()
}

func newHTTP1(conn net.Conn) *http1Conn {
	return &http1Conn{conn: conn, wire: h1.NewConn(conn, maxHead), abort: func() { sock.Reset(conn) }}
}

func (c *http1Conn) reserve(inFlight int) bool { return inFlight == 0 }

// alive also refuses a connection with bytes that nobody asked for, which would pass for the next client's response.
func (c *http1Conn) alive() bool {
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

func (c *http1Conn) roundTrip(ctx context.Context, req *Request) (*Response, error) {
	stop := context.AfterFunc(ctx, c.abort)
	uploaded, err := c.write(req)
	var resp *h1.Response
	if err == nil {
		resp, err = c.read(req)
	}
	if err != nil {
		stop()
		return nil, err
	}
	if resp.Status == http.StatusSwitchingProtocols {
		stop()
		return &Response{Response: resp.Response, Switched: c.conn, Early: c.wire.TakeBuffered()}, nil
	}
	return &Response{Response: resp.Response, finish: func() bool {
		return stop() && resp.KeepAlive && resp.Consumed() && succeeded(uploaded)
	}}, nil
}

func (c *http1Conn) write(req *Request) (uploaded chan error, err error) {
	chunked := c.wire.WriteRequestHead(&req.Request)
	if req.Body == nil {
		if err := c.wire.WriteContent(nil, false); err != nil {
			return nil, &lostError{error: err}
		}
		return nil, nil
	}
	uploaded = make(chan error, 1)
	go func(body message.Body) {
		defer fault.Contain(func(error) { c.abort() })
		err := c.wire.WriteContent(body, chunked)
		// If the origin stopped reading, its answer may say why. If the client stopped sending, the origin must see it.
		_, originStopped := errors.AsType[message.WriteError](err)
		if err != nil && !originStopped {
			c.abort()
		}
		uploaded <- err
	}(req.Body)
	return uploaded, nil
}

func succeeded(uploaded chan error) bool {
	if uploaded == nil {
		return true
	}
	select {
	case err := <-uploaded:
		return err == nil
	case <-time.After(uploadGrace):
		return false
	}
}

func (c *http1Conn) read(req *Request) (*h1.Response, error) {
	if _, err := c.wire.Peek(1); err != nil {
		return nil, &lostError{error: err}
	}
	for range maxInterim {
		resp, err := c.wire.ReadResponse(req.Method)
		switch {
		case err != nil:
			return nil, err
		case resp.Status == http.StatusSwitchingProtocols && !req.Switch:
			return nil, errors.New("the origin switched protocols unasked")
		case resp.Status == http.StatusSwitchingProtocols, resp.Status >= http.StatusOK:
			return resp, nil
		}
		req.Inform(resp.Status, resp.Header)
	}
	return nil, errors.New("too many interim responses")
}
