package policy

import (
	"net/netip"
	"slices"
)

// A Rule matches a request that meets all of its conditions. A nil condition is always met.
type Rule struct {
	Name   string
	Action Action

	Clients  []netip.Prefix
	Users    []string // "*" is anyone who authenticated
	Roles    []string
	Hosts    *Hosts
	Ports    []PortRange
	Networks []netip.Prefix // of the destination

	// Options are ignored in a rule with Networks, since they are needed before an address is known.
	Options
}

// A PortRange is the ports from First to Last, inclusive.
type PortRange struct{ First, Last uint16 }

func (r *Rule) matches(req Request) bool {
	return r.matchesClient(req) && r.matchesPort(req.Port) && (r.Hosts == nil || r.Hosts.set.Match(req.Host, req.Port))
}

func (r *Rule) matchesClient(req Request) bool {
	return (r.Clients == nil || longestMatch(r.Clients, req.Client.Unmap().WithZone("")) >= 0) && lists(r.Users, req.User) && lists(r.Roles, req.Role)
}

func lists(names []string, name string) bool {
	return names == nil || name != "" && (slices.Contains(names, name) || slices.Contains(names, "*"))
}

func (r *Rule) matchesPort(port uint16) bool {
	return r.Ports == nil || slices.ContainsFunc(r.Ports, func(ports PortRange) bool { return ports.First <= port && port <= ports.Last })
}

func (r *Rule) holds(addr netip.Addr) bool {
	return longestMatch(r.Networks, addr) >= 0 || longestMatch(r.Networks, embeddedIPv4(addr)) >= 0
}
