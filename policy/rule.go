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

	// Options are ignored in a rule with Networks, since they are needed before an address is known. A Report rule never
	// blocks, so it ignores RefuseCleartext and RequireSNI.
	Options
}

// A PortRange is the ports from First to Last, inclusive.
type PortRange struct{ First, Last uint16 }

func (r *Rule) options() Options {
	options := r.Options
	if r.Action == Report {
		options.RefuseCleartext, options.RequireSNI = false, false
	}
	return options
}

// matches reports whether the request meets every condition but Networks, which needs an address.
func (r *Rule) matches(req Request) bool {
	return r.matchesClient(req) &&
		r.matchesPort(req.Port) &&
		(r.Hosts == nil || r.Hosts.match(req.Host, req.Port))
}

// judgesAddresses reports whether the rule can match by the address that a name leads to. A list's addresses cannot
// admit a request to a rule with options, since those are needed before an address is known.
func (r *Rule) judgesAddresses() bool {
	needsOptions := r.Action == Allow && r.Options != Options{}
	return r.Networks != nil || (r.Hosts.judgesAddresses() && !needsOptions)
}

// onlyReportsAddresses reports whether a match by address is logged, and leaves the decision to the other rules.
func (r *Rule) onlyReportsAddresses() bool { return r.Action == Report && r.Networks == nil }

// mayMatchAddress reports whether there is an address at which the rule could match the request.
func (r *Rule) mayMatchAddress(req Request) bool {
	byList := r.Hosts.judgesAddresses() && r.matchesClient(req) && r.matchesPort(req.Port)
	return r.judgesAddresses() && (byList || r.matches(req))
}

// matchesAddress reports whether the rule matches the request by the address: through Networks, or a list that holds it.
func (r *Rule) matchesAddress(req Request, addr netip.Addr) bool {
	if !r.mayMatchAddress(req) {
		return false
	}
	if r.Networks == nil {
		return r.Hosts.matchAddr(addr, req.Port)
	}
	return r.networksContain(addr) && (r.matches(req) || r.Hosts.matchAddr(addr, req.Port))
}

// matchesClient reports whether the request meets the conditions on who asks: Clients, Users and Roles.
func (r *Rule) matchesClient(req Request) bool {
	if r.Clients != nil && !anyContains(r.Clients, req.Client.Unmap().WithZone("")) {
		return false
	}
	return matchesIdentity(r.Users, req.User) && matchesIdentity(r.Roles, req.Role)
}

// matchesIdentity reports whether a user or role is among the names. An anonymous client matches only a nil list.
func matchesIdentity(names []string, name string) bool {
	if names == nil {
		return true
	}
	return name != "" && (slices.Contains(names, name) || slices.Contains(names, "*"))
}

func (r *Rule) matchesPort(port uint16) bool {
	containsPort := func(ports PortRange) bool { return ports.First <= port && port <= ports.Last }
	return r.Ports == nil || slices.ContainsFunc(r.Ports, containsPort)
}

// networksContain reports whether Networks contains the address, or the IPv4 address that is embedded in it.
func (r *Rule) networksContain(addr netip.Addr) bool {
	return anyContains(r.Networks, addr) || anyContains(r.Networks, embeddedIPv4(addr))
}

func anyContains(prefixes []netip.Prefix, addr netip.Addr) bool {
	return longestMatch(prefixes, addr) >= 0
}
