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

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// attempt connects over one route.
func (d *Dialer) attempt(ctx context.Context, req *Request, route Route, deadline time.Time) (conn *Conn, err error) {
	defer fault.Contain(func(cause error) { conn, err = nil, cause })
	conn = &Conn{Route: route}
	if req.ALPN == nil && req.Parent == nil {
		conn.Stream, err = d.open(ctx, route, deadline)
	} else {
		ctx, cancel := context.WithDeadline(ctx, deadline)
		defer cancel()
		err = d.establish(ctx, req, conn)
	}
	if err != nil {
		return nil, describe(ctx, route, err)
	}
	return conn, nil
}

func describe(ctx context.Context, route Route, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	kind := fault.From(err, fault.NoRoute).Kind
	if opErr, ok := err.(*net.OpError); ok { //nolint:errorlint // Only a bare one repeats the address.
		err = opErr.Err
	}
	if kind == fault.Timeout {
		err = errors.New("no answer in time")
	}
	if route.Addr.IsValid() && route.Addr.String() != route.Endpoint.Target {
		return kind.Errorf("%s at %s: %w", route.Endpoint.Target, route.Authority(), err)
	}
	return kind.Errorf("%s: %w", route.Authority(), err)
}

// open opens a bare socket.
func (d *Dialer) open(ctx context.Context, route Route, deadline time.Time) (net.Conn, error) {
	source := d.source(route.Addr)
	if route.Transport == UDP {
		return net.DialUDP("udp", &net.UDPAddr{IP: source.AsSlice()}, net.UDPAddrFromAddrPort(route.addrPort()))
	}
	return d.cfg.Network.Dial(ctx, source, route.addrPort(), deadline)
}

func (d *Dialer) source(to netip.Addr) netip.Addr {
	for _, addr := range d.cfg.Sources {
		if addr.Is4() == to.Is4() {
			return addr
		}
	}
	return netip.Addr{}
}

// establish connects, with TLS if it is wanted. crypto/tls reports an ECH rejection only after it has verified the
// certificate for the public name, so the server may then be believed, once (RFC 9849 §6.1.6).
func (d *Dialer) establish(ctx context.Context, req *Request, conn *Conn) (err error) {
	if req.ALPN == nil {
		conn.Stream, err = d.stream(ctx, req, conn.Route)
		return err
	}
	list := conn.Endpoint.ECH
	if list != nil {
		conn.ECH = ECHAccepted
	}
	err = d.handshake(ctx, req, conn, list)
	rejection, rejected := errors.AsType[*tls.ECHRejectionError](err)
	switch {
	case !rejected:
		return err
	case len(rejection.RetryConfigList) == 0:
		conn.ECH = ECHDisabled
		return d.handshake(ctx, req, conn, nil)
	}
	configs, err := ech.Usable(rejection.RetryConfigList)
	if err != nil {
		return fault.TLS.Errorf("the server rejected ECH, and its new configs cannot be used: %w", err)
	}
	conn.ECH = ECHRetried
	return d.handshake(ctx, req, conn, ech.List(configs...))
}

func (d *Dialer) handshake(ctx context.Context, req *Request, conn *Conn, echList []byte) (err error) {
	// Always the origin's name, never the target's (RFC 9460 §9.4).
	config := &tls.Config{ServerName: req.Plan.Origin.Host, RootCAs: d.cfg.RootCAs, NextProtos: req.ALPN, EncryptedClientHelloConfigList: echList}
	if echList == nil && !d.cfg.NoResumption { // a ticket from an earlier, open handshake would give the name away
		config.ClientSessionCache = d.sessions
	}
	if conn.Transport == QUIC {
		conn.Protocol = cmp.Or(req.QUICProtocol, "h3")
		config.NextProtos = []string{conn.Protocol}
		if conn.QUIC, err = d.dialQUIC(ctx, conn.addrPort(), config); err != nil {
			return fault.From(err, fault.TLS)
		}
		return nil
	}
	stream, err := d.stream(ctx, req, conn.Route)
	if err != nil {
		return err
	}
	secured := tls.Client(stream, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		stream.Close()
		if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
			return fault.TLS.Errorf("that port does not speak TLS")
		}
		if failure := fault.From(err, fault.TLS); failure.Kind != fault.Terminated {
			return failure
		}
		return fault.TLS.Errorf("the connection ended during the TLS handshake: %w", err)
	}
	conn.Stream, conn.Protocol = secured, cmp.Or(secured.ConnectionState().NegotiatedProtocol, "http/1.1")
	return nil
}

// stream opens a byte stream to the route's end, through the parent if there is one.
func (d *Dialer) stream(ctx context.Context, req *Request, route Route) (net.Conn, error) {
	p := req.Parent
	if p == nil {
		return d.open(ctx, route, time.Time{})
	}
	plan, err := d.cfg.Resolver.Resolve(ctx, svcbresolve.Origin{Host: p.Host, Port: p.Port})
	var first *Conn
	if err == nil {
		toParent := &Request{Plan: plan}
		if p.Scheme == "https" {
			toParent.ALPN = []string{"http/1.1"}
		}
		first, err = d.Dial(ctx, toParent)
	}
	switch {
	case err != nil:
		return nil, &fault.Error{Kind: fault.Parent, Err: fmt.Errorf("parent %s: %w", p, err)}
	case req.Forward:
		return first.Stream, nil
	default:
		return p.Tunnel(ctx, first.Stream, route.Authority(), req.Via)
	}
}
