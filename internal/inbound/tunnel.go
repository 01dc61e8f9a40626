package inbound

import (
	"context"
	"net/url"
	"strings"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// A refuser tells a client, in its own protocol, why it gets no tunnel or flow.
type refuser interface{ refuse(*fault.Error) }

// A tunnelClient has asked for a tunnel. Exactly one of its methods is called.
type tunnelClient interface {
	core.TunnelClient
	refuser
}

// A udpClient has asked for a UDP flow. Exactly one of its methods is called.
type udpClient interface {
	core.UDPClient
	refuser
}

// refuseTunnel closes the call's entry as a failure, and tells the client.
func (c call) refuseTunnel(client refuser, err error) { client.refuse(c.Refuse(err)) }

// serveConnect serves a CONNECT request in any version of HTTP.
func (h *Handler) serveConnect(ctx context.Context, c call, target string, client tunnelClient) {
	if c.peer.inTunnel() {
		c.refuseTunnel(client, fault.Misdirected.Errorf("CONNECT inside a tunnel"))
		return
	}
	if c.peer.destination != nil {
		c.Entry.Door = journal.DoorTransparent
		c.refuseTunnel(client, errNotAProxyPort)
		return
	}
	host, port, err := connect.ParseTarget(target)
	if err != nil {
		c.refuseTunnel(client, fault.BadRequest.Errorf("%w", err))
		return
	}
	c.Absolute = hostname.IsAbsolute(target)
	h.serveTunnel(ctx, c, host, port, client)
}

// serveTunnel serves a request for a tunnel from any way in. It may return while the relay goes on.
func (h *Handler) serveTunnel(ctx context.Context, c call, host string, port uint16, client tunnelClient) {
	inner, err := c.settings.Engine.Tunnels.Serve(ctx, c.Request, host, port, client)
	switch {
	case err != nil:
		c.refuseTunnel(client, err)
	case inner != nil:
		h.serveInnerHTTP(ctx, c, inner)
	}
}

// serveInnerHTTP speaks HTTP inside a tunnel, to the client that opened it with the given call.
func (h *Handler) serveInnerHTTP(ctx context.Context, opener call, inner *core.InnerHTTP) {
	conn := sock.WithPrefix(inner.Client.Conn, inner.Client.Early)
	p := peer{client: opener.Client, tunnel: inner.Origin, absolute: opener.Absolute, tunnelState: inner.State}
	p.tunnelSNI = opener.Entry.ServerName
	s := h.newSession(conn, p, inner.Client.Release)
	defer s.end()
	defer inner.State.Close()
	if len(opener.Via) == 0 {
		s.socket = opener.peer.socket
	}
	// If the tunnel is a stream, only its context shows that the client has left.
	stop := context.AfterFunc(ctx, func() { s.cancel(context.Cause(ctx)) })
	defer stop()
	grant := opener.Grant(s)
	defer grant.Release()

	read, serve := s.wire.AwaitMessage, s.serveHTTP1
	if inner.HTTP2 {
		read, serve = s.readPreface, s.serveHTTP2
	}
	if err := s.awaitFirstUse(read); err == nil {
		serve()
	}
}

// serveConnectUDP serves a CONNECT-UDP request in any version of HTTP.
func (c call) serveConnectUDP(ctx context.Context, target string, client udpClient) {
	host, port, err := connect.ParseUDPTarget(target)
	if err != nil {
		c.refuseTunnel(client, fault.BadRequest.Errorf("%w", err))
		return
	}
	c.Absolute = hasAbsoluteUDPHost(target)
	c.serveUDP(ctx, host, port, client)
}

// hasAbsoluteUDPHost reports whether the host has a final dot, in a valid target that ends in /HOST/PORT/.
func hasAbsoluteUDPHost(target string) bool {
	segments := strings.Split(strings.TrimSuffix(target, "/"), "/")
	host, _ := url.PathUnescape(segments[len(segments)-2])
	return hostname.IsAbsolute(host)
}

// serveUDP serves a request for a UDP flow from any way in, until the flow ends.
func (c call) serveUDP(ctx context.Context, host string, port uint16, client udpClient) {
	if err := c.settings.Engine.UDP.Serve(ctx, c.Request, host, port, client); err != nil {
		c.refuseTunnel(client, err)
	}
}
