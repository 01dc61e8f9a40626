package hostname

import (
	"fmt"
	"strings"
)

// A Set holds host patterns. "example.com" is that host, "*.example.com" is everything below it, "*" is every host,
// and each may end in ":PORT". A match costs a few map look-ups, however large the set. The zero Set is empty.
type Set struct {
	exact map[pattern]struct{}
	below map[pattern]struct{} // an empty host stands for "*"
	ports bool                 // some pattern has a port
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
	if s.exact == nil {
		s.exact, s.below = map[pattern]struct{}{}, map[pattern]struct{}{}
	}
	if wildcard {
		s.below[p] = struct{}{}
	} else {
		s.exact[p] = struct{}{}
	}
	s.ports = s.ports || p.port != 0
	return nil
}

func parsePattern(text string) (p pattern, wildcard bool, err error) {
	host, digits := text, ""
	if strings.Count(text, ":") == 1 || strings.HasPrefix(text, "[") {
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
	return s == nil || len(s.exact)+len(s.below) == 0
}

// Match reports whether a pattern matches the normal host and the port.
func (s *Set) Match(host string, port uint16) bool {
	return !s.Empty() && (s.has(s.below, "", port) || s.MatchNamed(host, port))
}

// MatchNamed is Match without the pattern "*".
func (s *Set) MatchNamed(host string, port uint16) bool {
	if s.Empty() {
		return false
	}
	if s.has(s.exact, host, port) {
		return true
	}
	for {
		var more bool
		if _, host, more = strings.Cut(host, "."); !more {
			return false
		}
		if s.has(s.below, host, port) {
			return true
		}
	}
}

func (s *Set) has(patterns map[pattern]struct{}, host string, port uint16) bool {
	_, ok := patterns[pattern{host, 0}]
	if !ok && s.ports {
		_, ok = patterns[pattern{host, port}]
	}
	return ok
}

// Each calls f for every pattern, in no fixed order. The host of "*" is empty, and port zero is any.
func (s *Set) Each(f func(host string, port uint16, wildcard bool)) {
	for p := range s.exact {
		f(p.host, p.port, false)
	}
	for p := range s.below {
		f(p.host, p.port, true)
	}
}
