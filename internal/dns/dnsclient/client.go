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

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

// Config chooses the servers.
type Config struct {
	Servers  []string // each [DOMAIN=]URL[#ADDR,...]; names that none covers go to the system's servers
	System   sysdns.Config
	RootCAs  *x509.CertPool
	Discover bool // replace plain servers with their verified encrypted form (RFC 9462)
}

// A Client routes each question to the servers of the longest domain that holds its name.
type Client struct {
	routes map[string]*Route // by domain; the empty domain holds every name
	system bool
}

// A transport carries queries to one server.
type transport interface {
	exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error)
	close()
}

// New returns a client. It makes no query unless discovery is on.
func New(ctx context.Context, cfg Config) (*Client, error) {
	specs := map[string][]spec{}
	for _, text := range cfg.Servers {
		s, err := parseSpec(text)
		if err != nil {
			return nil, err
		}
		specs[s.domain] = append(specs[s.domain], s)
	}
	if specs[""] == nil {
		specs[""] = []spec{{scheme: schemeSystem}}
	}
	c := &Client{routes: map[string]*Route{}, system: slices.ContainsFunc(specs[""], isSystem)}
	for domain := range cfg.System.Split {
		if c.system && specs[domain] == nil {
			specs[domain] = []spec{{scheme: schemeSystem}}
		}
	}
	for domain, list := range specs {
		system := cfg.System.Split[domain]
		if system == nil {
			system = cfg.System.Servers
		}
		servers := expand(list, system)
		if cfg.Discover {
			servers = designated(ctx, servers, cfg.RootCAs)
		}
		route := newRoute(servers, cfg.RootCAs)
		route.native = cfg.System.Native && slices.ContainsFunc(list, isSystem) && !route.protected
		c.routes[domain] = route
	}
	return c, nil
}

func isSystem(s spec) bool { return s.scheme == schemeSystem }

// expand replaces the keywords among specs with the servers that they stand for.
func expand(specs []spec, system []netip.AddrPort) []spec {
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
func (c *Client) UsesSystem() bool { return c.system }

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
		} else if c.system {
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
