package core

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// A SilentClient believes that it is connected to a server, and has sent nothing.
type SilentClient interface {
	// Conn lends the connection, for reading.
	Conn() net.Conn
	// HandOver gives it up.
	HandOver() ClientConn
}

// ServeSilent serves a client that has dialled an address and says nothing. It may be waiting for a server's greeting, or
// only be slow to name its host, so the address is dialled, and whoever speaks first decides.
//
// If that is the client, its bytes are returned: nothing has been joined, and the caller starts over with another Request.
// Otherwise ServeSilent is Serve for the address.
func (t *Tunneler) ServeSilent(ctx context.Context, req *Request, to netip.AddrPort, client SilentClient) ([]byte, error) {
	conn := client.Conn()
	permit, plan, err := t.admitSilent(ctx, req, to)
	if err != nil {
		conn.SetReadDeadline(time.Now().Add(t.handshakeTimeout))
		if early, _ := readFirst(conn); len(early) > 0 {
			return early, nil
		}
		return nil, err
	}

	s := &steering{tunneler: t, permit: permit, plan: plan}
	s.fallback = startDial(ctx, 0, s.dialTo(plan.tls, overTCP))
	defer s.discard(s.fallback)
	early, err := s.awaitClient(conn, true)
	if len(early) > 0 {
		return early, nil
	}
	if err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}

	route, server, err := s.fallback.take()
	s.discard(s.fallback)
	permit.reportDial(ctx, permit.dialRequest(plan.tls, overTCP))
	if err != nil {
		return nil, err
	}
	permit.connected(route)
	t.joiner.join(req, client.HandOver(), server)
	return nil, nil
}

// admitSilent refuses what only a client that speaks can have.
func (t *Tunneler) admitSilent(ctx context.Context, req *Request, to netip.AddrPort) (*permit, tunnelPlan, error) {
	permit, err := t.admission.admit(req, Origin{Host: to.Addr().String(), Port: to.Port()})
	switch {
	case err != nil:
		return nil, tunnelPlan{}, err
	case permit.inspectsContent():
		return nil, tunnelPlan{}, permit.forbid("a tunnel that does not start with TLS")
	case permit.target != nil:
		return nil, tunnelPlan{}, fault.Unsupported.Errorf("the route for %s carries only HTTP", to.Addr())
	}
	plan, err := planTunnel(ctx, permit, t.schemes)
	req.Entry.Plan = plan.tls
	return permit, plan, err
}
