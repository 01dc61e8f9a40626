package proxy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A steering is a tunnel whose destination waits on the client's first bytes (RFC 9460 §9.4).
//
// The client sends nothing until it hears "connected", and that must be true when it is said. So two legs are dialled
// ahead: best, to where the records point, and other, to where everything but TLS for this host belongs. The opening
// then picks one, or a third place.
type steering struct {
	*job
	plan        tunnelPlan
	best, other *leg // the same leg, if they lead to the same place
	client      handover
}

func (j *job) steer(ctx context.Context, door tunnelDoor, plan tunnelPlan) {
	s := &steering{job: j, plan: plan}
	s.startLegs(ctx)
	defer s.dropLegs()
	if err := s.awaitConnection(); err != nil {
		s.dropLegs()
		j.refuseTunnel(door, err)
		return
	}
	var err error
	if s.client, err = door.accept(nil); err == nil {
		err = s.follow(ctx)
	}
	if err != nil {
		s.dropLegs()
		sock.Reset(s.client.conn)
		j.finish(cmp.Or(context.Cause(ctx), err))
		s.client.release()
	}
}

func (s *steering) startLegs(ctx context.Context) {
	own := ownEndpoint(s.plan.tls)
	// On the web's ports clients speak first, so the other leg is rarely needed, and can wait to see if it is.
	var delay time.Duration
	if s.ask.Port == httpsPort || s.ask.Port == httpPort {
		delay = s.cfg.AttemptDelay
	}
	switch {
	case s.intercepts():
		s.best = startLeg(ctx, 0, s.warm(s.plan.tls))
	case s.plan.http != nil && s.ask.Port == httpPort:
		s.best = startLeg(ctx, 0, s.warm(s.plan.http))
	default:
		s.best = startLeg(ctx, 0, s.dialing(s.plan.tls, overTCP))
		if !diverts(s.plan.tls) || len(own.Addrs) == 0 && !own.Pending && s.parent == nil {
			s.other = s.best
			return
		}
	}
	s.other = startLeg(ctx, delay, s.dialOther)
}

func (s *steering) dialing(plan *svcbresolve.Result, use func(*svcbresolve.Endpoint) dial.Transports) legFunc {
	return func(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
		req := s.dialRequest(plan, use)
		req.Attempts = attempts
		return s.dialer.Dial(ctx, &req)
	}
}

// dialOther connects to the host's own address, or if it has none, to where the records point.
func (s *steering) dialOther(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
	plan := s.plan.tls
	for own := ownEndpoint(plan); len(own.Addrs) == 0 && own.Pending && !plan.Complete() && ctx.Err() == nil; own = ownEndpoint(plan) {
		plan = plan.Next(ctx)
	}
	if len(ownEndpoint(plan).Addrs) == 0 && s.parent == nil {
		return s.dialing(plan, overTCP)(ctx, attempts)
	}
	return s.dialing(plan, func(e *svcbresolve.Endpoint) dial.Transports {
		if e.Kind != svcbresolve.KindOrigin {
			return 0
		}
		return dial.TCP
	})(ctx, attempts)
}

// warm connects through the pool, for a tunnel whose requests the proxy expects to send itself.
func (s *steering) warm(plan *svcbresolve.Result) legFunc {
	return func(ctx context.Context, attempts *[]dial.Attempt) (*dial.Conn, error) {
		req := s.upstreamRequest(plan, true)
		req.Dial.Attempts = attempts
		// A server whose TLS we refuse is still there: the client can be redirected to it, or told what is wrong.
		if err := s.pool.Warm(ctx, req); err != nil && !fault.Certificate.Has(err) && !fault.TLS.Has(err) {
			return nil, err
		}
		return nil, nil
	}
}

// awaitConnection waits until either leg is connected.
func (s *steering) awaitConnection() error {
	select {
	case <-s.best.settled:
	case <-s.other.settled:
		if s.other.err == nil {
			return nil
		}
	}
	if s.best.wait() == nil || s.other.wait() == nil {
		return nil
	}
	return s.best.err
}

// follow reads the opening and acts on it. Unless it fails, the client's connection is no longer the caller's.
func (s *steering) follow(ctx context.Context) error {
	opening, err := s.readOpening()
	if err != nil {
		return err
	}
	s.client.early = opening.Bytes
	forHost := opening.Host == s.ask.Host
	switch {
	case opening.Protocol == sniff.HTTP && (forHost || opening.Unnamed) && s.plan.http != nil && !s.decision.RequireSNI:
		s.dropLegs()
		s.serveInside(ctx, s.client, "http")
		return nil
	case opening.Protocol == sniff.TLS && (forHost || opening.Host == "") && s.intercepts() && offersHTTP(opening.ALPN):
		s.dropLegs()
		s.serveInside(ctx, s.client, "https")
		return nil
	}
	if err := s.checkOpening(opening); err != nil {
		return err
	}
	chosen := s.other
	if opening.Protocol == sniff.TLS && forHost && s.plan.tls.Origin.Scheme == "https" {
		chosen = s.legFor(ctx, opening.ALPN)
	}
	route, server, err := chosen.take()
	if s.dropLegs(); err != nil {
		return err
	}
	s.arrived(route)
	s.join(s.client, server)
	return nil
}

func offersHTTP(alpn []string) bool {
	return alpn == nil || slices.Contains(alpn, "h2") || slices.Contains(alpn, "http/1.1")
}

// readOpening waits for the client's first bytes, unless the server on the other leg speaks before it. If that leg has
// failed, a silent client may be waiting for a greeting that will never come, so it gets only a handshake's time.
func (s *steering) readOpening() (sniff.Opening, error) {
	conn, first := s.client.conn, s.client.early
	if len(first) == 0 {
		conn.SetDeadline(time.Now().Add(s.cfg.IdleTimeout))
		stop := func() {}
		if !s.decision.RequireSNI && !s.decision.RefuseCleartext {
			stop = s.other.onNews(func(greeted bool) {
				if greeted || s.other == s.best {
					conn.SetReadDeadline(sock.Past)
				} else {
					conn.SetReadDeadline(time.Now().Add(s.cfg.HandshakeTimeout))
				}
			})
		}
		first = make([]byte, firstRead)
		n, err := conn.Read(first)
		stop()
		switch first = first[:n]; {
		case s.other.hasNews() && n == 0:
			return sniff.Opening{}, nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return sniff.Opening{}, relay.ErrIdle
		case n == 0 && err != io.EOF:
			return sniff.Opening{}, fault.From(err, fault.ClientGone)
		}
	}
	conn.SetDeadline(time.Now().Add(s.cfg.HandshakeTimeout))
	early := bytes.NewReader(first)
	opening, err := sniff.Read(io.MultiReader(early, conn))
	if err != nil {
		return opening, fault.HeadTooLarge.Errorf("%w", err)
	}
	opening.Bytes = append(opening.Bytes, first[len(first)-early.Len():]...)
	return opening, nil
}

// checkOpening applies the rule's demands on what a tunnel carries.
func (s *steering) checkOpening(opening sniff.Opening) error {
	if s.decision.RefuseCleartext && opening.Protocol != sniff.TLS {
		return s.forbids("a tunnel that does not start with TLS")
	}
	if !s.decision.RequireSNI {
		return nil
	}
	if opening.Protocol != sniff.TLS || opening.Host == "" {
		return s.forbids("a tunnel without a TLS server name")
	}
	named := s.ask
	named.Host = opening.Host
	decision := s.policy.Decide(named)
	if s.noteReport(decision); decision.Action == policy.Deny || decision.NeedsAddress() && named != s.ask {
		return denial(fault.Denied, "the TLS server name "+opening.Host, decision)
	}
	return nil
}

// legFor returns a leg to the best endpoint that shares an ALPN id with the client.
func (s *steering) legFor(ctx context.Context, offered []string) *leg {
	if offered == nil {
		offered = []string{"http/1.1"}
	}
	use := func(e *svcbresolve.Endpoint) dial.Transports {
		if e.ALPN != nil && !slices.ContainsFunc(e.ALPN, func(id string) bool { return svcb.OverTCP(id) && slices.Contains(offered, id) }) {
			return 0
		}
		return overTCP(e)
	}
	if s.best.wait() == nil && s.best.conn != nil && !s.best.hasNews() && use(s.best.conn.Endpoint) != 0 {
		return s.best
	}
	s.dropLegs()
	s.best = startLeg(ctx, 0, s.dialing(s.plan.tls, use))
	return s.best
}

// dropLegs closes what was not taken, and moves the legs' attempts to the entry.
func (s *steering) dropLegs() {
	for _, l := range [...]*leg{s.best, s.other} {
		if attempts := l.drop(); len(attempts) > 0 {
			s.entry.Attempts = append(s.entry.Attempts, attempts...)
		}
	}
}
