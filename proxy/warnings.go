package proxy

import (
	"cmp"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/bindable"
	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
)

// warnOfAccidents warns of what lets the proxy start, but not work as its settings suggest.
func (c *Config) warnOfAccidents(gate *access.Gate) {
	if c.OnWarning == nil {
		return
	}
	c.warnOfCertificates()
	for _, source := range c.Source {
		if !bindable.IsLocal(source) {
			c.warnf("source %s is not an address of this machine, so connections from it will fail", source)
		}
	}
	if gate.Passwords != nil && gate.Passwords.Empty() {
		c.warnf("%s is empty, or has only comments, so no user can log in with a password", c.Htpasswd)
	}
	for _, warning := range gate.UnreachableRules(c.Policy(), c.Htpasswd) {
		c.OnWarning(warning)
	}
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
	for _, pattern := range c.Intercept {
		if err := intercept.CheckCovers(c.InterceptCA, pattern); err != nil {
			flaws = append(flaws, "tunnels pass through, since "+err.Error())
		}
	}
	for _, flaw := range flaws {
		c.warnf("%s", flaw)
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
