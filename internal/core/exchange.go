package core

import (
	"context"
	"fmt"
	"net/http"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// An exchange is a request that is ready to go out, and the way back for its responses.
type exchange struct {
	forwarder *Forwarder
	permit    *permit
	client    HTTPClient
	out       upstream.Request
	grant     *Grant

	interim          atomic.Int64 // how many interim responses have come
	upload, download countedBody
}

func (x *exchange) run(ctx context.Context) error {
	req, entry := x.permit.request, x.permit.request.Entry
	x.out.Body = x.upload.wrap(x.out.Body, &entry.Sent)
	x.out.Inform = x.inform
	if req.isRevocable() { // an upload, or the wait for a response, may last long
		x.out.CheckRoute = func(route dial.Route) error {
			entry.Route = route
			x.setGrant(req.Grant(x))
			return context.Cause(ctx)
		}
	}
	defer x.setGrant(nil)
	req.exchange.Store(x)
	resp, err := x.roundTrip(ctx)
	entry.Route = x.out.Route
	x.permit.reportDial(ctx, x.out.Dial)
	if err != nil {
		return err
	}
	entry.Reused = resp.Reused
	req.Tunnel.warmup.passTo(entry)
	if err := x.check(resp); err != nil {
		resp.Close()
		return err
	}

	noteResponse(entry, &resp.Response)
	x.permit.connected(x.out.Route)
	x.setGrant(req.goLive(x))
	promisesLogins := resp.OffersConnectionLogin() && !x.intercepted()
	x.forwarder.hop.rewriteResponse(&resp.Response, x.intercepted())
	if promisesLogins {
		promiseConnectionLogins(&resp.Response)
	}
	if resp.Switched != nil {
		x.switchProtocols(ctx, resp)
	} else {
		req.Finish(x.respond(ctx, resp))
	}
	return nil
}

// Abort implements journal.Aborter.
func (x *exchange) Abort(cause error) {
	req := x.permit.request
	req.Carrier.AbortRequest(req, cause)
}

func (x *exchange) setGrant(grant *Grant) {
	x.grant.Release()
	x.grant = grant
}

func (x *exchange) roundTrip(ctx context.Context) (*upstream.Response, error) {
	if x.permit.target != nil {
		return x.roundTripToTarget(ctx)
	}
	return x.forwarder.pool.RoundTrip(ctx, &x.out)
}

func (x *exchange) intercepted() bool { return x.permit.request.Entry.Door == journal.DoorIntercept }

// inform passes on an interim response, unless the client's version has none (RFC 9110 §15.2).
func (x *exchange) inform(resp *message.Response) {
	x.interim.Add(1)
	if x.out.Version != "1.0" {
		x.forwarder.hop.rewriteResponse(resp, x.intercepted())
		x.client.Inform(resp)
	}
}

// check refuses a response that must not reach the client.
func (x *exchange) check(resp *upstream.Response) error {
	switch {
	case x.out.Dial.Forward && resp.Status == http.StatusProxyAuthRequired:
		next := x.out.Dial.Parent
		return fault.Parent.Errorf("parent %s wants %s", next, next.Wants(resp.Header))
	case resp.Switched != nil && !switchesAsOffered(&x.out.Request, &resp.Response):
		resp.Switched.Close()
		return fault.BadResponse.Errorf("the origin switched to a protocol that was not offered")
	case resp.Codings != "" && x.out.Version != "1.1":
		return fault.BadResponse.Errorf("the origin used Transfer-Encoding: %s, which only HTTP/1.1 can carry", resp.Codings)
	}
	return checkUpgradeLoop(x.permit.upgrade, &x.out, resp)
}

// respond passes on the final response, and lets an upload that is still going on finish.
func (x *exchange) respond(ctx context.Context, resp *upstream.Response) error {
	defer resp.Close()
	received := &x.permit.request.Entry.Received
	resp.Body = x.download.wrap(resp.Body, received)
	err := x.client.Respond(&resp.Response)
	if err == nil {
		if uploading := resp.Uploading(); uploading != nil {
			x.client.AwaitUpload(ctx, &resp.Response, uploading)
		}
		return nil
	}

	// A client that has all that was declared need not wait for the end of the stream.
	leftSatisfied := fault.ClientGone.Has(context.Cause(ctx)) && received.Load() == resp.Length
	switch {
	case leftSatisfied && !message.IsWriteError(err):
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case message.IsWriteError(err):
		return fault.ClientGone.Errorf("sending the response: %w", err)
	}
	return x.out.BlameCutOff(fmt.Errorf("the response was cut off by the origin: %w", err))
}

// switchProtocols passes on a 101, and makes a tunnel of the two connections once the request's body has gone through.
func (x *exchange) switchProtocols(ctx context.Context, resp *upstream.Response) {
	req := x.permit.request
	server := relay.Side{Conn: resp.Switched, Early: resp.Early}
	x.client.Inform(&resp.Response)
	err := resp.AwaitBodySent(ctx)
	resp.Close()
	if err != nil {
		sock.Reset(server.Conn)
		req.Finish(err)
		return
	}
	x.forwarder.joiner.join(req, x.client.(ProtocolSwitcher).HandOver(), server)
}

// A countedBody adds what is read of a body to one of the entry's counts.
type countedBody struct {
	message.Body
	count *atomic.Int64
}

// wrap returns nil for no body.
func (b *countedBody) wrap(body message.Body, count *atomic.Int64) message.Body {
	if body == nil {
		return nil
	}
	*b = countedBody{body, count}
	return b
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	b.count.Add(int64(n))
	return n, err
}
