package parent

import (
	"cmp"
	"errors"
	"slices"
	"strings"
)

// Direct stands in place of a parent's URL for a connection without one.
const Direct = "direct"

// A List is the ways out that a request may take, the preferred one first. A nil member is a direct connection.
type List []*Proxy

// ParseList reads parents' URLs, among which Direct may stand.
func ParseList(urls ...string) (List, error) {
	list := make(List, len(urls))
	for i, url := range urls {
		if url == Direct {
			continue
		}
		var err error
		if list[i], err = Parse(url); err != nil {
			return nil, err
		}
	}
	return list, nil
}

// First returns the preferred parent, or nil for a direct connection.
func (l List) First() *Proxy {
	if len(l) == 0 {
		return nil
	}
	return l[0]
}

// HasProxy reports whether any of the ways leads through a parent.
func (l List) HasProxy() bool { return slices.ContainsFunc(l, func(p *Proxy) bool { return p != nil }) }

// String lists the ways in order, without passwords.
func (l List) String() string {
	names := make([]string, len(l))
	for i, p := range l {
		names[i] = Direct
		if p != nil {
			names[i] = p.String()
		}
	}
	return strings.Join(names, ", then ")
}

// Configured returns the URLs that the settings parent and parents give between them.
func Configured(one string, several []string) ([]string, error) {
	switch {
	case one != "" && several != nil:
		return nil, errors.New("parent and parents are both given; put them all in parents")
	case one != "":
		return []string{one}, nil
	case several != nil && len(several) == 0:
		return nil, errors.New("parents is empty; give it a URL or direct, or leave it out")
	}
	return several, nil
}

// A Set holds the parents of one configuration, by URL. Direct has none.
type Set map[string]*Proxy

// Add parses URLs into the set. It reuses the parents in known, since pools and health checks go by identity.
func (s Set) Add(known Set, urls ...string) (List, error) {
	list, err := ParseList(urls...)
	for i, parsed := range list {
		list[i] = cmp.Or(s[urls[i]], known[urls[i]], parsed)
		s[urls[i]] = list[i]
	}
	return list, err
}
