package core

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
)

// A TunnelClient is a client that waits for a tunnel.
type TunnelClient interface {
	// Accept says "connected", and gives up the connection, even with an error. nextHop is empty if it is not settled.
	Accept(nextHop string) (ClientConn, error)
}

// An InnerHTTP is a tunnel in which the proxy has to speak HTTP itself: in the clear to upgrade its requests, or under
// a certificate of its own to intercept them. Each request inside gets a journal entry, and the tunnel gets none.
type InnerHTTP struct {
	Client ClientConn
	Origin Origin // the only one that its requests may name; with https, Client is the inside of TLS
	HTTP2  bool   // TLS has negotiated it
}

// A Tunneler serves requests for a byte stream, such as CONNECT and SOCKS make.
type Tunneler struct {
	admission    *admission
	dialer       *dial.Dialer
	pool         *upstream.Pool
	joiner       joiner
	interception Interception
	schemes      map[uint16]string

	attemptDelay     time.Duration
	handshakeTimeout time.Duration
	idleTimeout      time.Duration
}

// Serve joins the client to a host, and returns while the relay goes on. If it returns an InnerHTTP, it has joined
// nothing, and the caller serves that.
func (t *Tunneler) Serve(ctx context.Context, req *Request, host string, port uint16, client TunnelClient) (*InnerHTTP, error) {
	permit, err := t.admission.admit(req, Origin{Host: host, Port: port})
	if err != nil {
		return nil, err
	}
	plan, err := planTunnel(ctx, permit, t.schemes)
	req.Entry.Plan = plan.tls
	if err != nil {
		return nil, err
	}

	intercepted := port != httpPort && t.interception.Hosts.Match(host, port)
	mayUpgrade := plan.http != nil && port != httpsPort
	if intercepted || mayUpgrade || permit.inspectsContent() || diverts(plan.tls) {
		s := &steering{tunneler: t, permit: permit, plan: plan, intercepted: intercepted}
		return s.run(ctx, client)
	}
	return nil, t.connectDirectly(ctx, permit, plan, client)
}

// connectDirectly serves a tunnel whose destination does not depend on what it carries.
func (t *Tunneler) connectDirectly(ctx context.Context, permit *permit, plan tunnelPlan, client TunnelClient) error {
	dialRequest := permit.dialRequest(plan.tls, overTCP)
	server, err := t.dialer.Dial(ctx, &dialRequest)
	permit.reportDial(ctx, dialRequest)
	if err != nil {
		return err
	}
	conn, err := client.Accept(server.Authority())
	if err != nil {
		sock.Reset(server.Stream)
		conn.close()
		permit.request.finishUnjoined(fault.FromClient(err, fault.ClientGone))
		return nil
	}
	permit.connected(server.Route)
	t.joiner.join(permit.request, conn, relay.Side{Conn: server.Stream})
	return nil
}
