package core

import (
	"context"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// forwardedFields are those in which a reverse proxy tells a server about the client.
var forwardedFields = []string{"Forwarded", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"}

// aimAtTarget readies a request for the target of its route. origin is what the client asked for.
func aimAtTarget(out *upstream.Request, target *routing.Target, origin Origin, req *Request) {
	out.Secure = target.Scheme == routing.HTTPS
	// A gRPC server speaks only HTTP/2, on a bare port too.
	isGRPC := out.Version == "2" && out.Header.IsGRPC()
	out.H2C = target.Scheme == routing.H2C || target.Scheme == routing.HTTP && isGRPC
	// --ip-family is about the network. A dev server picks its loopback address without asking.
	out.Dial.AnyFamily = target.IsLocal()
	setForwardedFields(&out.Request, origin, req)
}

// setForwardedFields tells a route's target what a server behind a reverse proxy expects to hear. The target will believe
// these fields, so what the client has claimed in them is dropped.
func setForwardedFields(msg *message.Request, origin Origin, req *Request) {
	msg.Header = slices.DeleteFunc(msg.Header, isForwardedField)
	msg.Header.Add("X-Forwarded-For", req.Client.Addr.Addr().WithZone("").String())
	msg.Header.Add("X-Forwarded-Host", msg.Host)
	msg.Header.Add("X-Forwarded-Proto", origin.Scheme)
}

// isForwardedField reads an underscore as a hyphen, since CGI, WSGI and Rack cannot tell them apart (RFC 3875 §4.1.18).
func isForwardedField(field message.Field) bool {
	field.Name = strings.ReplaceAll(field.Name, "_", "-")
	return slices.ContainsFunc(forwardedFields, field.Is)
}

// roundTripToTarget is roundTrip for a routed name.
func (x *exchange) roundTripToTarget(ctx context.Context) (*upstream.Response, error) {
	pacer := x.permit.request.Tunnel.pacer
	speaksHTTP1 := !x.out.Secure && !x.out.H2C
	if pacer != nil && speaksHTTP1 {
		answered, err := pacer.wait(ctx)
		if err != nil {
			return nil, err
		}
		defer answered()
	}

	resp, err := x.forwarder.pool.RoundTrip(ctx, &x.out)
	switch {
	case fault.Refused.Has(err): // a client that is no browser gets only this line
		const format = "nothing listens at %s, where the route for %s leads (%w)"
		return nil, fault.Refused.Errorf(format, x.permit.target.Authority(), x.permit.asked.Host, err)
	case err != nil:
		return nil, err
	}
	// A client would file the target's alternatives under the routed name. They would lead around the route, and outlast it.
	resp.Header.Del("Alt-Svc")
	return resp, nil
}
