package proxy

import (
	"context"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// udpIdle is the least that RFC 9298 §3.1 wants a silent flow kept.
const udpIdle = 2 * time.Minute

// A udpDoor gives a client the outcome of its request for a UDP flow. Exactly one of its methods is called.
type udpDoor interface {
	acceptUDP(dial.Route) (connect.Packets, error)
	refuser
}

// connectUDP serves a CONNECT-UDP request.
func (j *job) connectUDP(ctx context.Context, door udpDoor, target string) {
	host, port, err := connect.ParseUDPTarget(target)
	if err != nil {
		j.refuseTunnel(door, fault.BadRequest.Errorf("%w", err))
		return
	}
	j.flow(ctx, door, host, port)
}

// flow carries datagrams to one destination, until either side ends or it idles.
func (j *job) flow(ctx context.Context, door udpDoor, host string, port uint16) {
	server, err := j.dialUDP(ctx, host, port)
	if err != nil {
		j.refuseTunnel(door, err)
		return
	}
	defer server.Close()
	client, err := door.acceptUDP(server.Route)
	if err != nil {
		j.finish(fault.From(err, fault.ClientGone))
		return
	}
	j.arrived(server.Route)
	err = relay.Packets(ctx, client, server.Stream, &j.entry.Sent, &j.entry.Received, min(udpIdle, j.cfg.IdleTimeout))
	if fault.Refused.Has(err) {
		j.dialer.NoteUnreachable(server.Route, err)
	}
	j.finish(err)
}

func (j *job) dialUDP(ctx context.Context, host string, port uint16) (*dial.Conn, error) {
	switch err := j.admit(svcbresolve.Origin{Host: host, Port: port}); {
	case err != nil:
		return nil, err
	case j.decision.RequireSNI || j.decision.RefuseCleartext:
		return nil, j.forbids("UDP, whose content cannot be checked,")
	case j.parent != nil:
		return nil, fault.Denied.Errorf("UDP cannot go through the parent, and may not go around it")
	}
	scheme := j.cfg.Schemes[port]
	if scheme == "" && port == httpsPort {
		scheme = "https"
	}
	plan, err := j.resolve(ctx, scheme)
	if j.entry.Plan = plan; err != nil {
		return nil, err
	}
	req := j.dialRequest(plan, overUDP)
	return j.dialer.Dial(ctx, &req)
}

func overUDP(e *svcbresolve.Endpoint) dial.Transports {
	if e.ECHMandatory || e.ALPN != nil && !slices.ContainsFunc(e.ALPN, svcb.OverQUIC) {
		return 0
	}
	return dial.UDP
}
