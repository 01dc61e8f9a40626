package proxy

import (
	"errors"
	"net/http"
	"os"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// http1Door answers the current request of an HTTP/1 session.
type http1Door struct {
	*session
	req      *h1.Request
	watchdog watchdog
	reusable bool
}

// serveHTTP1 serves requests until the connection ends or becomes a tunnel. The handshake's deadline is running.
func (c *session) serveHTTP1() {
	d := &http1Door{session: c}
	for d.serveOne() {
		if !d.awaitNext() {
			return
		}
	}
}

func (d *http1Door) serveOne() (again bool) {
	var err error
	if d.req, err = d.wire.ReadRequest(); err != nil {
		d.rejectHead(err)
		return false
	}
	d.reusable = false
	req := &d.req.Request
	switch {
	case req.Method == http.MethodConnect:
		d.server.newHTTPJob(&d.visitor, journal.DoorConnect, req).connect(d.ctx, d, req.Target)
	case !d.inTunnel() && connect.IsUDPUpgrade(req.Method, req.Target, req.Header):
		d.server.newHTTPJob(&d.visitor, journal.DoorConnectUDP, req).connectUDP(d.ctx, d, req.Target)
	default:
		j := d.server.newHTTPJob(&d.visitor, d.httpDoor(), req)
		d.conn.SetDeadline(time.Time{})
		d.watchdog.start(j, d.conn, d.cancel)
		j.request(d.ctx, d, req)
		d.watchdog.stop()
	}
	if !d.reusable && d.release != nil {
		d.hangUp()
	}
	return d.reusable && d.ctx.Err() == nil
}

// hangUp ends the connection without destroying the response that is on its way.
func (d *http1Door) hangUp() {
	if !d.req.Consumed() {
		d.wire = nil // an upload may still be reading it, so it cannot go back to the pool
		sock.Linger(d.conn)
	} else if d.req.KeepAlive || d.req.Method == http.MethodConnect {
		sock.Linger(d.conn)
	}
}

// awaitNext waits for the first byte of another request, and then starts the clock for its head.
func (d *http1Door) awaitNext() bool {
	cfg := &d.server.engine.Load().cfg
	d.conn.SetDeadline(time.Now().Add(min(keepAliveIdle, cfg.IdleTimeout)))
	if !d.whenDraining(d.interrupt) {
		return false
	}
	err := d.wire.AwaitMessage()
	if draining := !d.whenDraining(nil); err == nil && (draining || !d.wire.HeadBuffered()) {
		d.conn.SetDeadline(time.Now().Add(cfg.HandshakeTimeout))
	}
	return err == nil
}

func (d *http1Door) interrupt() { d.conn.SetReadDeadline(sock.Past) }

func (d *http1Door) rejectHead(err error) {
	failure := fault.From(err, fault.BadRequest)
	switch {
	case errors.Is(err, h1.ErrHeadTooLarge):
		failure = fault.HeadTooLarge.Errorf("the request head is over %d bytes (--max-head)", d.server.engine.Load().cfg.MaxHead)
	case errors.Is(err, os.ErrDeadlineExceeded):
		failure = fault.SlowClient.Errorf("the request head did not arrive in time (--handshake-timeout)")
	case failure.Kind == fault.Terminated:
		return
	}
	d.logFailure(d.httpDoor(), failure)
	d.req = &h1.Request{Request: message.Request{Method: http.MethodGet, Version: "1.1"}}
	d.refuse(failure)
	sock.Linger(d.conn)
}

func (d *http1Door) inform(status int, header http.Header) {
	if err := d.wire.WriteInterim(&message.Response{Status: status, Header: header}); err != nil {
		d.cancel(fault.From(err, fault.ClientGone))
	}
}

// respond keeps the connection only if the request has been read to its end: what is left of a body must never be
// taken for the next request.
func (d *http1Door) respond(resp *message.Response) (err error) {
	keepAlive := d.refusal == nil && !d.server.draining.Load()
	stillUploading := !d.req.Consumed()
	if d.reusable, err = d.wire.WriteResponse(d.req, resp, keepAlive && !stillUploading); err != nil {
		if resp.Length == message.Unknown && d.req.Version == "1.0" { // nothing but a reset can show that this was cut off
			sock.Reset(d.conn)
		}
	}
	return err
}

func (d *http1Door) switchProtocols(resp *message.Response) (handover, error) {
	d.watchdog.stop()
	err := d.wire.WriteInterim(resp)
	return d.handOver(), err
}

func (d *http1Door) accept(route *dial.Route) (handover, error) {
	d.allowReply()
	return d.handOver(), connect.Established(d.conn, success(route))
}

func (d *http1Door) acceptUDP(route dial.Route) (connect.Packets, error) {
	d.allowReply()
	err := d.wire.WriteInterim(&message.Response{Status: http.StatusSwitchingProtocols, Header: connect.UDPUpgradeHeader(success(&route))})
	d.conn.SetDeadline(time.Time{})
	return connect.NewCapsules(sock.WithPrefix(d.conn, d.wire.TakeBuffered())), err
}

// refuse always closes, since bytes meant for the tunnel may follow the request.
func (d *http1Door) refuse(failure *fault.Error) {
	d.allowReply()
	d.wire.WriteResponse(d.req, refusal(failure), false) //nolint:errcheck // The connection ends either way.
}

// allowReply renews the deadline for writing, which the look-up and the dial may have used up.
func (c *session) allowReply() {
	c.conn.SetWriteDeadline(time.Now().Add(c.server.engine.Load().cfg.HandshakeTimeout))
}

// success is the Proxy-Status of an open tunnel.
func success(route *dial.Route) connect.Status {
	if route == nil {
		return connect.Status{Proxy: name}
	}
	return connect.Status{Proxy: name, NextHop: route.Authority()}
}
