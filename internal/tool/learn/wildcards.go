package learn

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// An item is one pattern of a rule, and what it stands for.
type item struct {
	pattern  string
	hosts    int // under a wildcard; zero for a plain host
	requests int
	reached  bool
}

// itemsFor returns a role's patterns, sorted.
func (l *Learner) itemsFor(role tallies) []*item {
	domains := l.domainsToWiden(role)
	items := map[string]*item{}
	for to, t := range role {
		pattern, isWildcard := hostname.Join(to.host, to.port), false
		for domain := range to.domains() { // the last is the widest
			if domains[domain] {
				pattern, isWildcard = "*."+hostname.Join(domain.host, domain.port), true
			}
		}
		it := items[pattern]
		if it == nil {
			it = &item{pattern: pattern}
			items[pattern] = it
		}
		if isWildcard {
			it.hosts++
		}
		it.requests += t.requests()
		it.reached = it.reached || t.reached
	}
	return slices.SortedFunc(maps.Values(items), func(a, b *item) int { return strings.Compare(a.pattern, b.pattern) })
}

// domainsToWiden returns the domains that have enough of a role's hosts directly below them, on one port, and nothing
// below them that was only ever denied.
func (l *Learner) domainsToWiden(role tallies) map[destination]bool {
	if l.minSiblings == 0 {
		return nil
	}
	siblings := map[destination]int{}
	widen := map[destination]bool{}
	for to := range role {
		for domain := range to.domains() {
			siblings[domain]++
			if siblings[domain] >= l.minSiblings {
				widen[domain] = true
			}
			break
		}
	}
	if len(widen) == 0 {
		return nil
	}
	for denied := range l.denied {
		if role[denied] != nil {
			continue
		}
		for _, parent, found := strings.Cut(denied.host, "."); found; _, parent, found = strings.Cut(parent, ".") {
			delete(widen, destination{parent, denied.port})
		}
	}
	return widen
}

// domains yields the domains above a host, the nearest first, up to the one that its owner has registered. So it never
// yields a public suffix such as co.uk or github.io, below which anyone can have a name.
func (d destination) domains() iter.Seq[destination] {
	return func(yield func(destination) bool) {
		registered, err := publicsuffix.EffectiveTLDPlusOne(d.host)
		if err != nil || !hostname.IsName(d.host) {
			return
		}
		for name := d.host; name != registered; {
			_, name, _ = strings.Cut(name, ".")
			if !yield(destination{name, d.port}) {
				return
			}
		}
	}
}
