package core

import (
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// aimAtTarget readies a request for the target of its route. origin is what the client asked for.
func aimAtTarget(out *upstream.Request, target *routing.Target, origin Origin, req *Request) {
	out.Secure = target.Scheme == routing.HTTPS
	// A gRPC server speaks only HTTP/2, on a bare port too.
	isGRPC := out.Version == "2" && upstream.IsGRPC(out.Header)
	out.H2C = target.Scheme == routing.H2C || target.Scheme == routing.HTTP && isGRPC
	setForwardedFields(&out.Request, origin, req)
}

// setForwardedFields tells a route's target what a server behind a reverse proxy expects to hear. The target will believe
// these fields, so what the client has claimed in them is dropped.
func setForwardedFields(msg *message.Request, origin Origin, req *Request) {
	msg.Header.Del("Forwarded")
	msg.Header.Set("X-Forwarded-For", req.Client.Addr.Addr().WithZone("").String())
	msg.Header.Set("X-Forwarded-Host", msg.Host)
	msg.Header.Set("X-Forwarded-Proto", origin.Scheme)
}
