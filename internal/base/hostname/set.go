package hostname

import (
	"errors"
	"fmt"
	"strings"
)

// A Scope says which names a pattern covers.
type Scope uint8

// The scopes.
const (
	Exact  Scope           = 1 << iota // example.com
	Below                              // *.example.com
	Domain = Exact | Below             // .example.com, as in Squid and NO_PROXY
)

// A Pattern is a normal host, a scope and a port. The host of "*" is empty, and port zero is any.
type Pattern struct {
	Host  string
	Scope Scope
	Port  uint16
}

// ParsePattern reads a pattern. "example.com" is that host, "*.example.com" is everything below it, ".example.com" is
// both, and "*" is every host. Each may end in ":PORT".
func ParsePattern(text string) (p Pattern, err error) {
	host, digits := text, ""
	mayHavePort := strings.Count(text, ":") == 1 || strings.HasPrefix(text, "[") // a bare IPv6 address has none
	if mayHavePort {
		host, digits = cutPort(text)
	}
	if digits != "" {
		if p.Port, err = ParsePort(digits); err != nil {
			return p, err
		}
	}
	if host == "*" {
		p.Scope = Below
		return p, nil
	}
	host, p.Scope = CutScope(host)
	if p.Host, err = normalize(host); err != nil {
		return p, err
	}
	if p.Scope == Domain && !IsName(p.Host) {
		return p, errors.New("an address has no names below it")
	}
	return p, nil
}

// String returns the pattern as ParsePattern reads it.
func (p Pattern) String() string {
	host := p.Host
	switch {
	case host == "":
		host = "*"
	case p.Scope == Below:
		host = "*." + host
	case p.Scope == Domain:
		host = "." + host
	}
	if p.Port == 0 {
		return host
	}
	return Join(host, p.Port)
}

// CutScope removes a leading "*." or "." from a name, and returns the scope that it stood for.
func CutScope(text string) (name string, scope Scope) {
	switch {
	case strings.HasPrefix(text, "*."):
		return text[len("*."):], Below
	case strings.HasPrefix(text, "."):
		return text[len("."):], Domain
	}
	return text, Exact
}

// A Set holds patterns. A match costs a few map look-ups, however large the set. The zero Set is empty.
type Set struct {
	anyPort nameTable // nearly all patterns have no port
	onePort map[hostPort]Scope
	scopes  Scope // of all the patterns together
}

type hostPort struct {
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

// Add reads one pattern, and adds it.
func (s *Set) Add(text string) error {
	p, err := ParsePattern(strings.TrimSpace(text))
	if err != nil {
		return fmt.Errorf("bad pattern %.80q (want example.com, *.example.com or .example.com, with an optional :PORT): %w", text, err)
	}
	s.Insert(p)
	return nil
}

// Insert adds a pattern.
func (s *Set) Insert(p Pattern) {
	s.scopes |= p.Scope
	if p.Port == 0 {
		s.anyPort.add(p.Host, p.Scope)
		return
	}
	if s.onePort == nil {
		s.onePort = map[hostPort]Scope{}
	}
	s.onePort[hostPort{p.Host, p.Port}] |= p.Scope
}

// Empty reports whether the set has no pattern.
func (s *Set) Empty() bool { return s == nil || s.scopes == 0 }

// Match reports whether a pattern matches the normal host and the port.
func (s *Set) Match(host string, port uint16) bool {
	return !s.Empty() && (s.has("", Below, port) || s.MatchNamed(host, port))
}

// MatchNamed is Match without the pattern "*".
func (s *Set) MatchNamed(host string, port uint16) bool { return s.Closest(host, port) > 0 }

// ListsPort is Match with only the patterns that name the port.
func (s *Set) ListsPort(host string, port uint16) bool {
	withPort := Set{onePort: s.onePort, scopes: s.scopes}
	return withPort.Match(host, port)
}

// Every reports whether test holds for each pattern. It stops at the first for which it does not.
func (s *Set) Every(test func(Pattern) bool) bool {
	for host, scope := range s.anyPort.all {
		if !test(Pattern{Host: host, Scope: scope}) {
			return false
		}
	}
	for key, scope := range s.onePort {
		if !test(Pattern{Host: key.host, Scope: scope, Port: key.port}) {
			return false
		}
	}
	return true
}

// Closest returns the length of the longest name whose pattern matches the host and the port, or zero. It leaves out "*".
func (s *Set) Closest(host string, port uint16) int {
	if s.Empty() {
		return 0
	}
	for scope := Exact; host != ""; scope = Below {
		if s.has(host, scope, port) {
			return len(host)
		}
		_, host, _ = strings.Cut(host, ".")
	}
	return 0
}

func (s *Set) has(host string, scope Scope, port uint16) bool {
	if s.scopes&scope == 0 {
		return false
	}
	return (s.anyPort.get(host)|s.onePort[hostPort{host, port}])&scope != 0
}

// Each calls f for every pattern, in no fixed order. ".example.com" counts as the host and the wildcard below it.
func (s *Set) Each(f func(host string, port uint16, wildcard bool)) {
	visit := func(host string, port uint16, scope Scope) {
		if scope&Exact != 0 {
			f(host, port, false)
		}
		if scope&Below != 0 {
			f(host, port, true)
		}
	}
	for host, scope := range s.anyPort.all {
		visit(host, 0, scope)
	}
	for key, scope := range s.onePort {
		visit(key.host, key.port, scope)
	}
}
