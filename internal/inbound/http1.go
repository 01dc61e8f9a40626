package inbound

import (
	"errors"
	"net/http"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// An http1Client reads the requests of an HTTP/1 session, and answers the current one.
type http1Client struct {
	*session
	req      *h1.Request
	watchdog watchdog
	reusable bool // the response has left the connection fit for another request
}

// serveHTTP1 serves requests until the connection ends or becomes a tunnel. The handshake's deadline is running.
func (s *session) serveHTTP1() {
	c := &http1Client{session: s}
	for c.serveRequest() {
		if !c.awaitRequest() {
			return
		}
	}
}

// serveRequest serves one request, and reports whether another may follow.
func (c *http1Client) serveRequest() bool {
	var err error
	c.req, err = c.wire.ReadRequest()
	if err != nil {
		c.rejectHead(err)
		return false
	}
	c.reusable = false
	c.dispatch(&c.req.Request)
	if !c.reusable && !c.handedOver() {
		c.linger()
	}
	return c.reusable && c.ctx.Err() == nil
}

func (c *http1Client) dispatch(msg *message.Request) {
	switch {
	case msg.Method == http.MethodConnect:
		call := c.handler.newHTTPCall(&c.peer, journal.DoorConnect, msg)
		c.handler.serveConnect(c.ctx, call, msg.Target, c)
	case !c.inTunnel() && connect.IsUDPUpgrade(msg.Method, msg.Target, msg.Header):
		call := c.handler.newHTTPCall(&c.peer, journal.DoorConnectUDP, msg)
		call.serveConnectUDP(c.ctx, msg.Target, c)
	default:
		call := c.handler.newHTTPCall(&c.peer, c.httpDoor(), msg)
		c.conn.SetDeadline(time.Time{})
		c.watchdog.start(call, c.conn, c.shutdown.cancel)
		call.serveHTTP(c.ctx, msg, c)
		c.watchdog.stop()
	}
}

// linger lets the client read the last response, if closing now could meet more of its input and so send a reset.
func (c *http1Client) linger() {
	uploading := !c.req.Consumed()
	if uploading {
		c.wire = nil // the upload may still be reading the buffers, so they cannot go back to the pool
	}
	if uploading || c.req.KeepAlive || c.req.Method == http.MethodConnect {
		sock.Linger(c.conn)
	}
}

// awaitRequest waits for the first byte of another request, and then starts the clock for its head.
func (c *http1Client) awaitRequest() bool {
	settings := c.handler.settings()
	c.conn.SetDeadline(time.Now().Add(settings.keepAliveTimeout()))
	draining := c.shutdown.setOnDrain(c.interruptRead)
	if draining {
		return false
	}
	err := c.wire.AwaitMessage()
	interrupted := c.shutdown.setOnDrain(nil)
	if err != nil {
		return false
	}
	if interrupted || !c.wire.HeadBuffered() {
		c.conn.SetDeadline(time.Now().Add(settings.HandshakeTimeout))
	}
	return true
}

func (c *http1Client) interruptRead() { c.conn.SetReadDeadline(sock.Past) }

func (c *http1Client) rejectHead(err error) {
	failure := fault.From(err, fault.BadRequest)
	switch {
	case errors.Is(err, h1.ErrHeadTooLarge):
		failure = fault.HeadTooLarge.Errorf("the request head is over %d bytes (--max-head)", c.handler.settings().MaxHead)
	case errors.Is(err, os.ErrDeadlineExceeded):
		failure = fault.SlowClient.Errorf("the request head did not arrive in time (--handshake-timeout)")
	case failure.Kind == fault.Terminated:
		return
	}
	c.handler.logFailure(&c.peer, c.httpDoor(), failure)
	c.req = &h1.Request{Request: message.Request{Method: http.MethodGet, Version: "1.1"}}
	c.refuse(failure)
	sock.Linger(c.conn)
}

// Inform implements core.HTTPClient.
func (c *http1Client) Inform(status int, header http.Header) {
	if err := c.wire.WriteInterim(&message.Response{Status: status, Header: header}); err != nil {
		c.cancel(fault.From(err, fault.ClientGone))
	}
}

// Respond implements core.HTTPClient. It keeps the connection only if the request has been read to its end: what is
// left of a body must never be taken for the next request.
func (c *http1Client) Respond(resp *message.Response) (err error) {
	keepAlive := c.client.Refusal == nil && !c.handler.noKeepAlive.Load() && c.req.Consumed()
	c.reusable, err = c.wire.WriteResponse(c.req, resp, keepAlive)
	endsByClosing := resp.Length == message.Unknown && c.req.Version == "1.0"
	if err != nil && endsByClosing { // nothing but a reset can show that it was cut off
		sock.Reset(c.conn)
	}
	return err
}

// SwitchProtocols implements core.ProtocolSwitcher.
func (c *http1Client) SwitchProtocols(resp *message.Response) (core.ClientConn, error) {
	c.watchdog.stop()
	err := c.wire.WriteInterim(resp)
	return c.handOver(), err
}

// Accept implements core.TunnelClient.
func (c *http1Client) Accept(nextHop string) (core.ClientConn, error) {
	c.renewWriteDeadline()
	return c.handOver(), connect.Established(c.conn, connectedStatus(nextHop))
}

// AcceptUDP implements core.UDPClient.
func (c *http1Client) AcceptUDP(nextHop string) (connect.Packets, error) {
	c.renewWriteDeadline()
	header := connect.UDPUpgradeHeader(connectedStatus(nextHop))
	err := c.wire.WriteInterim(&message.Response{Status: http.StatusSwitchingProtocols, Header: header})
	c.conn.SetDeadline(time.Time{})
	return connect.NewCapsules(sock.WithPrefix(c.conn, c.wire.TakeBuffered())), err
}

// refuse always closes, since bytes meant for the tunnel may follow the request.
func (c *http1Client) refuse(failure *fault.Error) {
	c.renewWriteDeadline()
	c.wire.WriteResponse(c.req, refusalResponse(failure), false) //nolint:errcheck // The connection ends either way.
}
