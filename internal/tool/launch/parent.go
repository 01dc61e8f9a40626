package launch

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
)

// proxies returns the variables in which the user has named a proxy, best first, each with that proxy's URL.
func (e Environment) proxies() []Variable {
	var named []Variable
	for _, name := range proxyVariables {
		for _, spelling := range e.spellings(name) {
			named = append(named, Variable{spelling, strings.TrimSpace(e.Get(spelling))})
		}
	}
	named = append(named, Variable{"Java's proxyHost", e.javaProxy()})
	named = slices.DeleteFunc(named, func(v Variable) bool { return v.Value == "" })
	for i, v := range named {
		if !strings.Contains(v.Value, "://") {
			named[i].Value = "http://" + v.Value
		}
	}
	return named
}

// A Parent is the proxy that the command would have used without us. Ours takes its place, and so goes on through it.
type Parent struct {
	URL    string   // empty if there is none
	Bypass []string // the user's no_proxy, as patterns
	Notes  []string // what the user should be told
}

// InheritedParent returns the proxy that the user's variables name, unless that is ours, at one of the addresses in own.
func InheritedParent(user Environment, own []string) (Parent, error) {
	named := user.proxies()
	if len(named) == 0 || slices.Contains(user.NoProxy(), "*") {
		return Parent{}, nil
	}
	first := named[0]
	chosen, err := parent.Parse(first.Value)
	if err != nil {
		return Parent{}, fmt.Errorf("%s cannot be the parent: %w; give --parent URL, or --parent direct", first.Name, err)
	}
	if slices.ContainsFunc(own, func(address string) bool { return listensAt(chosen, address) }) {
		return Parent{}, nil
	}

	p := Parent{URL: first.Value, Bypass: []string{".localhost", "127.0.0.0/8", "::1"}}
	p.notef("going out through %s, as %s says; --parent direct does not", chosen, first.Name)
	for _, v := range named[1:] {
		other, err := parent.Parse(v.Value)
		if err != nil || other.String() != chosen.String() {
			p.notef("warning: %s names another proxy, which is not used", v.Name)
			break
		}
	}
	for _, item := range user.NoProxy() {
		p.addBypass(item)
	}
	return p, nil
}

// listensAt reports whether a listener at the address would be the proxy.
func listensAt(proxy *parent.Proxy, address string) bool {
	addr, _ := hostname.Addr(proxy.Host)
	isLocal := proxy.Host == "localhost" || addr.IsLoopback()
	return address == hostname.Join(proxy.Host, proxy.Port) || isLocal && strings.HasSuffix(address, fmt.Sprint(":", proxy.Port))
}

// addBypass adds an item of no_proxy, where a name stands for everything below it too.
func (p *Parent) addBypass(item string) {
	if _, err := hostname.ParseNetwork(item); err == nil {
		p.Bypass = append(p.Bypass, item)
		return
	}
	pattern, err := hostname.ParsePattern(item)
	if err != nil {
		p.notef("warning: %.60q in no_proxy is no host or network, so it has no effect", item)
		return
	}
	_, isAddr := hostname.Addr(pattern.Host)
	if !isAddr && pattern.Host != "" {
		pattern.Scope = hostname.Domain
	}
	p.Bypass = append(p.Bypass, pattern.String())
}

func (p *Parent) notef(format string, args ...any) {
	p.Notes = append(p.Notes, fmt.Sprintf(format, args...))
}

// Conflicts returns a warning for each of the user's settings that p's variables replace, or are undone by.
func (p Proxy) Conflicts(user Environment) (warnings []string) {
	for _, v := range user.proxies() {
		other, err := parent.Parse(v.Value)
		if err != nil || !listensAt(other, p.Addr.String()) {
			warnings = append(warnings, "this replaces the proxy in "+v.Name+"; if you need that one, give it to ours as --parent")
			break
		}
	}
	if slices.Contains(p.Direct, "*") {
		warnings = append(warnings, "no_proxy has *, so programs will not use the proxy")
	}
	return warnings
}
