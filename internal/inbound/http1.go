package inbound

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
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
	req           h1.Request
	request       *core.Request // if it is forwarded
	reply         connectReply  // if it is for a tunnel or a flow
	watchdog      watchdog
	reusable      bool  // the response has left the connection fit for another request
	cutOff        error // why the response is incomplete
	endsByClosing bool  // nothing else marks the end of the response

	backlogLimited bool

	// The watchdog owns these while it runs.
	inputEnded bool
	probed     bool
}

// serveHTTP1 serves requests until the connection ends or becomes a tunnel. The handshake's deadline is running.
func (s *session) serveHTTP1() {
	c := &http1Client{session: s}
	for c.serveRequest() {
		c.req.Reset()
		if !c.awaitRequest() {
			return
		}
	}
}

// serveRequest serves one request, and reports whether another may follow.
func (c *http1Client) serveRequest() bool {
	if err := c.wire.ReadRequest(&c.req); err != nil {
		c.rejectHead(err)
		return false
	}
	c.reusable, c.probed = false, false
	c.dispatch(&c.req.Request)
	if c.handedOver() {
		return false
	}
	// What is left of a body must never be taken for the next request.
	if c.reusable && c.req.Consumed() && c.ctx.Err() == nil {
		return true
	}
	c.prepareToClose()
	return false
}

func (c *http1Client) dispatch(msg *message.Request) {
	switch {
	case msg.Method == http.MethodConnect:
		call := c.handler.newConnectCall(&c.peer, journal.DoorConnect, msg, &c.reply)
		// The tunnel's entry keeps the host, and must not keep the whole head.
		c.handler.serveConnect(c.ctx, call, strings.Clone(msg.Target), c)
	case c.knowsOfProxy() && asksForUDP(msg):
		call := c.handler.newConnectCall(&c.peer, journal.DoorConnectUDP, msg, &c.reply)
		call.OpenStatus = http.StatusSwitchingProtocols
		call.serveConnectUDP(c.ctx, strings.Clone(msg.Target), c)
	default:
		call := c.handler.newHTTPCall(&c.peer, c.httpDoor(), msg)
		c.conn.SetDeadline(time.Time{})
		c.request = call.Request
		c.watchdog.start(call, c)
		call.serveHTTP(c.ctx, msg, c)
		c.watchdog.stop()
		c.request = nil
	}
}

func asksForUDP(msg *message.Request) bool {
	return msg.Header.Has("Upgrade") && connect.IsUDPUpgrade(msg.Method, msg.Target, msg.Header.ToHTTP())
}

// awaitRequest waits for the first byte of another request, and then starts the clock for its head.
func (c *http1Client) awaitRequest() bool {
	settings := c.handler.settings()
	c.conn.SetDeadline(time.Now().Add(c.idleTimeout()))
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
	case errors.Is(err, h1.ErrUnsupportedCoding): // RFC 9112 §6.1
		failure = fault.Unsupported.Errorf("%w", err)
	case errors.Is(err, os.ErrDeadlineExceeded):
		failure = fault.SlowClient.Errorf("the request head did not arrive in time (--handshake-timeout)")
	case failure.Kind == fault.Terminated:
		return
	}
	failure = c.handler.newFailedCall(&c.peer, c.httpDoor()).Refuse(failure)
	bodyMayFollow := c.req.Method != "" && failure.Kind != fault.SlowClient
	c.req = h1.Request{Request: message.Request{Method: http.MethodGet, Version: "1.1"}}
	c.refuse(failure)
	if bodyMayFollow {
		c.discardUpload()
	} else {
		sock.Linger(c.conn)
	}
}

// Inform implements core.HTTPClient.
func (c *http1Client) Inform(resp *message.Response) {
	if err := c.wire.WriteInterim(resp); err != nil {
		c.cancel(fault.ClientGone.Errorf("sending an interim response: %w", err))
	}
}

// Respond implements core.HTTPClient.
func (c *http1Client) Respond(resp *message.Response) error {
	c.limitBacklogFor(resp)
	bodyWillEnd := c.req.Consumed() || resp.AwaitsBody
	keepAlive := bodyWillEnd && c.client.Refusal == nil && !c.handler.noKeepAlive.Load()
	c.endsByClosing = resp.Length == message.Unknown && c.req.Version == "1.0"
	c.reusable, c.cutOff = c.wire.WriteResponse(&c.req, resp, keepAlive)
	return c.cutOff
}

// limitBacklogFor keeps the kernel from taking megabytes of a large HTTP/2 or HTTP/3 response at once. That would make a
// client that does not read look fast, and so earn its stream a large window.
func (c *http1Client) limitBacklogFor(resp *message.Response) {
	const large = 256 << 10
	multiplexed := resp.Version == "2" || resp.Version == "3"
	mayBeLarge := resp.Length == message.Unknown || resp.Length > large
	if multiplexed && mayBeLarge && !c.backlogLimited {
		sock.LimitUnsent(c.conn)
		c.backlogLimited = true
	}
}

// AwaitUpload implements core.HTTPClient.
func (c *http1Client) AwaitUpload(ctx context.Context, resp *message.Response, uploaded <-chan struct{}) {
	if !c.reusable { // the client may be waiting for that
		sock.CloseWrite(c.conn)
	}
	var silence time.Duration
	if resp.DeclinesBody() {
		silence = declinedUploadSilence
	}
	awaitUpload(ctx, c.request, uploaded, silence)
}

// HandOver implements core.ProtocolSwitcher.
func (c *http1Client) HandOver() core.ClientConn {
	c.watchdog.stop()
	return c.handOver()
}

// Accept implements core.TunnelClient.
func (c *http1Client) Accept(nextHop string) (core.ClientConn, error) {
	c.renewWriteDeadline()
	return c.handOver(), c.reply.established(c.conn, nextHop)
}

// AcceptUDP implements core.UDPClient.
func (c *http1Client) AcceptUDP(nextHop string) (connect.Packets, error) {
	c.renewWriteDeadline()
	header := message.FromHTTP(connect.UDPUpgradeHeader(c.reply.status(nextHop)))
	header = append(header, c.reply.fields()...)
	err := c.wire.WriteInterim(&message.Response{Status: http.StatusSwitchingProtocols, Header: header})
	c.conn.SetDeadline(time.Time{})
	return connect.NewCapsules(sock.WithPrefix(c.conn, c.wire.TakeBuffered())), err
}

// refuse always closes, since bytes meant for the tunnel may follow the request.
func (c *http1Client) refuse(failure *fault.Error) {
	if failure.Kind == fault.ClientGone {
		return
	}
	c.renewWriteDeadline()
	c.wire.WriteResponse(&c.req, c.reply.refusal(failure), false) //nolint:errcheck // The connection ends either way.
}
