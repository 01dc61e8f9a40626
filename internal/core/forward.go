package core

import (
	"cmp"
	"context"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// An HTTPClient is a client that waits for the response to one request, in any version of HTTP.
type HTTPClient interface {
	// Inform sends an interim response, or a 101.
	Inform(*message.Response)
	// Respond sends the final response, with its body.
	Respond(*message.Response) error
	// AwaitUpload follows a response that has ended before its request. It returns when uploaded is closed, or when the
	// client can be expected to send no more.
	AwaitUpload(ctx context.Context, resp *message.Response, uploaded <-chan struct{})
}

// A ProtocolSwitcher is an HTTPClient that can take a 101.
type ProtocolSwitcher interface {
	// HandOver gives up the connection, once the 101 has been sent and the request has been read.
	HandOver() ClientConn
}

// A Forwarder serves HTTP requests for origins.
type Forwarder struct {
	admission *admission
	pool      *upstream.Pool
	joiner    joiner
	hop       hop
}

// Serve sends a request to origin, and the response to the client. The request's Target is in origin form, and its Host
// is one of the ways to spell origin.
func (f *Forwarder) Serve(ctx context.Context, req *Request, origin Origin, msg *message.Request, client HTTPClient) error {
	entry := req.Entry
	entry.Method = LoggedMethod(msg.Method)
	entry.Path = LoggedPath(msg.Target)
	timedOut := req.Tunnel.failure.passTo(req)
	permit, err := f.admission.admit(req, origin)
	if err != nil || timedOut != nil {
		return cmp.Or(err, timedOut)
	}
	plan, err := permit.resolve(ctx, origin.Scheme)
	entry.Plan = plan
	if err != nil {
		return err
	}

	var protocols string
	if _, canSwitch := client.(ProtocolSwitcher); canSwitch {
		protocols = offeredProtocols(msg)
	}
	if origin.Scheme == "http" && plan.Upgrade {
		msg.Host = hostAfterUpgrade(msg.Host, origin)
		origin = plan.Origin
		entry.Upgrade = chooseUpgrade(permit.upgrade, msg, protocols != "")
	}
	if entry.Upgrade == UpgradeRedirect {
		req.Answer(client, redirect(origin, msg.Target))
		return nil
	}
	if err := permit.checkCleartext(origin); err != nil {
		return err
	}
	if final := applyMaxForwards(msg); final != nil {
		req.Answer(client, final)
		return nil
	}

	f.hop.rewriteRequest(msg, protocols, entry.Door == journal.DoorIntercept)
	x := &exchange{forwarder: f, permit: permit, client: client}
	permit.fillUpstreamRequest(&x.out, plan, origin.Scheme == "https")
	x.out.Request = *msg
	x.out.Switch = protocols != ""
	if permit.target != nil {
		aimAtTarget(&x.out, permit.target, origin, req)
	}
	return x.run(ctx)
}

func (p *permit) checkCleartext(origin Origin) error {
	if origin.Scheme == "http" && p.decision.RefuseCleartext {
		return p.forbid("clear text to " + origin.Authority())
	}
	return nil
}

// Answer gives the client a response of the proxy's own, and closes the entry.
func (r *Request) Answer(client HTTPClient, resp *message.Response) {
	r.Entry.Status = resp.Status
	r.Finish(client.Respond(resp))
}

// Progress returns a number that changes whenever a forwarded request moves, in either direction. Any goroutine may ask.
func (r *Request) Progress() int64 {
	progress := r.Entry.Sent.Load() + r.Entry.Received.Load()
	if x := r.exchange.Load(); x != nil {
		progress += x.interim.Load() + x.out.Progress()
	}
	return progress
}

// Delivering reports whether some of a forwarded request's body has yet to reach the origin. Any goroutine may ask.
func (r *Request) Delivering() bool {
	x := r.exchange.Load()
	return x != nil && x.out.Delivering()
}

// CloseWrite passes on that the client of a forwarded request has closed its sending half. Any goroutine may call it. It
// does nothing until the request has been sent, so it should be called again from time to time.
func (r *Request) CloseWrite() {
	if x := r.exchange.Load(); x != nil {
		x.out.CloseWrite()
	}
}
