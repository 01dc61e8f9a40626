package launch

import (
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/policy"
)

var loopbackAddrs = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}

// DirectHosts returns the hosts that a command reaches without the proxy. That is loopback, where its own test servers
// are, unless a route, the guard or a rule may be about loopback. An allow list that only leaves it out is not.
func DirectHosts(p *policy.Policy, routes []string) []string {
	guard := &policy.Policy{Guard: p.Guard}
	isGuarded := func(addr netip.Addr) bool { return !allows(guard, policy.Request{}, netip.AddrPortFrom(addr, 0)) }
	restricts := func(rule policy.Rule) bool { return rule.Action != policy.Allow }
	mayBeDenied := slices.ContainsFunc(loopbackAddrs, isGuarded) || slices.ContainsFunc(p.Rules, restricts)
	if mayBeDenied || slices.ContainsFunc(routes, routesLoopback) {
		return nil
	}
	return []string{"localhost", "127.0.0.1", "::1"}
}

func routesLoopback(text string) bool {
	route, _ := routing.Parse(text) // the proxy has accepted it
	addr, _ := hostname.Addr(route.Name.Host)
	return addr.IsLoopback() || hostname.Within(route.Name.Host, "localhost")
}
