package routing

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// The schemes of a target.
const (
	HTTP  = "http"
	H2C   = "h2c" // HTTP/2 without TLS, by prior knowledge (RFC 9113 §3.3)
	HTTPS = "https"
)

// Localhost is the host of a target that is a bare port. It stands for both loopback addresses.
const Localhost = "localhost"

var defaultPorts = map[string]uint16{HTTP: 80, H2C: 80, HTTPS: 443}

// A Target is the server behind a route.
type Target struct {
	Scheme   string
	Host     string
	Port     uint16
	absolute bool // the host had a final dot
}

// parseTarget reads a port, a host and a port, or a URL.
func parseTarget(text string) (*Target, error) {
	scheme, authority, isURL := strings.Cut(text, "://")
	if isURL {
		scheme = strings.ToLower(scheme)
	} else {
		scheme, authority = HTTP, withHost(text)
	}
	authority = strings.TrimSuffix(authority, "/")
	defaultPort, known := defaultPorts[scheme]
	switch {
	case !known:
		return nil, errors.New("a URL must be http, h2c or https")
	case strings.Contains(authority, "@"):
		return nil, errors.New("it cannot hold a login")
	case strings.ContainsAny(authority, "/?#"):
		return nil, errors.New("it cannot have a path or a query: each request keeps its own")
	case isDigits(authority):
		return nil, fmt.Errorf("in a URL a port needs a host, as in %s://localhost:%.5s", scheme, authority)
	case !isURL:
		defaultPort = 0
	}
	host, port, err := hostname.Split(authority, defaultPort)
	if err != nil {
		return nil, fmt.Errorf("want a port, HOST:PORT or a URL: %w", err)
	}
	if addr, isAddr := hostname.Addr(host); isAddr && addr.IsUnspecified() {
		host = Localhost // dev servers print 0.0.0.0 as the place where they listen
	}
	return &Target{Scheme: scheme, Host: host, Port: port, absolute: hostname.IsAbsolute(authority)}, nil
}

// withHost puts this machine before a bare port, which may have a colon.
func withHost(text string) string {
	port := strings.TrimPrefix(text, ":")
	if isDigits(port) {
		return Localhost + ":" + port
	}
	return text
}

func isDigits(text string) bool { return text != "" && strings.Trim(text, "0123456789") == "" }

// Authority returns the host and the port.
func (t *Target) Authority() string { return hostname.Join(t.Host, t.Port) }

// URL returns the target in full.
func (t *Target) URL() string { return t.Scheme + "://" + t.Authority() }

// IsLocal reports whether the target is on loopback by its very name.
func (t *Target) IsLocal() bool {
	addr, _ := hostname.Addr(t.Host)
	return addr.IsLoopback() || hostname.Within(t.Host, Localhost)
}

// Resolve finds the target's addresses. HTTPS records play no part, since the operator has named the very server.
func (t *Target) Resolve(ctx context.Context, resolver *svcbresolve.Resolver) (*svcbresolve.Result, error) {
	origin := svcbresolve.Origin{Host: t.Host, Port: t.Port}
	if t.Host != Localhost {
		origin.Host = hostname.ForLookup(t.Host, t.absolute)
		return resolver.Resolve(ctx, origin)
	}
	// A dev server listens on either address, and a hosts file may list only one.
	loopback := []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	endpoint := svcbresolve.Endpoint{Kind: svcbresolve.KindOrigin, Target: Localhost, Port: t.Port, Addrs: loopback}
	return &svcbresolve.Result{Origin: origin, Endpoints: []svcbresolve.Endpoint{endpoint}, Trace: []svcbresolve.Step{}}, nil
}

// Unguarded returns the policy for the way to a target: the same rules, and an address guard that lets all through.
func Unguarded(p *policy.Policy) *policy.Policy {
	everywhere := []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	return &policy.Policy{Rules: p.Rules, Unmatched: p.Unmatched, Guard: policy.Guard{AllowPrivate: true, Allow: everywhere}}
}
