package policy

import (
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// maxPairs bounds the comparison of two conditions, either of which may come from a large file.
const maxPairs = 10_000

// Covers reports whether r is sure to match every request, at every address, that other matches. It may answer false
// where that is hard to tell, as for long lists.
func (r *Rule) Covers(other *Rule) bool {
	coversName := func(outer, inner string) bool { return outer == inner || outer == "*" }
	coversPorts := func(outer, inner PortRange) bool { return outer.First <= inner.First && inner.Last <= outer.Last }
	return covers(r.Users, other.Users, coversName) &&
		covers(r.Roles, other.Roles, coversName) &&
		covers(r.Ports, other.Ports, coversPorts) &&
		covers(r.Clients, other.Clients, coversNetwork) &&
		covers(r.Networks, other.Networks, coversNetwork) &&
		r.Hosts.covers(other.Hosts)
}

// covers reports whether each item of the inner condition lies within an item of the outer. Nil is no condition.
func covers[T any](outer, inner []T, within func(outer, inner T) bool) bool {
	if outer == nil {
		return true
	}
	if inner == nil || len(outer)*len(inner) > maxPairs {
		return false
	}
	for _, item := range inner {
		if !slices.ContainsFunc(outer, func(candidate T) bool { return within(candidate, item) }) {
			return false
		}
	}
	return true
}

func coversNetwork(outer, inner netip.Prefix) bool {
	return outer.Bits() <= inner.Bits() && outer.Contains(inner.Addr())
}

// covers is like the function of that name. Either may be nil.
func (h *Hosts) covers(other *Hosts) bool {
	if h == nil || h.coversPattern(hostname.Pattern{Scope: hostname.Below}) {
		return true
	}
	if other == nil {
		return false
	}
	for _, list := range other.lists {
		if !slices.Contains(h.lists, list) {
			return false
		}
	}
	for _, set := range other.sets() {
		if !slices.Contains(h.shared, set) && !set.Every(h.coversPattern) {
			return false
		}
	}
	return true
}

func (h *Hosts) coversPattern(p hostname.Pattern) bool {
	if p.Scope&hostname.Exact != 0 && !h.match(p.Host, p.Port) {
		return false
	}
	// No name has the label "*", so only a wildcard can match this one. Lists are left out, since they have exceptions.
	matchesBelow := func(set *hostname.Set) bool { return set.Match("*."+p.Host, p.Port) }
	return p.Scope&hostname.Below == 0 || matchesBelow(&h.set) || slices.ContainsFunc(h.shared, matchesBelow)
}

func (h *Hosts) sets() []*hostname.Set { return append([]*hostname.Set{&h.set}, h.shared...) }
