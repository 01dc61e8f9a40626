package hostname

import (
	"fmt"
	"strings"
)

// A Set holds host patterns. "example.com" is that host, "*.example.com" is everything below it, "*" is every host,
// and each may end in ":PORT". A match costs a few map look-ups, however large the set. The zero Set is empty.
type Set struct {
	exact     patterns
	wildcards patterns // by the domain after "*."; the empty one stands for "*"
}

// patterns keeps those without a port in a map of their own: nearly all have none, and string keys are faster.
type patterns struct {
	anyPort map[string]struct{}
	onePort map[pattern]struct{}
}

func (all *patterns) add(p pattern) {
	if all.anyPort == nil {
		all.anyPort, all.onePort = map[string]struct{}{}, map[pattern]struct{}{}
	}
	if p.port == 0 {
		all.anyPort[p.host] = struct{}{}
	} else {
		all.onePort[p] = struct{}{}
	}
}

func (all *patterns) has(host string, port uint16) bool {
	_, ok := all.anyPort[host]
	if !ok && len(all.onePort) > 0 {
		_, ok = all.onePort[pattern{host, port}]
	}
	return ok
}

// pattern is a normal host and a port, where port zero is any.
type pattern struct {
	host string
	port uint16
}

// NewSet returns the set of the given patterns.
func NewSet(patterns ...string) (*Set, error) {
	set := new(Set)
	for _, text := range patterns {
		if err := set.Add(text); err != nil {
			return nil, err
		}
	}
	return set, nil
}

// Add adds one pattern.
func (s *Set) Add(text string) error {
	p, wildcard, err := parsePattern(strings.TrimSpace(text))
	if err != nil {
		return fmt.Errorf("bad pattern %.80q (want example.com or *.example.com, with an optional :PORT): %w", text, err)
	}
	if wildcard {
		s.wildcards.add(p)
	} else {
		s.exact.add(p)
	}
	return nil
}

func parsePattern(text string) (p pattern, wildcard bool, err error) {
	host, digits := text, ""
	mayHavePort := strings.Count(text, ":") == 1 || strings.HasPrefix(text, "[") // a bare IPv6 address has none
	if mayHavePort {
		host, digits = cutPort(text)
	}
	if digits != "" {
		if p.port, err = ParsePort(digits); err != nil {
			return p, false, err
		}
	}
	if host == "*" {
		return p, true, nil
	}
	host, wildcard = strings.CutPrefix(host, "*.")
	p.host, err = normalize(host)
	return p, wildcard, err
}

// Empty reports whether the set has no pattern.
func (s *Set) Empty() bool {
	return s == nil || (s.exact.anyPort == nil && s.wildcards.anyPort == nil)
}

// Match reports whether a pattern matches the normal host and the port.
func (s *Set) Match(host string, port uint16) bool {
	return !s.Empty() && (s.wildcards.has("", port) || s.MatchNamed(host, port))
}

// MatchNamed is Match without the pattern "*".
func (s *Set) MatchNamed(host string, port uint16) bool {
	if s.Empty() {
		return false
	}
	if s.exact.has(host, port) {
		return true
	}
	for {
		_, parent, ok := strings.Cut(host, ".")
		if !ok {
			return false
		}
		if s.wildcards.has(parent, port) {
			return true
		}
		host = parent
	}
}

// Each calls f for every pattern, in no fixed order. The host of "*" is empty, and port zero is any.
func (s *Set) Each(f func(host string, port uint16, wildcard bool)) {
	visit := func(all patterns, wildcard bool) {
		for host := range all.anyPort {
			f(host, 0, wildcard)
		}
		for p := range all.onePort {
			f(p.host, p.port, wildcard)
		}
	}
	visit(s.exact, false)
	visit(s.wildcards, true)
}
