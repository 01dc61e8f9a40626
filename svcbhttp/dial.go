package svcbhttp

import (
	"cmp"
	"context"
	"net"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// DialContext connects as [net.Dialer.DialContext] does, to the best endpoint that the address's records give. The
// network is "tcp" or "udp", with an optional 4 or 6. The connection is a [*net.TCPConn] or a [*net.UDPConn], and the
// caller's. A caller that starts TLS on it must name the address's host, and never the endpoint (RFC 9460 §9.4).
//
// The records are those of the port's scheme in Schemes, or else the HTTPS records for that port. A wildcard record
// counts only on port 443, or for a host without an address, so that it does not divert a protocol such as SSH.
//
// An error is the cause of ctx, or an [*Error].
func (t *Transport) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	guard, known := familyOf[network]
	if !known {
		return nil, invalid(svcbresolve.Origin{}, net.UnknownNetworkError(network))
	}
	origin, err := parseAddress(ctx, network, address)
	if err != nil {
		return nil, invalid(origin, err)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	direct, release, err := t.wayOut()
	if err != nil {
		return nil, newError(ctx, origin, network, err)
	}
	defer release()

	host := hostname.ForLookup(origin.Host, hostname.IsAbsolute(address))
	conn, err := direct.Dial(ctx, host, origin.Port, strings.HasPrefix(network, "udp"), guard)
	if err != nil {
		return nil, newError(ctx, origin, network, err)
	}
	return sock.Standard(conn), nil
}

// parseAddress takes what package net takes: the port may be a service's name, and no host means this machine.
func parseAddress(ctx context.Context, network, address string) (svcbresolve.Origin, error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return svcbresolve.Origin{}, err
	}
	port, err := net.DefaultResolver.LookupPort(ctx, network, service)
	if err != nil {
		return svcbresolve.Origin{}, err
	}
	if port == 0 {
		return svcbresolve.Origin{}, &net.AddrError{Err: "missing port in address", Addr: address}
	}
	host, err = hostname.Normalize(cmp.Or(host, "localhost"))
	if err != nil {
		return svcbresolve.Origin{}, err
	}
	return svcbresolve.Origin{Host: host, Port: uint16(port)}, nil
}

// A family is the dial.Guard that allows the addresses of one version of IP.
type family string

const (
	anyFamily family = ""
	ipv4      family = "IPv4"
	ipv6      family = "IPv6"
)

var familyOf = map[string]family{"tcp": anyFamily, "tcp4": ipv4, "tcp6": ipv6, "udp": anyFamily, "udp4": ipv4, "udp6": ipv6}

func (f family) CheckAddr(to netip.AddrPort) error {
	if f != anyFamily && to.Addr().Is4() != (f == ipv4) {
		return fault.NoEndpoint.Errorf("%s is not an %s address", to.Addr(), f)
	}
	return nil
}

func (family) CheckEndpoint(*svcbresolve.Endpoint) error { return nil }
func (family) Strict() bool                              { return false }
