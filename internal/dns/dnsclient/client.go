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

// Timeouts say when a Client stops relying on one way to an answer and tries another. Zero means the default.
type Timeouts struct {
	// Hedge is how long a server may stay silent before the next one is asked too.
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
		Hedge:     cmp.Or(t.Hedge, 700*time.Millisecond),
		Stall:     cmp.Or(t.Stall, 2*time.Second),
		Address:   cmp.Or(t.Address, 1500*time.Millisecond),
		Discovery: cmp.Or(t.Discovery, 3*time.Second),
	}
}

// A Client routes each question to the servers of the longest domain that contains its name.
type Client struct {
	routes     map[string]*Route // by domain; the empty domain is the default route
	usesSystem bool              // the default route has the system's servers
}

// New returns a client. It makes no query unless discovery is on.
func New(ctx context.Context, cfg Config) (*Client, error) {
	cfg.Timeouts = cfg.Timeouts.withDefaults()
	specs, err := specsByDomain(cfg.Servers)
	if err != nil {
		return nil, err
	}
	c := &Client{routes: map[string]*Route{}, usesSystem: slices.ContainsFunc(specs[""], isSystem)}
	if c.usesSystem {
		// The system's split DNS applies too, except to domains that have servers configured.
		for domain := range cfg.System.Split {
			if specs[domain] == nil {
				specs[domain] = []spec{{scheme: schemeSystem}}
			}
		}
	}
	for domain, list := range specs {
		c.routes[domain] = routeFor(ctx, domain, list, cfg)
	}
	return c, nil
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

// routeFor builds the route of one domain from its specs.
func routeFor(ctx context.Context, domain string, specs []spec, cfg Config) *Route {
	systemServers := cfg.System.Split[domain]
	if systemServers == nil {
		systemServers = cfg.System.Servers
	}
	servers := expandKeywords(specs, systemServers)
	if cfg.Discover {
		servers = preferEncrypted(ctx, servers, cfg)
	}
	route := newRoute(servers, cfg)
	route.native = cfg.System.Native && slices.ContainsFunc(specs, isSystem) && !route.protected
	return route
}

func isSystem(s spec) bool { return s.scheme == schemeSystem }

// expandKeywords replaces "system" with the system's servers, and drops "off".
func expandKeywords(specs []spec, system []netip.AddrPort) []spec {
	var servers []spec
	for _, s := range specs {
		switch s.scheme {
		case schemeOff:
		case schemeSystem:
			for _, server := range system {
				servers = append(servers, udpSpec(server))
			}
		default:
			servers = append(servers, s)
		}
	}
	return servers
}

// UsesSystem reports whether names go to the system's servers by default.
func (c *Client) UsesSystem() bool { return c.usesSystem }

// Route returns the servers for a name.
func (c *Client) Route(name string) *Route {
	for c.routes[name] == nil {
		_, name, _ = strings.Cut(name, ".")
	}
	return c.routes[name]
}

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
}
