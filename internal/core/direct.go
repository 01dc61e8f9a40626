package core

import (
	"context"
	"errors"
	"net"
	"net/http/httptrace"
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Direct is the request path of a program that is its own client. It resolves, upgrades and dials as the Engine's
// services do. But there is nobody to admit, no hop to declare and no journal.
//
// The hosts that it is given are normalised, but for the final dot of an absolute one.
type Direct struct {
	outbound.Stack
	NoUpgrade bool
	Schemes   map[uint16]string // connections to these ports use the records of the scheme; an empty one uses none
}

// RoundTrip sends a request to origin, or to its https side if the records say so.
func (d *Direct) RoundTrip(ctx context.Context, origin Origin, req *upstream.Request) (*upstream.Response, error) {
	isHTTP := origin.Scheme == "http"
	if isHTTP && d.NoUpgrade {
		origin.Scheme = ""
	}
	plan, err := d.resolve(ctx, origin)
	if err != nil {
		return nil, err
	}
	upgraded := isHTTP && plan.Upgrade
	if upgraded {
		req.Host = hostAfterUpgrade(req.Host, origin)
	}
	req.Dial = dial.Request{Plan: plan, Trace: httptrace.ContextClientTrace(ctx)}
	req.Resolver = d.Resolver
	req.Secure = !isHTTP || upgraded
	req.Absolute = hostname.IsAbsolute(origin.Host)
	req.OwnPool = true

	resp, err := d.Pool.RoundTrip(ctx, req)
	if err == nil && upgraded && undoesUpgrade(req, resp) {
		resp.Close()
		return nil, fault.Loop.Errorf("%s has an HTTPS record, but its https side redirects back to http; "+
			"set DisableUpgrade to leave it on http", plan.Origin.Host)
	}
	return resp, err
}

// Dial opens what a tunnel or a UDP flow to the host would lead to. The guard may be nil.
func (d *Direct) Dial(ctx context.Context, host string, port uint16, udp bool, guard dial.Guard) (net.Conn, error) {
	plan, err := d.planDial(ctx, host, port)
	if err != nil {
		return nil, err
	}
	filter := overTCP
	if udp {
		filter = overUDP
	}
	if plan.Origin.Scheme == svcb.SchemeDNS {
		filter = keepingDNSProtocol(port, filter)
	}
	conn, err := d.Dialer.Dial(ctx, &dial.Request{Plan: plan, Use: filter, Guard: guard})
	if err != nil {
		return nil, err
	}
	return conn.Stream, nil
}

// planDial takes a port without a scheme for https. A wildcard record answers for every port, that of SSH too, and here no
// first bytes show what the connection will carry. So off port 443 such a record gives way to the host's own address.
func (d *Direct) planDial(ctx context.Context, host string, port uint16) (*svcbresolve.Result, error) {
	if scheme, ok := d.Schemes[port]; ok {
		return d.resolve(ctx, Origin{Scheme: scheme, Host: host, Port: port})
	}
	plan, err := d.resolve(ctx, Origin{Scheme: "https", Host: host, Port: port})
	if err != nil || port == httpsPort || !hasRecords(plan) {
		return plan, err
	}

	const unassignedPort = 4 // for which nobody writes a record
	probe, err := d.Resolver.Resolve(ctx, Origin{Scheme: "https", Host: host, Port: unassignedPort})
	if err != nil && !hasNoAddress(err) {
		return nil, err
	}
	if !hasRecords(probe) {
		return plan, nil
	}
	own, err := d.Resolver.Resolve(ctx, Origin{Host: host, Port: port})
	if errors.Is(err, svcbresolve.ErrNotFound) {
		return plan, nil
	}
	return own, err
}

func hasRecords(plan *svcbresolve.Result) bool { return len(plan.Endpoints) > 1 }

// resolve tells the context's trace of a look-up that has to be made.
func (d *Direct) resolve(ctx context.Context, origin Origin) (*svcbresolve.Result, error) {
	trace := httptrace.ContextClientTrace(ctx)
	_, isLiteral := hostname.Addr(origin.Host)
	if trace == nil || isLiteral || d.Resolver.Cached(origin) {
		return d.Resolver.Resolve(ctx, origin)
	}
	if trace.DNSStart != nil {
		trace.DNSStart(httptrace.DNSStartInfo{Host: origin.Host})
	}
	plan, err := d.Resolver.Resolve(ctx, origin)
	if trace.DNSDone != nil {
		trace.DNSDone(httptrace.DNSDoneInfo{Addrs: addressesOf(plan), Err: err})
	}
	return plan, err
}

// addressesOf returns each address of a plan once, in dialling order. The plan may be nil.
func addressesOf(plan *svcbresolve.Result) (addrs []net.IPAddr) {
	if plan == nil {
		return nil
	}
	seen := map[netip.Addr]bool{}
	for _, e := range plan.Endpoints {
		for _, addr := range e.Addrs {
			if !seen[addr] {
				addrs = append(addrs, net.IPAddr{IP: addr.AsSlice()})
			}
			seen[addr] = true
		}
	}
	return addrs
}
