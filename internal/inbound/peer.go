package inbound

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"net"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A peer is the other end of a connection: what all its requests have in common.
type peer struct {
	ctx        context.Context // ends with the connection
	client     access.Client
	serverName string // what it called the proxy in its TLS handshake
	// socket is the connection that the client itself has opened. It is nil behind a load balancer or another proxy.
	socket interface{ LocalAddr() net.Addr }
	// tunnel is set inside a tunnel, where requests are for this origin only, and come from whoever opened it.
	tunnel      core.Origin
	absolute    bool // the tunnel's host had a final dot
	tunnelState core.TunnelState
	tunnelSNI   string // the server name in the TLS that the proxy has ended
	// destination is set on a transparent listener.
	destination *originalDestination
}

func (p *peer) inTunnel() bool { return p.tunnel.Host != "" }

// knowsOfProxy reports whether the peer's requests are meant for a proxy, and not for an origin.
func (p *peer) knowsOfProxy() bool { return !p.inTunnel() && p.destination == nil }

// identify notes what a handshake with a TLS listener showed. roots are those that it used, if they are known.
func (p *peer) identify(state tls.ConnectionState, roots *x509.CertPool) {
	p.client.Certificate = access.PeerCertificate(state, roots)
	p.serverName = strings.ToLower(state.ServerName)
}

// httpDoor returns the door of the peer's forwarded requests.
func (p *peer) httpDoor() journal.Door {
	switch {
	case p.tunnel.Scheme == "https":
		return journal.DoorIntercept
	case p.destination != nil:
		return journal.DoorTransparent
	}
	return journal.DoorHTTP
}

// A call is one request of a peer, with the settings that it began under.
type call struct {
	*core.Request
	peer     *peer
	settings *Settings
}

func (h *Handler) newCall(p *peer, door journal.Door) call {
	settings := h.settings()
	req := settings.Engine.NewRequest(p.ctx, &p.client, door)
	req.Entry.ServerName = p.tunnelSNI
	return call{Request: req, peer: p, settings: settings}
}

// newHTTPCall is newCall for a request in any version of HTTP.
func (h *Handler) newHTTPCall(p *peer, door journal.Door, msg *message.Request) call {
	c := h.newCall(p, door)
	c.NoteHead(msg)
	c.Tunnel = p.tunnelState
	c.Via = msg.Header.Values("Via")
	if msg.Header.Has("Proxy-Authorization") && p.knowsOfProxy() {
		c.Client.Credentials = access.ParseBasic(msg.Header.Get("Proxy-Authorization"))
	}
	return c
}

// newFailedCall is newCall for a peer that has gone wrong before it made a request.
func (h *Handler) newFailedCall(p *peer, door journal.Door) call {
	c := h.newCall(p, door)
	c.Entry.Origin = p.tunnel
	return c
}

// logFailure records what went wrong before there was a request, where the client cannot be told.
func (h *Handler) logFailure(p *peer, door journal.Door, err error) {
	h.newFailedCall(p, door).Finish(err)
}
