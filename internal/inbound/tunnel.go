package proxy

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// serveInside speaks HTTP to the client of a tunnel: in the clear, to upgrade its requests, or under a certificate of
// our own, to intercept them. Each request is a job of its own, and the tunnel's entry gives way to theirs.
func (j *job) serveInside(ctx context.Context, client handover, scheme string) {
	v := *j.visitor
	v.tunnel = svcbresolve.Origin{Scheme: scheme, Host: j.ask.Host, Port: j.ask.Port}
	v.credentials = j.credentials
	c := j.server.newSession(sock.WithPrefix(client.conn, client.early), v, client.release)
	defer c.end()
	defer context.AfterFunc(ctx, func() { c.cancel(context.Cause(ctx)) })() // how a stream shows that its client has left
	c.conn.SetDeadline(time.Now().Add(j.cfg.HandshakeTimeout))
	if scheme == "https" && !c.startTLS(j.issuer.Config(j.ask.Host)) {
		return
	}
	if c.negotiatedHTTP2() {
		c.serveHTTP2()
	} else {
		c.serveHTTP1()
	}
}
