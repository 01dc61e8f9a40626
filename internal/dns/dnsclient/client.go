// Package dnsclient sends DNS queries to the right server, over UDP, TCP, TLS, HTTPS or QUIC.
package dnsclient

import (
	"cmp"
	"context"
	"crypto/x509"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// Config chooses the servers.
type Config struct {
	Servers  []string // each [DOMAIN=]URL[#ADDR,...]; names that none covers go to the system's servers
	System   sysdns.Config
	RootCAs  *x509.CertPool
	Discover bool // replace plain servers with their verified encrypted form (RFC 9462)
	Timeouts Timeouts
}

// DefaultTimeout is the default of Timeouts.Query, unless resolv.conf has a time-out of its own.
const DefaultTimeout = 5 * time.Second

const defaultHedge = 700 * time.Millisecond

// Timeouts say when a Client stops relying on one way to an answer and tries another. Zero means the default.
type Timeouts struct {
	// Query bounds a query to one server.
	Query time.Duration
	// Hedge is how long a server may stay silent before the next one is asked too. The servers of resolv.conf have the
	// time-out of that file instead.
	Hedge time.Duration
	// Stall is how long a reused connection may receive nothing, with a query waiting, before a new one is tried too.
	Stall time.Duration
	// Address bounds the connection attempt to each address of a server except its last.
	Address time.Duration
	// Discovery bounds the search for the encrypted forms of plain servers.
	Discovery time.Duration
}

func (t Timeouts) withDefaults() Timeouts {
	return Timeouts{
		Query:     t.Query, // its default depends on the route
		Hedge:     cmp.Or(t.Hedge, defaultHedge),
		Stall:     cmp.Or(t.Stall, 2*time.Second),
		Address:   cmp.Or(t.Address, 1500*time.Millisecond),
		Discovery: cmp.Or(t.Discovery, 3*time.Second),
	}
}

// A Client routes each question to the servers of the longest domain that contains its name.
type Client struct {
	routes     map[string]*Route // by domain; the empty domain is the default route
	hostRoutes map[string]*Route // for single hosts
	usesSystem bool              // the default route has the system's servers
}

// New returns a client. It makes no query unless discovery is on.
func New(ctx context.Context, cfg Config) (*Client, error) {
	cfg.Timeouts = cfg.Timeouts.withDefaults()
	specs, err := specsByDomain(cfg.Servers)
	if err != nil {
		return nil, err
	}
	c := &Client{
		routes:     map[string]*Route{},
		hostRoutes: map[string]*Route{},
		usesSystem: slices.ContainsFunc(specs[""], isSystem),
	}
	for domain, list := range specs {
		c.routes[domain] = routeFor(ctx, list, cfg.System.ServersFor(domain), cfg)
	}
	// The system's split DNS applies wherever the system's servers do.
	for domain, servers := range cfg.System.Split {
		if c.routes[domain] == nil && slices.ContainsFunc(longestMatch(specs, domain), isSystem) {
			c.routes[domain] = routeFor(ctx, []spec{{scheme: schemeSystem}}, servers, cfg)
		}
	}
	for host, servers := range cfg.System.SplitHosts {
		if slices.ContainsFunc(longestMatch(specs, host), isSystem) {
			c.hostRoutes[host] = routeFor(ctx, []spec{{scheme: schemeSystem}}, servers, cfg)
		}
	}
	return c, nil
}

// longestMatch returns the value of the longest domain that contains name. The map must have the empty domain.
func longestMatch[V any](byDomain map[string]V, name string) V {
	for {
		if value, ok := byDomain[name]; ok {
			return value
		}
		_, name, _ = strings.Cut(name, ".")
	}
}

// specsByDomain parses the servers and groups them by domain. The empty domain defaults to the system's servers.
func specsByDomain(servers []string) (map[string][]spec, error) {
	specs := map[string][]spec{}
	for _, text := range servers {
		s, err := parseSpec(text)
		if err != nil {
			return nil, err
		}
		specs[s.domain] = append(specs[s.domain], s)
	}
	if specs[""] == nil {
		specs[""] = []spec{{scheme: schemeSystem}}
	}
	return specs, nil
}

// routeFor builds a route from its specs. systemServers are what "system" stands for.
func routeFor(ctx context.Context, specs []spec, systemServers []netip.AddrPort, cfg Config) *Route {
	expanded := expandKeywords(specs, systemServers, cfg.System.UseTCP)
	anyPlain := slices.ContainsFunc(expanded, func(s spec) bool { return !s.encrypted() })
	if cfg.Discover {
		expanded = preferEncrypted(ctx, expanded, cfg)
	}
	var servers []*server
	for _, s := range expanded {
		servers = append(servers, &server{spec: s, transport: newTransport(s, cfg)})
	}
	route := newRoute(servers, cfg.Timeouts)
	if slices.ContainsFunc(specs, isSystem) {
		route.followSystem(cfg)
	}
	route.ranked = anyPlain && !route.rotate && !route.native
	return route
}

// followSystem applies the system's rules for asking its servers.
func (r *Route) followSystem(cfg Config) {
	system := cfg.System
	r.native = system.Native && !r.protected
	r.rotate = system.Rotate
	r.rounds = max(system.Attempts, 1)
	r.hedge = cmp.Or(system.Timeout, r.hedge)
	if system.OwnTimeout && cfg.Timeouts.Query == 0 {
		r.timeout = system.Timeout * time.Duration(r.rounds)
	}
}

func isSystem(s spec) bool { return s.scheme == schemeSystem }

// expandKeywords replaces "system" with the system's servers, drops "off", and ranks the result.
func expandKeywords(specs []spec, system []netip.AddrPort, useTCP bool) []spec {
	systemScheme := schemeUDP
	if useTCP {
		systemScheme = schemeTCP
	}
	var servers []spec
	for _, s := range specs {
		switch s.scheme {
		case schemeOff:
		case schemeSystem:
			for _, addr := range system {
				servers = append(servers, spec{scheme: systemScheme, host: addr.Addr().String(), port: addr.Port()})
			}
		default:
			servers = append(servers, s)
		}
	}
	for i := range servers {
		servers[i].rank = i
	}
	return servers
}

// UsesSystem reports whether names go to the system's servers by default.
func (c *Client) UsesSystem() bool { return c.usesSystem }

// Route returns the servers for a name.
func (c *Client) Route(name string) *Route {
	if len(c.hostRoutes) > 0 {
		_, host, _ := hostname.CutPrefix(name)
		if route := c.hostRoutes[host]; route != nil {
			return route
		}
	}
	return longestMatch(c.routes, name)
}

// Exchange sends a question along its route.
func (c *Client) Exchange(ctx context.Context, q dnsmsg.Question) (Response, error) {
	return c.Route(q.Name).Exchange(ctx, q)
}

// Protected reports whether the route of a name is protected.
func (c *Client) Protected(name string) bool { return c.Route(name).Protected() }

// String describes the servers to a person.
func (c *Client) String() string {
	var parts []string
	for _, domain := range slices.Sorted(maps.Keys(c.routes)) {
		text := cmp.Or(c.routes[domain].String(), "off")
		if domain != "" {
			text = fmt.Sprintf("%s for %s", text, domain)
		} else if c.usesSystem {
			text += " (the system's)"
		}
		parts = append(parts, text)
	}
	return strings.Join(parts, "; ")
}

// Close closes the connections. No exchange may be running.
func (c *Client) Close() {
	for _, route := range c.routes {
		route.close()
	}
	for _, route := range c.hostRoutes {
		route.close()
	}
}
