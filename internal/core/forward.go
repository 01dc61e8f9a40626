package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A responder answers one HTTP request in its client's version of HTTP.
type responder interface {
	inform(status int, header http.Header)
	respond(*message.Response) error
}

// A switcher is a responder that can pass on a 101.
type switcher interface {
	switchProtocols(*message.Response) (handover, error)
}

// forward serves a request for origin, whose Target is in origin form. It closes the job's entry, or leaves that to
// the relay.
func (j *job) forward(ctx context.Context, client responder, origin svcbresolve.Origin, req *message.Request) {
	j.entry.Method = req.Method
	j.entry.Path = withoutQuery(req.Target)
	if err := j.admit(origin); err != nil {
		j.refuseRequest(client, req, err)
		return
	}
	local, out, err := j.route(ctx, client, req)
	if local != nil {
		j.answer(client, local, nil)
		return
	}
	var resp *upstream.Response
	if err == nil {
		resp, err = j.pool.RoundTrip(ctx, out)
		j.entry.Route = out.Route
	}
	if err != nil {
		j.refuseRequest(client, req, err)
		return
	}
	defer resp.Close()
	j.entry.Reused = resp.Reused
	if err := j.checkResponse(out, resp); err != nil {
		j.refuseRequest(client, req, err)
		return
	}
	j.passOn(ctx, client, resp)
}

// withoutQuery returns a copy of a target's path, cut to a length that the log and the history can afford.
func withoutQuery(target string) string {
	const maxPath = 256
	if end := strings.IndexAny(target, "?#"); end >= 0 {
		target = target[:end]
	}
	return strings.Clone(target[:min(len(target), maxPath)])
}

// route resolves the origin, and returns either the proxy's own answer or the request to send.
func (j *job) route(ctx context.Context, client responder, req *message.Request) (*message.Response, *upstream.Request, error) {
	origin := j.entry.Origin
	plan, err := j.resolve(ctx, origin.Scheme)
	if j.entry.Plan = plan; err != nil {
		return nil, nil, err
	}
	_, canSwitch := client.(switcher)
	protocols := ""
	if canSwitch {
		protocols = upgradeOffer(req)
	}
	if origin.Scheme == "http" && plan.Upgrade {
		origin = plan.Origin
		if j.entry.Upgrade = j.chooseUpgrade(req, protocols != ""); j.entry.Upgrade == upgradeRedirect {
			return redirect(origin, req.Target), nil, nil
		}
	}
	if origin.Scheme == "http" && j.decision.RefuseCleartext {
		return nil, nil, j.forbids("clear text to " + origin.Authority())
	}
	if final := spendForward(req); final != nil {
		return final, nil, nil
	}
	out := j.upstreamRequest(plan, origin.Scheme == "https")
	out.Request, out.Switch = *req, protocols != ""
	out.Host = origin.Authority()
	if req.Body != nil {
		out.Body = &countedBody{req.Body, &j.entry.Sent}
	}
	takesTrailers := httpguts.HeaderValuesContainsToken(req.Header["Te"], "trailers")
	j.nextHop(out.Header, req.Version, protocols)
	if takesTrailers {
		out.Header["Te"] = []string{"trailers"} // without which gRPC does not work
	}
	version := req.Version
	out.Inform = func(status int, header http.Header) {
		if version != "1.0" {
			j.nextHop(header, "1.1", "")
			client.inform(status, header)
		}
	}
	return nil, out, nil
}

func (j *job) upstreamRequest(plan *svcbresolve.Result, secure bool) *upstream.Request {
	return &upstream.Request{Dial: j.dialRequest(plan, nil), Secure: secure, Client: j.visitor.ctx}
}

// nextHop readies the fields of a message that arrived in that version of HTTP, with the protocols to switch to.
func (j *job) nextHop(header http.Header, version, protocols string) {
	message.RemoveHopByHop(header)
	header["Via"] = append(header["Via"], version+" "+j.server.pseudonym)
	if protocols != "" {
		header["Connection"], header["Upgrade"] = []string{"Upgrade"}, []string{protocols}
	}
}

// upgradeOffer returns the protocols that a request asks to switch to. HTTP/2 and TLS are left out: after those, the
// connection would carry requests that policy never saw.
func upgradeOffer(req *message.Request) string {
	if req.Header["Upgrade"] == nil || req.Version != "1.1" || req.Body != nil || !httpguts.HeaderValuesContainsToken(req.Header["Connection"], "upgrade") {
		return ""
	}
	var protocols []string
	for protocol := range message.Tokens(req.Header["Upgrade"]) {
		if name, _, _ := strings.Cut(strings.ToLower(protocol), "/"); name != "h2c" && name != "h2" && name != "http" && name != "tls" {
			protocols = append(protocols, protocol)
		}
	}
	return strings.Join(protocols, ", ")
}

// spendForward counts Max-Forwards down, and answers the request if it may go no further (RFC 9110 §7.6.2).
func spendForward(req *message.Request) *message.Response {
	if req.Method != http.MethodOptions && req.Method != http.MethodTrace {
		return nil
	}
	switch left, err := strconv.ParseUint(req.Header.Get("Max-Forwards"), 10, 32); {
	case err != nil:
	case left > 0:
		req.Header.Set("Max-Forwards", strconv.FormatUint(left-1, 10))
	case req.Method == http.MethodTrace:
		return message.Text(http.StatusNotImplemented, name+" does not echo requests")
	default:
		return message.Text(http.StatusOK, name)
	}
	return nil
}

func (j *job) checkResponse(req *upstream.Request, resp *upstream.Response) error {
	if req.Dial.Forward && resp.Status == http.StatusProxyAuthRequired {
		return fault.Parent.Errorf("parent %s wants other credentials than its URL has", j.parent)
	}
	if resp.Switched != nil && !httpguts.HeaderValuesContainsToken(req.Header["Upgrade"], resp.Header.Get("Upgrade")) {
		resp.Switched.Close()
		return fault.BadResponse.Errorf("the origin switched to a protocol that was not offered")
	}
	return j.checkUpgradeLoop(req, resp)
}

// passOn gives the client the origin's response.
func (j *job) passOn(ctx context.Context, client responder, resp *upstream.Response) {
	j.entry.Status = resp.Status
	j.arrived(j.entry.Route)
	if resp.Switched != nil {
		j.nextHop(resp.Header, resp.Version, resp.Header.Get("Upgrade"))
		switched, err := client.(switcher).switchProtocols(&resp.Response)
		if err != nil {
			resp.Switched.Close()
			switched.close()
			j.finish(fault.From(err, fault.ClientGone))
			return
		}
		j.join(switched, relay.Side{Conn: resp.Switched, Early: resp.Early})
		return
	}
	j.nextHop(resp.Header, resp.Version, "")
	if resp.Body != nil {
		resp.Body = &countedBody{resp.Body, &j.entry.Received}
	}
	err := client.respond(&resp.Response)
	if _, clientFailed := errors.AsType[message.WriteError](err); err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	} else if clientFailed {
		err = fault.ClientGone.Errorf("sending the response: %w", err)
	} else if err != nil {
		err = fmt.Errorf("the response was cut off: %w", err)
	}
	j.finish(err)
}

// answer gives the client a response of the proxy's own. If that stands for a failure, the entry gets the failure.
func (j *job) answer(client responder, resp *message.Response, failure error) {
	j.entry.Status = resp.Status
	j.finish(cmp.Or(failure, client.respond(resp)))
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
