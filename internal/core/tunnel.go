package proxy

import (
	"context"
	"errors"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	httpPort  = 80
	httpsPort = 443
)

// A tunnelDoor gives a client the outcome of its request for a tunnel. Exactly one of its methods is called.
type tunnelDoor interface {
	// accept says "connected", with the route if that is settled, and hands the client's connection over.
	accept(route *dial.Route) (handover, error)
	refuser
}

type refuser interface{ refuse(*fault.Error) }

// A tunnelPlan is what the records say about a tunnel.
type tunnelPlan struct {
	tls  *svcbresolve.Result // for TLS, and for any protocol with a scheme of its own
	http *svcbresolve.Result // for plain HTTP, if that would be upgraded
}

// tunnel serves a request for a tunnel. It may return while the relay goes on.
func (j *job) tunnel(ctx context.Context, door tunnelDoor, host string, port uint16) {
	plan, err := j.planTunnel(ctx, host, port)
	if err != nil {
		j.refuseTunnel(door, err)
		return
	}
	if j.dependsOnOpening(plan) {
		j.steer(ctx, door, plan)
		return
	}
	req := j.dialRequest(plan.tls, overTCP)
	server, err := j.dialer.Dial(ctx, &req)
	if err != nil {
		j.refuseTunnel(door, err)
		return
	}
	client, err := door.accept(&server.Route)
	if err != nil {
		server.Close()
		client.close()
		j.finish(fault.From(err, fault.ClientGone))
		return
	}
	j.arrived(server.Route)
	j.join(client, relay.Side{Conn: server.Stream})
}

func (j *job) refuseTunnel(door refuser, err error) {
	failure := fault.From(err, fault.Internal)
	j.finish(failure)
	door.refuse(failure)
}

// join starts the relay. The tunnel keeps the entry, and neither the job nor its engine.
func (j *job) join(client handover, server relay.Side) {
	entry, journal, release := j.entry, j.server.journal, client.release
	server.Count = &entry.Received
	j.server.relay.Start(relay.Tunnel{
		Client: relay.Side{Conn: client.conn, Early: client.early, Count: &entry.Sent},
		Server: server,
		Idle:   j.cfg.IdleTimeout,
		Done:   func(err error) { defer release(); journal.Close(entry, err) },
	})
}

func (j *job) planTunnel(ctx context.Context, host string, port uint16) (plan tunnelPlan, err error) {
	if err := j.admit(svcbresolve.Origin{Host: host, Port: port}); err != nil {
		return plan, err
	}
	scheme, mapped := j.cfg.Schemes[port]
	switch {
	case mapped:
		plan.tls, err = j.resolve(ctx, scheme)
	case port == httpPort:
		plan, err = j.planPort80(ctx)
	default:
		if plan.tls, err = j.resolve(ctx, "https"); err == nil && plan.tls.Upgrade && j.upgradeMode() != off {
			plan.http = plan.tls
		}
	}
	j.entry.Plan = plan.tls
	return plan, err
}

// planPort80 makes two resolutions at once, because here the records for http and for TLS have different names.
func (j *job) planPort80(ctx context.Context) (plan tunnelPlan, err error) {
	done := make(chan struct{})
	var httpErr error
	resolveHTTP := func() {
		defer close(done)
		defer fault.Contain(func(err error) { httpErr = err })
		plan.http, httpErr = j.resolve(ctx, "http")
	}
	if j.resolver.Cached(j.origin("http")) {
		resolveHTTP()
	} else {
		go resolveHTTP()
	}
	plan.tls, err = j.resolve(ctx, "https")
	<-done
	switch {
	case errors.Is(httpErr, svcbresolve.ErrProtectedLookupFailed):
		return plan, httpErr
	case httpErr != nil || !plan.http.Upgrade:
		plan.http = nil
	case errors.Is(err, svcbresolve.ErrNotFound), errors.Is(err, svcbresolve.ErrLookupFailed):
		err = nil // the host has no address of its own, and needs none
	}
	return plan, err
}

// dependsOnOpening reports whether the client's first bytes have a say in the tunnel.
func (j *job) dependsOnOpening(plan tunnelPlan) bool {
	return j.decision.RequireSNI || j.decision.RefuseCleartext || j.intercepts() ||
		plan.http != nil && j.ask.Port != httpsPort || diverts(plan.tls)
}

func (j *job) intercepts() bool {
	return j.ask.Port != httpPort && j.intercepted.Match(j.ask.Host, j.ask.Port)
}

// diverts reports whether HTTPS records lead anywhere but to the host's own address and port.
func diverts(plan *svcbresolve.Result) bool {
	own := ownEndpoint(plan)
	for i := range plan.Endpoints {
		e := &plan.Endpoints[i]
		samePlace := e.Target == own.Target && !e.FromHints || len(e.Addrs) > 0 && slices.Equal(e.Addrs, own.Addrs)
		if plan.Origin.Scheme == "https" && overTCP(e) != 0 && (e.Port != own.Port || !samePlace) {
			return true
		}
	}
	return false
}

func ownEndpoint(plan *svcbresolve.Result) *svcbresolve.Endpoint {
	return &plan.Endpoints[len(plan.Endpoints)-1]
}

// overTCP admits the endpoints that a tunnel can use. Its client does the TLS, and knows nothing of the record.
func overTCP(e *svcbresolve.Endpoint) dial.Transports {
	if e.ECHMandatory || e.ALPN != nil && !slices.ContainsFunc(e.ALPN, svcb.OverTCP) {
		return 0
	}
	return dial.TCP
}
