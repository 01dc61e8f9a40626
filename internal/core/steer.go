package core

import (
	"cmp"
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A steering is a tunnel whose destination depends on the client's first bytes (RFC 9460 §9.4).
//
// The client sends nothing until it hears "connected", and that must be true when it is said. So two connections are
// dialled ahead. The first bytes then pick one of them, or a third place.
type steering struct {
	tunneler    *Tunneler
	permit      *permit
	plan        tunnelPlan
	intercepted bool

	preferred *speculativeDial // to where the records point, for TLS that names this host
	fallback  *speculativeDial // for everything else; the same dial, if it leads to the same place

	// Set once a preferred dial that warms the pool has settled.
	warmed  upstream.Warmed
	warmErr error
}

func (s *steering) run(ctx context.Context, client TunnelClient) (*InnerHTTP, error) {
	s.startDials(ctx)
	defer s.discardDials()
	err := s.awaitConnection()
	s.reportDials(ctx)
	if err != nil {
		return nil, err
	}

	if s.plan.asAsked { // so there is one dial, whatever the first bytes are
		s.permit.noteNextHop(s.preferred.conn.Route)
	}
	var inner *InnerHTTP
	conn, err := accept(client, "")
	ctx, release := s.permit.request.grantWhileWaiting(ctx, conn.Conn)
	defer release()
	if err == nil {
		inner, err = s.route(ctx, conn)
	}
	if err != nil {
		// The client has heard "connected", so only a reset can tell it.
		s.discardDials()
		sock.Reset(conn.Conn)
		s.permit.request.finishUnjoined(cmp.Or(context.Cause(ctx), err))
		conn.Release()
	}
	if inner != nil {
		inner.State.warmup = &warmup{tunnel: s.permit.request.Entry}
	}
	return inner, nil
}

func (s *steering) startDials(ctx context.Context) {
	port := s.permit.asked.Port
	switch {
	case s.intercepted:
		s.preferred = startDial(ctx, 0, s.warmPool(s.plan.tls))
	case s.plan.http != nil && port == httpPort:
		s.preferred = startDial(ctx, 0, s.warmPool(s.plan.http))
	default:
		s.preferred = startDial(ctx, 0, s.dialTo(s.plan.tls, s.tunneler.streamFilter(s.permit, s.plan.tls)))
		if !s.needsFallback() {
			s.fallback = s.preferred
			return
		}
	}
	// On the web's ports clients speak first, so the fallback is rarely needed, and can wait to see if it is.
	var delay time.Duration
	if port == httpsPort || port == httpPort {
		delay = s.tunneler.attemptDelay
	}
	s.fallback = startDial(ctx, delay, s.dialFallback)
}

// reportDials records would_deny if enforcing would refuse the tunnel, whatever it is going to carry.
func (s *steering) reportDials(ctx context.Context) {
	tls := s.permit.dialRequest(s.plan.tls, overTCP)
	if s.plan.http == nil {
		s.permit.reportDial(ctx, tls)
		return
	}
	s.permit.reportDial(ctx, tls, s.permit.dialRequest(s.plan.http, overTCP))
}

// needsFallback reports whether the host may have an address of its own, apart from where the records point.
func (s *steering) needsFallback() bool {
	origin := originEndpoint(s.plan.tls)
	mayHaveAddress := len(origin.Addrs) > 0 || origin.Pending || s.permit.parent != nil
	return mayHaveAddress && diverts(s.plan.tls)
}

func (s *steering) dialTo(plan *svcbresolve.Result, filter endpointFilter) dialFunc {
	return func(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
		req := s.permit.dialRequest(plan, filter)
		req.Attempts = attempts
		return s.tunneler.dialer.Dial(ctx, &req)
	}
}

func (s *steering) dialFallback(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
	plan, filter := s.fallbackPlan(ctx)
	return s.dialTo(plan, filter)(ctx, attempts)
}

// fallbackPlan leads to the host's own address, or if it has none, to where the records point.
func (s *steering) fallbackPlan(ctx context.Context) (*svcbresolve.Result, endpointFilter) {
	plan := s.plan.tls
	for awaitsOriginAddress(plan) && ctx.Err() == nil {
		plan = plan.Next(ctx)
	}
	if len(originEndpoint(plan).Addrs) == 0 && s.permit.parent == nil {
		return plan, overTCP
	}
	return plan, originOnly
}

func awaitsOriginAddress(plan *svcbresolve.Result) bool {
	origin := originEndpoint(plan)
	return len(origin.Addrs) == 0 && origin.Pending && !plan.Complete()
}

// warmPool connects through the pool, for a tunnel whose requests the proxy expects to send itself.
func (s *steering) warmPool(plan *svcbresolve.Result) dialFunc {
	return func(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
		req := new(upstream.Request)
		s.permit.fillUpstreamRequest(req, plan, true)
		req.Dial.Attempts = attempts
		s.warmed, s.warmErr = s.tunneler.pool.Warm(ctx, req)
		// A server whose TLS we refuse is still there: the client can be redirected to it, or told what is wrong.
		if fault.Certificate.Has(s.warmErr) || fault.TLS.Has(s.warmErr) {
			return nil, nil
		}
		return nil, s.warmErr
	}
}

// awaitConnection waits until either dial has succeeded, or both have failed.
func (s *steering) awaitConnection() error {
	select {
	case <-s.preferred.settled:
	case <-s.fallback.settled:
		if s.fallback.err == nil {
			return nil
		}
	}
	err := s.preferred.wait()
	if err != nil && s.fallback.wait() != nil {
		return err
	}
	return nil
}

// route reads the client's first bytes and acts on them. Unless it fails, the connection is no longer the caller's.
func (s *steering) route(ctx context.Context, client ClientConn) (*InnerHTTP, error) {
	first, err := s.readFirstBytes(client, !s.permit.inspectsContent())
	if err != nil {
		return nil, err
	}
	client.Early = first.Bytes
	s.permit.request.NoteFirstBytes(first)
	s.permit.request.content = contentOf(first)
	switch {
	case s.upgrades(first):
		return &InnerHTTP{Client: client, Origin: s.origin("http")}, nil
	case s.intercepted:
		return s.intercept(ctx, client, first)
	}
	return nil, s.relay(ctx, client, first)
}

// upgrades reports whether the first bytes begin an http request that the records upgrade.
func (s *steering) upgrades(first sniff.FirstBytes) bool {
	forHost := first.Host == s.permit.asked.Host || first.Unnamed
	return first.Protocol == sniff.HTTP && forHost && s.plan.http != nil && !s.permit.decision.RequireSNI
}

func (s *steering) origin(scheme string) Origin {
	return Origin{Scheme: scheme, Host: s.permit.asked.Host, Port: s.permit.asked.Port}
}

// relay joins the client to the server that its first bytes are for.
func (s *steering) relay(ctx context.Context, client ClientConn, first sniff.FirstBytes) error {
	if err := s.permit.checkContent(); err != nil {
		return err
	}
	chosen := s.dialFor(ctx, first)
	s.reportChoice(ctx, first)
	return s.join(client, chosen)
}

// reportChoice records would_deny if enforcing would leave no route to where the first bytes belong.
func (s *steering) reportChoice(ctx context.Context, first sniff.FirstBytes) {
	switch {
	case s.permit.reporter == nil:
	case s.followsRecords(first):
		s.permit.reportDial(ctx, s.permit.dialRequest(s.plan.tls, sharingALPN(first.ALPN)))
	case s.fallback != s.preferred:
		s.permit.reportDial(ctx, s.permit.dialRequest(s.fallbackPlan(ctx)))
	}
}

// followsRecords reports whether the first bytes go where the host's HTTPS records point.
func (s *steering) followsRecords(first sniff.FirstBytes) bool {
	tlsForHost := first.Protocol == sniff.TLS && first.Host == s.permit.asked.Host
	if !tlsForHost || s.plan.tls.Origin.Scheme != "https" {
		return false
	}
	return !s.tunneler.records.referrals.hasHello(s.permit, first)
}

func (s *steering) join(client ClientConn, chosen *speculativeDial) error {
	route, server, err := chosen.take()
	s.discardDials()
	s.warmed.Discard()
	if err != nil {
		return err
	}
	s.permit.connected(route)
	s.tunneler.joiner.join(s.permit.request, client, server)
	return nil
}

// dialFor returns a dial to where the first bytes belong, and starts one if none is there.
func (s *steering) dialFor(ctx context.Context, first sniff.FirstBytes) *speculativeDial {
	if s.followsRecords(first) {
		return s.dialForALPN(ctx, first.ALPN)
	}
	if s.fallback.discarded {
		s.fallback = startDial(ctx, 0, s.dialFallback)
	}
	return s.fallback
}

// dialForALPN returns a dial to the best endpoint that shares an ALPN id with the client.
func (s *steering) dialForALPN(ctx context.Context, offered []string) *speculativeDial {
	filter := sharingALPN(offered)
	if s.intercepted {
		s.discard(s.fallback) // the pool's handshake may be waiting behind it
	}
	if conn := s.preferred.silentConn(); conn != nil && filter(conn.Endpoint) != 0 {
		return s.preferred
	}
	s.discardDials()
	s.preferred = startDial(ctx, 0, s.dialTo(s.plan.tls, filter))
	return s.preferred
}

func (s *steering) discardDials() {
	s.discard(s.preferred)
	s.discard(s.fallback)
}

// discard closes a dial's connection unless that was taken, and moves its attempts to the entry.
func (s *steering) discard(d *speculativeDial) {
	entry := s.permit.request.Entry
	attempts := d.discard()
	if len(attempts) > 0 { // a later call must not write to an entry that has been published
		entry.Attempts = append(entry.Attempts, attempts...)
	}
}
