package learn

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/policy"
)

// guardedAddresses are those that were dialled, and that the address guard denies on a gateway. Each has the first by the
// alphabet of the hosts that led to it.
type guardedAddresses map[netip.Addr]string

var (
	gatewayPolicy  = policy.Policy{}
	loopbackPolicy = policy.Policy{Guard: policy.Guard{AllowPrivate: true}}
)

func denies(p *policy.Policy, addr netip.Addr) bool {
	return p.CheckAddr(policy.Request{}, netip.AddrPortFrom(addr, 0)).Action == policy.Deny
}

// note takes the address of a request. Where the line has none, the host may tell.
func (g guardedAddresses) note(req *request, host string) {
	literal, isLiteral := hostname.Addr(host)
	switch {
	case isLiteral:
		g.add(literal, host)
	case req.routed: // the guard does not judge a route's target
	case req.address.IsValid():
		g.add(req.address.Unmap().WithZone(""), host)
	case hostname.Within(host, "localhost"):
		g.add(netip.AddrFrom4([4]byte{127, 0, 0, 1}), host)
		g.add(netip.IPv6Loopback(), host)
	}
}

func (g guardedAddresses) add(addr netip.Addr, host string) {
	first, known := g[addr]
	if known && host < first || !known && denies(&gatewayPolicy, addr) {
		g[addr] = strings.Clone(host)
	}
}

// sorted tells private addresses from those that only allow-net ever opens, such as that of a cloud's metadata service.
func (g guardedAddresses) sorted() (private, sensitive []netip.Addr) {
	for _, addr := range slices.SortedFunc(maps.Keys(g), netip.Addr.Compare) {
		if denies(&loopbackPolicy, addr) {
			sensitive = append(sensitive, addr)
		} else {
			private = append(private, addr)
		}
	}
	return private, sensitive
}
