// Package routing holds the operator's routes: names whose requests go to a server of the operator's choice, whatever
// DNS says.
package routing

import (
	"errors"
	"fmt"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// A Route sends the requests for some names to one server.
type Route struct {
	Name   hostname.Pattern
	Target *Target
}

// Parse reads NAME=TARGET. Its errors repeat no target, which may hold a password.
func Parse(text string) (Route, error) {
	name, target, found := strings.Cut(text, "=")
	name, target = strings.TrimSpace(name), strings.TrimSpace(target)
	switch {
	case !found || name == "" || target == "":
		return Route{}, errors.New("want NAME=TARGET, as in app.test=5173")
	case strings.Contains(name, "/"):
		return Route{}, errors.New("a route's name has no scheme and no path, as in app.test=5173")
	}
	pattern, err := parseName(name)
	if err != nil {
		return Route{}, fmt.Errorf("%.80q is not a name such as app.test or *.dev.test: %w", name, err)
	}
	parsed, err := parseTarget(target)
	if err != nil {
		return Route{}, fmt.Errorf("the target of %.80s: %w", name, err)
	}
	return Route{Name: pattern, Target: parsed}, nil
}

func parseName(name string) (hostname.Pattern, error) {
	if isDigits(name) {
		return hostname.Pattern{}, errors.New("the name comes first, and the port after the =")
	}
	return hostname.ParsePattern(name)
}

// A Table finds the route for a name. The nil Table has none.
type Table struct {
	targets map[hostname.Pattern]*Target // by patterns of one scope, Exact or Below
}

// NewTable reads a list of NAME=TARGET. It returns nil for an empty list.
func NewTable(routes []string) (*Table, error) {
	if len(routes) == 0 {
		return nil, nil
	}
	table := &Table{targets: map[hostname.Pattern]*Target{}}
	for _, text := range routes {
		route, err := Parse(text)
		if err == nil {
			err = table.add(route)
		}
		if err != nil {
			return nil, fmt.Errorf("route: %w", err)
		}
	}
	return table, nil
}

func (t *Table) add(route Route) error {
	for _, scope := range [...]hostname.Scope{hostname.Exact, hostname.Below} {
		if route.Name.Scope&scope == 0 {
			continue
		}
		key := route.Name
		key.Scope = scope
		earlier := t.targets[key]
		if earlier != nil && earlier.URL() != route.Target.URL() {
			return fmt.Errorf("%s has two targets, %s and %s", key, earlier.URL(), route.Target.URL())
		}
		t.targets[key] = route.Target
	}
	return nil
}

// Find returns the target for a normal host and a port, or nil. The closest name wins, and then a pattern with a port.
func (t *Table) Find(host string, port uint16) *Target {
	if t == nil {
		return nil
	}
	target := t.find(host, hostname.Exact, port)
	for target == nil && host != "" {
		_, host, _ = strings.Cut(host, ".")
		target = t.find(host, hostname.Below, port)
	}
	return target
}

// HasHost reports whether a host has a route on any port.
func (t *Table) HasHost(host string) bool {
	if t == nil {
		return false
	}
	for name := range t.targets {
		if t.Find(host, name.Port) != nil {
			return true
		}
	}
	return false
}

func (t *Table) find(host string, scope hostname.Scope, port uint16) *Target {
	if target := t.targets[hostname.Pattern{Host: host, Scope: scope, Port: port}]; target != nil {
		return target
	}
	return t.targets[hostname.Pattern{Host: host, Scope: scope}]
}
