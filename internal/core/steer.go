package core

import (
	"cmp"
	"context"
	"slices"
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
}

func (s *steering) run(ctx context.Context, client TunnelClient) (*InnerHTTP, error) {
	s.startDials(ctx)
	defer s.discardDials()
	if err := s.awaitConnection(); err != nil {
		return nil, err
	}

	var inner *InnerHTTP
	conn, err := client.Accept("")
	if err == nil {
		inner, err = s.route(ctx, conn)
	} else {
		err = fault.FromClient(err, fault.ClientGone)
	}
	if err != nil {
		// The client has heard "connected", so only a reset can tell it.
		s.discardDials()
		sock.Reset(conn.Conn)
		s.permit.request.finishUnjoined(cmp.Or(context.Cause(ctx), err))
		conn.Release()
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
		s.preferred = startDial(ctx, 0, s.dialTo(s.plan.tls, overTCP))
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

// dialFallback connects to the host's own address, or if it has none, to where the records point.
func (s *steering) dialFallback(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
	plan := s.plan.tls
	for awaitsOriginAddress(plan) && ctx.Err() == nil {
		plan = plan.Next(ctx)
	}
	filter := originOnly
	if len(originEndpoint(plan).Addrs) == 0 && s.permit.parent == nil {
		filter = overTCP
	}
	return s.dialTo(plan, filter)(ctx, attempts)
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
		err := s.tunneler.pool.Warm(ctx, req)
		// A server whose TLS we refuse is still there: the client can be redirected to it, or told what is wrong.
		if fault.Certificate.Has(err) || fault.TLS.Has(err) {
			return nil, nil
		}
		return nil, err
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
	first, err := s.readFirstBytes(client)
	if err != nil {
		return nil, err
	}
	client.Early = first.Bytes
	asked := s.permit.asked
	if scheme := s.innerScheme(first); scheme != "" {
		return &InnerHTTP{Client: client, Origin: Origin{Scheme: scheme, Host: asked.Host, Port: asked.Port}}, nil
	}
	if err := s.checkContent(first); err != nil {
		return nil, err
	}

	chosen := s.fallback
	tlsForHost := first.Protocol == sniff.TLS && first.Host == asked.Host
	if tlsForHost && s.plan.tls.Origin.Scheme == "https" {
		chosen = s.dialForALPN(ctx, first.ALPN)
	}
	route, server, err := chosen.take()
	s.discardDials()
	if err != nil {
		return nil, err
	}
	s.permit.connected(route)
	s.tunneler.joiner.join(s.permit.request, client, server)
	return nil, nil
}

// innerScheme returns the scheme under which the proxy itself answers these first bytes, or nothing if it relays them.
func (s *steering) innerScheme(first sniff.Opening) string {
	forHost := first.Host == s.permit.asked.Host
	switch first.Protocol {
	case sniff.HTTP:
		upgrades := s.plan.http != nil && !s.permit.decision.RequireSNI
		if upgrades && (forHost || first.Unnamed) {
			return "http"
		}
	case sniff.TLS:
		if s.intercepted && (forHost || first.Host == "") && offersHTTP(first.ALPN) {
			return "https"
		}
	default:
	}
	return ""
}

func offersHTTP(alpn []string) bool {
	return alpn == nil || slices.Contains(alpn, "h2") || slices.Contains(alpn, "http/1.1")
}

// checkContent applies the rule's demands on what a tunnel carries.
func (s *steering) checkContent(first sniff.Opening) error {
	options := s.permit.decision.Options
	if options.RefuseCleartext && first.Protocol != sniff.TLS {
		return s.permit.forbid("a tunnel that does not start with TLS")
	}
	if !options.RequireSNI {
		return nil
	}
	if first.Protocol != sniff.TLS || first.Host == "" {
		return s.permit.forbid("a tunnel without a TLS server name")
	}
	return s.permit.checkServerName(s.permit.request.Entry, first.Host)
}

// dialForALPN returns a dial to the best endpoint that shares an ALPN id with the client.
func (s *steering) dialForALPN(ctx context.Context, offered []string) *speculativeDial {
	filter := sharingALPN(offered)
	if conn := s.preferred.silentConn(); conn != nil && filter(conn.Endpoint) != 0 {
		return s.preferred
	}
	s.discardDials()
	s.preferred = startDial(ctx, 0, s.dialTo(s.plan.tls, filter))
	return s.preferred
}

// discardDials closes what was not taken, and moves the dials' attempts to the entry.
func (s *steering) discardDials() {
	entry := s.permit.request.Entry
	for _, d := range [...]*speculativeDial{s.preferred, s.fallback} {
		attempts := d.discard()
		if len(attempts) > 0 { // a later call must not write to an entry that has been published
			entry.Attempts = append(entry.Attempts, attempts...)
		}
	}
}
