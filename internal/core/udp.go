package core

import (
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// maxUDPIdle is how long a silent flow is kept: the least that RFC 9298 §3.1 recommends.
const maxUDPIdle = 2 * time.Minute

// A UDPClient is a client that waits for a UDP flow.
type UDPClient interface {
	// AcceptUDP says that the flow is open, and returns the client's end of it.
	AcceptUDP(nextHop string) (connect.Packets, error)
}

// A UDPForwarder serves requests for a flow of datagrams to one destination.
type UDPForwarder struct {
	admission   *admission
	records     *recordService
	dialer      *dial.Dialer
	schemes     map[uint16]string
	idleTimeout time.Duration
}

// Serve carries datagrams until either side ends or the flow idles.
func (u *UDPForwarder) Serve(ctx context.Context, req *Request, host string, port uint16, client UDPClient) error {
	permit, err := u.admission.admit(req, Origin{Host: host, Port: port})
	if err != nil {
		return err
	}
	server, err := u.dial(ctx, permit)
	if err != nil {
		return err
	}
	defer server.Close()
	permit.noteNextHop(server.Route)
	packets, err := client.AcceptUDP(server.Authority())
	if err != nil {
		req.finishUnjoined(fault.FromClient(err, fault.ClientGone))
		return nil
	}

	permit.connected(server.Route)
	req.journal.Open(req.Entry)
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	grant := req.goLive(journal.AbortFunc(cancel))
	defer grant.Release()
	endedBy, err := relay.Packets(ctx, packets, server.Stream, &req.Entry.Sent, &req.Entry.Received, u.idleTimeout)
	if fault.Refused.Has(err) {
		u.dialer.NoteUnreachable(server.Route, err)
	}
	req.journal.CloseRelayed(req.Entry, endedBy, err)
	return nil
}

// checkUDP refuses the terms that a flow cannot keep.
func (p *permit) checkUDP() error {
	switch {
	case p.inspectsContent():
		return p.forbid("UDP, whose content cannot be checked,")
	case p.target != nil: // so a QUIC client falls back to TCP
		return fault.Unsupported.Errorf("%s has a route, which carries no UDP", p.asked.Host)
	case p.parent != nil:
		return fault.Denied.Errorf("UDP cannot go through the parent, and may not go around it")
	}
	return nil
}

func (u *UDPForwarder) dial(ctx context.Context, permit *permit) (*dial.Conn, error) {
	if err := permit.checkUDP(); err != nil {
		return nil, err
	}
	plan, err := u.plan(ctx, permit)
	if err != nil {
		return nil, err
	}
	dialRequest := permit.dialRequest(plan, u.records.referrals.narrow(permit, datagrams, plan, overUDP))
	dialRequest.Parents = nil // those behind "direct" carry no UDP
	permit.reportDial(ctx, dialRequest)
	return u.dialer.Dial(ctx, &dialRequest)
}

func (u *UDPForwarder) plan(ctx context.Context, permit *permit) (*svcbresolve.Result, error) {
	if asAsked, err := u.records.plan(ctx, permit, dial.UDP); asAsked != nil || err != nil {
		return asAsked, err
	}
	scheme := u.schemes[permit.asked.Port]
	if scheme == "" && permit.asked.Port == httpsPort {
		scheme = "https"
	}
	plan, err := permit.resolve(ctx, scheme)
	permit.request.Entry.Plan = plan
	return plan, err
}
