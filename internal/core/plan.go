package core

import (
	"context"
	"errors"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A tunnelPlan is what the records say about a tunnel.
type tunnelPlan struct {
	tls  *svcbresolve.Result // for TLS, and for any protocol with a scheme of its own
	http *svcbresolve.Result // for plain HTTP; nil unless that would be upgraded

	asAsked bool // the client does its own SVCB, so tls has only the host and port that it has named
}

// planTunnel resolves a tunnel's host. schemes are those that the operator gave to ports.
func planTunnel(ctx context.Context, p *permit, schemes map[uint16]string) (plan tunnelPlan, err error) {
	if scheme, ok := schemes[p.asked.Port]; ok {
		plan.tls, err = p.resolve(ctx, scheme)
		return plan, err
	}
	if p.asked.Port == httpPort {
		return planPort80(ctx, p)
	}
	plan.tls, err = p.resolve(ctx, "https")
	if err == nil && plan.tls.Upgrade && p.upgrade != UpgradeOff {
		plan.http = plan.tls
	}
	return plan, err
}

// planPort80 makes two resolutions at once, because here the records for http and for TLS have different names.
func planPort80(ctx context.Context, p *permit) (plan tunnelPlan, err error) {
	done := make(chan struct{})
	var httpErr error
	resolveHTTP := func() {
		defer close(done)
		defer fault.Contain(func(err error) { httpErr = err })
		plan.http, httpErr = p.resolve(ctx, "http")
	}
	if p.cached("http") {
		resolveHTTP()
	} else {
		go resolveHTTP()
	}
	plan.tls, err = p.resolve(ctx, "https")
	<-done

	switch {
	case errors.Is(httpErr, svcbresolve.ErrProtectedLookupFailed):
		return plan, httpErr
	case httpErr != nil || !plan.http.Upgrade:
		plan.http = nil
	case hasNoAddress(err):
		err = nil // the upgrade needs no address of the host's own
	}
	return plan, err
}

// diverts reports whether HTTPS records lead a tunnel anywhere but to the host's own address and port.
func diverts(plan *svcbresolve.Result) bool {
	if plan.Origin.Scheme != "https" {
		return false
	}
	origin := originEndpoint(plan)
	for i := range plan.Endpoints {
		e := &plan.Endpoints[i]
		sameName := e.Target == origin.Target && !e.FromHints
		sameAddrs := len(e.Addrs) > 0 && slices.Equal(e.Addrs, origin.Addrs)
		samePlace := (sameName || sameAddrs) && e.Port == origin.Port
		if !samePlace && overTCP(e) != 0 {
			return true
		}
	}
	return false
}

// originEndpoint returns the host's own address and port, with which every plan ends.
func originEndpoint(plan *svcbresolve.Result) *svcbresolve.Endpoint {
	return &plan.Endpoints[len(plan.Endpoints)-1]
}

// usableInTunnel reports whether a client that does its own TLS, and knows nothing of the record, can use an endpoint
// with a protocol that speaks accepts.
func usableInTunnel(e *svcbresolve.Endpoint, speaks func(alpn string) bool) bool {
	return !e.ECHMandatory && (e.ALPN == nil || slices.ContainsFunc(e.ALPN, speaks))
}

// overTCP is the endpointFilter of a tunnel.
func overTCP(e *svcbresolve.Endpoint) dial.Transports {
	if !usableInTunnel(e, svcb.OverTCP) {
		return 0
	}
	return dial.TCP
}

// overUDP is the endpointFilter of a UDP flow.
func overUDP(e *svcbresolve.Endpoint) dial.Transports {
	if !usableInTunnel(e, svcb.OverQUIC) {
		return 0
	}
	return dial.UDP
}

// keepingDNSProtocol narrows the filter of a tunnel to a DNS server, whose records give each protocol its own port
// (RFC 9461 §4.2). A client that asked for one port cannot speak the protocol that belongs to another.
func keepingDNSProtocol(askedPort uint16, filter endpointFilter) endpointFilter {
	return func(e *svcbresolve.Endpoint) dial.Transports {
		ownsPort := func(alpn string) bool { return svcb.ProtocolPort(svcb.SchemeDNS, alpn) == e.Port }
		if e.Port != askedPort && slices.ContainsFunc(e.ALPN, ownsPort) {
			return 0
		}
		return filter(e)
	}
}

// originOnly is the endpointFilter that ignores the records.
func originOnly(e *svcbresolve.Endpoint) dial.Transports {
	if e.Kind != svcbresolve.KindOrigin {
		return 0
	}
	return dial.TCP
}

// sharingALPN returns the endpointFilter for a ClientHello that offers these protocols. None means http/1.1.
func sharingALPN(offered []string) endpointFilter {
	if len(offered) == 0 {
		offered = []string{"http/1.1"}
	}
	shared := func(alpn string) bool { return svcb.OverTCP(alpn) && slices.Contains(offered, alpn) }
	return func(e *svcbresolve.Endpoint) dial.Transports {
		if !usableInTunnel(e, shared) {
			return 0
		}
		return dial.TCP
	}
}
