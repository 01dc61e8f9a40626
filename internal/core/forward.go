package core

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// An HTTPClient is a client that waits for the response to one request, in any version of HTTP.
type HTTPClient interface {
	// Inform sends an interim response.
	Inform(status int, header http.Header)
	// Respond sends the final response, with its body.
	Respond(*message.Response) error
}

// A ProtocolSwitcher is an HTTPClient that can take a 101.
type ProtocolSwitcher interface {
	// SwitchProtocols sends the 101, and gives up the connection, even with an error.
	SwitchProtocols(*message.Response) (ClientConn, error)
}

// A Forwarder serves HTTP requests for origins.
type Forwarder struct {
	admission *admission
	pool      *upstream.Pool
	joiner    joiner
	pseudonym string
}

// Serve sends a request, whose Target is in origin form, to origin, and the response to the client.
func (f *Forwarder) Serve(ctx context.Context, req *Request, origin Origin, msg *message.Request, client HTTPClient) error {
	entry := req.Entry
	entry.Method = msg.Method
	entry.Path = LoggedPath(msg.Target)
	permit, err := f.admission.admit(req, origin)
	if err != nil {
		return err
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
		origin = plan.Origin
		entry.Upgrade = chooseUpgrade(permit.upgrade, msg, protocols != "")
	}
	if entry.Upgrade == UpgradeRedirect {
		req.Answer(client, redirect(origin, msg.Target))
		return nil
	}
	if origin.Scheme == "http" && permit.decision.RefuseCleartext {
		return permit.forbid("clear text to " + origin.Authority())
	}
	if final := applyMaxForwards(msg); final != nil {
		req.Answer(client, final)
		return nil
	}

	out := permit.upstreamRequest(plan, origin.Scheme == "https")
	out.Request = *msg
	out.Host = origin.Authority()
	out.Switch = protocols != ""
	f.rewriteRequest(&out.Request, protocols, &entry.Sent)
	out.Inform = f.interimTo(client, msg.Version)
	return f.exchange(ctx, permit, out, client)
}

// Answer gives the client a response of the proxy's own, and closes the entry.
func (r *Request) Answer(client HTTPClient, resp *message.Response) {
	r.Entry.Status = resp.Status
	r.Finish(client.Respond(resp))
}

func (f *Forwarder) rewriteRequest(msg *message.Request, protocols string, sent *atomic.Int64) {
	if msg.Body != nil {
		msg.Body = &countedBody{msg.Body, sent}
	}
	takesTrailers := httpguts.HeaderValuesContainsToken(msg.Header["Te"], "trailers")
	f.rewriteForNextHop(msg.Header, msg.Version, protocols)
	if takesTrailers {
		msg.Header["Te"] = []string{"trailers"} // without which gRPC does not work
	}
}

// interimTo returns what passes interim responses to a client, unless its version has none (RFC 9110 §15.2).
func (f *Forwarder) interimTo(client HTTPClient, version string) func(int, http.Header) {
	return func(status int, header http.Header) {
		if version != "1.0" {
			f.rewriteForNextHop(header, "1.1", "")
			client.Inform(status, header)
		}
	}
}

// exchange sends a request that is ready, and passes its response on.
func (f *Forwarder) exchange(ctx context.Context, permit *permit, out *upstream.Request, client HTTPClient) error {
	req, entry := permit.request, permit.request.Entry
	resp, err := f.pool.RoundTrip(ctx, out)
	entry.Route = out.Route
	if err != nil {
		return err
	}
	defer resp.Close()
	entry.Reused = resp.Reused
	if err := checkResponse(permit, out, resp); err != nil {
		return err
	}

	entry.Status = resp.Status
	permit.connected(out.Route)
	if resp.Switched != nil {
		f.switchProtocols(req, resp, client.(ProtocolSwitcher))
		return nil
	}
	f.rewriteForNextHop(resp.Header, resp.Version, "")
	if resp.Body != nil {
		resp.Body = &countedBody{resp.Body, &entry.Received}
	}
	err = client.Respond(&resp.Response)
	req.Finish(responseFailure(ctx, err))
	return nil
}

func checkResponse(permit *permit, req *upstream.Request, resp *upstream.Response) error {
	if req.Dial.Forward && resp.Status == http.StatusProxyAuthRequired {
		return fault.Parent.Errorf("parent %s wants other credentials than its URL has", permit.parent)
	}
	if resp.Switched != nil && !httpguts.HeaderValuesContainsToken(req.Header["Upgrade"], resp.Header.Get("Upgrade")) {
		resp.Switched.Close()
		return fault.BadResponse.Errorf("the origin switched to a protocol that was not offered")
	}
	return checkUpgradeLoop(permit.upgrade, req, resp)
}

// switchProtocols passes on a 101, and makes a tunnel of the two connections.
func (f *Forwarder) switchProtocols(req *Request, resp *upstream.Response, client ProtocolSwitcher) {
	f.rewriteForNextHop(resp.Header, resp.Version, resp.Header.Get("Upgrade"))
	conn, err := client.SwitchProtocols(&resp.Response)
	if err != nil {
		resp.Switched.Close()
		conn.close()
		req.Finish(fault.From(err, fault.ClientGone))
		return
	}
	f.joiner.join(req, conn, relay.Side{Conn: resp.Switched, Early: resp.Early})
}

// responseFailure says whose fault it was that a response did not get through.
func responseFailure(ctx context.Context, err error) error {
	_, clientFailed := errors.AsType[message.WriteError](err)
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case clientFailed:
		return fault.ClientGone.Errorf("sending the response: %w", err)
	}
	return fmt.Errorf("the response was cut off: %w", err)
}

type countedBody struct {
	message.Body
	count *atomic.Int64
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.Body.Read(p)
	b.count.Add(int64(n))
	return n, err
}
