package proxy

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/policy"
)

// warnOfAccidents warns of what lets the proxy start, but not work as its settings suggest.
func (c *Config) warnOfAccidents(passwords *access.Passwords) {
	if c.OnWarning == nil {
		return
	}
	c.warnOfCertificates()
	for _, source := range c.Source {
		if !isLocal(source) {
			c.warnf("source %s is not an address of this machine, so connections from it will fail", source)
		}
	}
	if passwords != nil && passwords.Empty() {
		c.warnf("%s is empty, or has only comments, so no user can log in with a password", c.Htpasswd)
	}
	c.warnOfUnknownNames(passwords)
	c.warnOfUnadmittedClients()
	c.warnOfGuardedNetworks()
	c.warnOfBypassedRoutes()
}

func (c *Config) warnOfCertificates() {
	var flaws []string
	if c.TLSCert != "" {
		flaws = certauth.ServerFlaws(c.TLSCert)
	}
	if c.TLSClientCA != "" {
		flaws = append(flaws, certauth.ClientRootFlaws(c.TLSClientCA)...)
	}
	if c.needsCA() {
		flaws = append(flaws, intercept.Flaws(c.InterceptCA)...)
	}
	for _, flaw := range flaws {
		c.warnf("%s", flaw)
	}
}

// warnOfUnknownNames warns of users and roles that no client can have. A certificate may bring any name.
func (c *Config) warnOfUnknownNames(passwords *access.Passwords) {
	if c.TLSClientCA != "" {
		return
	}
	firstRule := map[string]string{} // by each unknown name
	for _, rule := range c.Rules {
		for _, name := range slices.Concat(rule.Users, rule.Roles) {
			if passwords == nil {
				c.warnf("the rule %q, like any with users or roles, can never match: "+
					"without htpasswd or tls-client-ca no client has a name", rule.Name)
				return
			}
			if name != "*" && !passwords.Has(name) && firstRule[name] == "" {
				firstRule[name] = rule.Name
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(firstRule)) {
		c.warnf("the rule %q can never match %.60q, who is not in %s", firstRule[name], name, c.Htpasswd)
	}
}

// warnOfUnadmittedClients warns of rules for clients that are turned away before any rule is asked.
func (c *Config) warnOfUnadmittedClients() {
	const maxPairs = 10_000_000 // to compare; both lists may come from large files
	isAdmitted := func(network netip.Prefix) bool { return slices.ContainsFunc(c.Clients, network.Overlaps) }
	neverMatches := func(rule policy.Rule) bool {
		pairs := len(rule.Clients) * len(c.Clients)
		return pairs > 0 && pairs <= maxPairs && !slices.ContainsFunc(rule.Clients, isAdmitted)
	}
	for _, rule := range c.Rules {
		if neverMatches(rule) {
			c.warnf("the rule %q can never match: the setting clients admits none of its clients", rule.Name)
		}
	}
}

// warnOfGuardedNetworks warns of rules that allow only private networks which the address guard denies.
func (c *Config) warnOfGuardedNetworks() {
	if c.Policy().Guard.AllowPrivate {
		return
	}
	mayPass := func(network netip.Prefix) bool {
		const widest = 8 // of the private blocks
		first := network.Addr()
		isPrivate := (first.IsPrivate() || first.IsLoopback()) && network.Bits() >= widest
		return !isPrivate || slices.ContainsFunc(c.AllowNet, network.Overlaps)
	}
	for _, rule := range c.Rules {
		if rule.Action == policy.Allow && len(rule.Networks) > 0 && !slices.ContainsFunc(rule.Networks, mayPass) {
			c.warnf("the rule %q can never match: the address guard denies its networks, unless they are in allow-net", rule.Name)
		}
	}
}

// warnOfBypassedRoutes warns of routes whose names a browser does not send to the proxy.
func (c *Config) warnOfBypassedRoutes() {
	bypass, err := hostname.NewBypass(c.PACBypass...)
	if err != nil {
		return // which is reported as an error
	}
	for _, text := range c.Routes {
		route, _ := routing.Parse(text) // it has been checked
		host := route.Name.Host
		addr, _ := hostname.Addr(host)
		isLoopback := addr.IsLoopback() || hostname.Within(host, "localhost")
		if route.Name.Scope&hostname.Exact == 0 {
			host = "any." + host
		}
		switch {
		case isLoopback:
			c.warnf("browsers do not send %s to a proxy, so they will miss its route; use a name under .test", route.Name)
		case bypass.Match(host, cmp.Or(route.Name.Port, httpsPort)):
			c.warnf("pac-bypass covers %s, so browsers that use /proxy.pac will miss its route", route.Name)
		}
	}
}
