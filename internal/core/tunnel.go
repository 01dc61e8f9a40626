package core

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A TunnelClient is a client that waits for a tunnel.
type TunnelClient interface {
	// Accept says "connected", and gives up the connection, even with an error. nextHop is empty if it is not settled.
	Accept(nextHop string) (ClientConn, error)
}

// accept is Accept with a failure put down to the client.
func accept(client TunnelClient, nextHop string) (ClientConn, error) {
	conn, err := client.Accept(nextHop)
	if err != nil {
		return conn, fault.FromClient(err, fault.ClientGone)
	}
	return conn, nil
}

// An InnerHTTP is a tunnel in which the proxy has to speak HTTP itself: to upgrade, intercept or route its requests, or
// to say why they fail. Each request inside gets a journal entry, and the tunnel gets none.
type InnerHTTP struct {
	Client ClientConn
	Origin Origin      // the only one that its requests may name; with https, Client is the inside of TLS
	HTTP2  bool        // the client has chosen it
	State  TunnelState // for each of its requests; to be closed with the tunnel
}

// TunnelState is what the requests inside one tunnel share. The zero value is that of a request outside any.
type TunnelState struct {
	failure *deferredFailure // if the tunnel has failed
	warmup  *warmup          // if it has connected
	pacer   *pacer           // if the client can send many requests at once to a route
}

// Close must be called when the tunnel ends.
func (s TunnelState) Close() { s.failure.close() }

// A Tunneler serves requests for a byte stream, such as CONNECT and SOCKS make.
type Tunneler struct {
	admission    *admission
	records      *recordService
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
	intercepted := port != httpPort && t.interception.Hosts.Match(host, port)
	stand := standIn{tunneler: t, request: req, host: host, port: port}

	var inner *InnerHTTP
	permit, err := t.admission.admit(req, Origin{Host: host, Port: port})
	switch {
	case err != nil:
	case permit.target != nil:
		req.withholdRecords()
		inner = stand.run(ctx, client)
	default:
		inner, err = t.connect(ctx, permit, intercepted, client)
	}
	if err == nil {
		return inner, nil
	}

	stand.failure = fault.From(err, fault.Internal)
	routed := t.admission.Routes.Find(host, port) != nil // a denied request has no permit to say so
	canShowPage := routed || intercepted && t.interception.Issuer.Covers(host)
	if !canShowPage || !concernsDestination(stand.failure) {
		return nil, stand.failure
	}
	return stand.run(ctx, client), nil
}

// connect is Serve for an admitted host that is found through DNS.
func (t *Tunneler) connect(ctx context.Context, permit *permit, intercepted bool, client TunnelClient) (*InnerHTTP, error) {
	plan, err := t.plan(ctx, permit)
	if err != nil {
		return nil, err
	}

	mayUpgrade := plan.http != nil && permit.asked.Port != httpsPort
	if intercepted || mayUpgrade || permit.inspectsContent() || diverts(plan.tls) {
		s := &steering{tunneler: t, permit: permit, plan: plan, intercepted: intercepted}
		return s.run(ctx, client)
	}
	return nil, t.connectDirectly(ctx, permit, plan, client)
}

func (t *Tunneler) plan(ctx context.Context, permit *permit) (tunnelPlan, error) {
	if asAsked, err := t.records.plan(ctx, permit, dial.TCP); asAsked != nil || err != nil {
		return tunnelPlan{tls: asAsked, asAsked: true}, err
	}
	plan, err := planTunnel(ctx, permit, t.schemes)
	permit.request.Entry.Plan = plan.tls
	return plan, err
}

// streamFilter returns the endpointFilter for a tunnel whose first bytes have not been seen.
func (t *Tunneler) streamFilter(permit *permit, plan *svcbresolve.Result) endpointFilter {
	if plan.Origin.Scheme == "https" { // if those records divert, the first bytes will decide
		return overTCP
	}
	return t.records.referrals.narrow(permit, schemeStream, plan, overTCP)
}

// connectDirectly serves a tunnel whose destination does not depend on what it carries.
func (t *Tunneler) connectDirectly(ctx context.Context, permit *permit, plan tunnelPlan, client TunnelClient) error {
	dialRequest := permit.dialRequest(plan.tls, t.streamFilter(permit, plan.tls))
	server, err := t.dialer.Dial(ctx, &dialRequest)
	permit.reportDial(ctx, dialRequest)
	if err != nil {
		return err
	}
	permit.noteNextHop(server.Route)
	conn, err := accept(client, server.Authority())
	if err != nil {
		sock.Reset(server.Stream)
		conn.close()
		permit.request.finishUnjoined(err)
		return nil
	}
	permit.connected(server.Route)
	t.joiner.join(permit.request, conn, relay.Side{Conn: server.Stream})
	return nil
}
