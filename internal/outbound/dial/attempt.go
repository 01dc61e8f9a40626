package dial

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

var errSilentInHandshake = errors.New("no answer in time to the TLS handshake")

// attempt connects over one route.
func (d *Dialer) attempt(ctx context.Context, req *Request, route Route, deadline time.Time) (conn *Conn, err error) {
	defer fault.Contain(func(cause error) { conn, err = nil, cause })
	conn = &Conn{Route: route}
	if req.ALPN == nil && req.Parent == nil {
		conn.Stream, err = d.openSocket(ctx, route, deadline)
	} else {
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		err = d.establish(ctx, req, conn)
	}
	if err != nil {
		return nil, attemptError(ctx, route, err)
	}
	return conn, nil
}

// attemptError classifies the failure of an attempt, and names the route in its text.
func attemptError(ctx context.Context, route Route, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	kind := fault.From(err, fault.NoRoute).Kind
	if opErr, ok := err.(*net.OpError); ok { //nolint:errorlint // Only a bare one repeats the address.
		err = opErr.Err
	}
	// The system's words for a time-out say little. A parent's 504, or silence in a handshake, has words of its own.
	var fromSystem net.Error
	if kind == fault.Timeout && errors.As(err, &fromSystem) {
		err = errors.New("no answer in time")
	}
	resolvedFromName := route.Addr.IsValid() && route.Addr.String() != route.Endpoint.Target
	if resolvedFromName {
		return kind.Errorf("%s at %s: %w", route.Endpoint.Target, route.Authority(), err)
	}
	return kind.Errorf("%s: %w", route.Authority(), err)
}

// openSocket opens a TCP or UDP socket straight to the route's address.
func (d *Dialer) openSocket(ctx context.Context, route Route, deadline time.Time) (net.Conn, error) {
	source := d.source(route.Addr)
	if route.Transport == UDP {
		return sock.DialUDP(source, route.addrPort())
	}
	return d.cfg.Network.Dial(ctx, source, route.addrPort(), deadline)
}

// source returns the configured source address of the same family as to, or the zero address.
func (d *Dialer) source(to netip.Addr) netip.Addr {
	for _, addr := range d.cfg.Sources {
		if addr.Is4() == to.Is4() {
			return addr
		}
	}
	return netip.Addr{}
}

// establish connects, with TLS if the request has ALPN ids.
func (d *Dialer) establish(ctx context.Context, req *Request, conn *Conn) (err error) {
	switch {
	case req.ALPN == nil:
		conn.Stream, err = d.openStream(ctx, req, conn.Route)
		return err
	case conn.Endpoint.ECH != nil && d.speaksTLS13():
		return d.handshakeWithECH(ctx, req, conn)
	}
	return d.handshake(ctx, req, conn, nil)
}

// handshake opens a TLS or QUIC connection over conn's route, and stores it in conn.
func (d *Dialer) handshake(ctx context.Context, req *Request, conn *Conn, echList []byte) error {
	config := d.tlsConfig(req, echList)
	if conn.Transport == QUIC {
		return d.handshakeQUIC(ctx, req, conn, config)
	}
	return d.handshakeTCP(ctx, req, conn, config)
}

func (d *Dialer) handshakeQUIC(ctx context.Context, req *Request, conn *Conn, config *tls.Config) (err error) {
	conn.Protocol = cmp.Or(req.QUICProtocol, "h3")
	config.NextProtos = []string{conn.Protocol}
	req.traceHandshakeStart(conn)
	conn.QUIC, err = d.dialQUIC(ctx, conn.addrPort(), config)
	req.traceHandshakeDone(conn, err)
	if err != nil {
		return fault.From(err, fault.TLS)
	}
	return nil
}

func (d *Dialer) handshakeTCP(ctx context.Context, req *Request, conn *Conn, config *tls.Config) error {
	stream, err := d.openStream(ctx, req, conn.Route)
	if err != nil {
		return err
	}
	stream = sock.TrackHello(d.cfg.Network, stream)
	req.traceHandshakeStart(conn)
	secured, state, err := d.secure(ctx, stream, config, req.Plan.Origin)
	conn.Stream = secured
	req.traceHandshakeDone(conn, err)
	if err != nil {
		stream.Close()
		return handshakeError(err)
	}
	conn.Protocol = cmp.Or(state.NegotiatedProtocol, "http/1.1")
	return nil
}

// A notTLSError says in plain words what crypto/tls has found.
type notTLSError struct{ cause error }

func (e notTLSError) Error() string { return "that port does not speak TLS" }
func (e notTLSError) Unwrap() error { return e.cause }

// handshakeError classifies the failure of a TLS handshake over TCP.
func handshakeError(err error) error {
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return fault.TLS.Errorf("%w", notTLSError{err})
	}
	failure := fault.From(err, fault.TLS)
	switch failure.Kind {
	case fault.Terminated:
		return fault.TLS.Errorf("the connection ended during the TLS handshake: %w", err)
	case fault.Timeout:
		return fault.Timeout.Errorf("%w", errSilentInHandshake)
	}
	return failure
}

// openStream opens a byte stream to the route's endpoint, through the parent proxy if there is one.
func (d *Dialer) openStream(ctx context.Context, req *Request, route Route) (net.Conn, error) {
	if req.Parent == nil {
		stream, err := d.openSocket(ctx, route, time.Time{})
		if err == nil {
			req.noteAnswer()
		}
		return stream, err
	}
	toParent, err := d.dialParent(ctx, req.Parent)
	if err != nil {
		return nil, &fault.Error{Kind: fault.Parent, Err: fmt.Errorf("parent %s: %w", req.Parent, err)}
	}
	if req.Forward {
		return toParent.Stream, nil
	}
	return req.Parent.Tunnel(ctx, toParent.Stream, route.Authority(), req.Via, req.noteAnswer)
}

// dialParent connects to a parent proxy itself. No Guard applies, since the operator chose its address.
func (d *Dialer) dialParent(ctx context.Context, p *parent.Proxy) (*Conn, error) {
	plan, err := d.cfg.Resolver.Resolve(ctx, svcbresolve.Origin{Host: hostname.ForLookup(p.Host, p.Absolute), Port: p.Port})
	if err != nil {
		return nil, err
	}
	req := &Request{Plan: plan}
	if p.Scheme == "https" {
		req.ALPN = []string{"http/1.1"}
	}
	return d.Dial(ctx, req)
}
