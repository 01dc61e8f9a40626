package proxy

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/inbound"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
)

// maxPoolIdle is how long an unused connection to an origin is kept.
const maxPoolIdle = time.Minute

// A generation is one configuration, with its files read and its parts built. It never changes: a reload makes another,
// and each request stays with the one that it began on.
type generation struct {
	cfg      Config
	inbound  *inbound.Settings
	outbound *outbound.Stack
	parents  parent.Set
	issuer   *intercept.Issuer // nil without interception and routes
}

// sharedParts are the server's, and outlive every generation.
type sharedParts struct {
	network   sock.Network
	relay     *relay.Relay
	journal   *journal.Journal
	revoker   *core.Revoker
	pseudonym string
	isOwn     func(addr netip.AddrPort, udp bool) bool
	adminAddr func() netip.AddrPort
	onQuery   func(time.Duration, error)
	warn      func(warning string) // from any goroutine
}

// newGeneration wires the ways in, the request path and the way out. Every error is the configuration's fault. A dry run
// creates no file. The DNS cache and the pool are those of the previous generation, which may be the zero one, if they can be.
func newGeneration(cfg Config, shared sharedParts, previous *generation, dryRun bool) (*generation, error) {
	if err := cfg.validate(); err != nil {
		return nil, err
	}
	rules, err := cfg.loadRules(previous.parents)
	if err != nil {
		return nil, err
	}
	settings, err := cfg.loadInbound()
	if err != nil {
		return nil, err
	}
	interception, err := cfg.loadInterception(dryRun)
	if err != nil {
		return nil, err
	}
	stack, err := previous.outbound.Successor(cfg.outboundConfig(shared))
	if err != nil {
		return nil, err
	}
	settings.ErrorPages = cfg.errorPages(settings.Limits, shared.adminAddr)
	cfg.warnOfAccidents(settings.Gate)
	settings.Engine = core.New(core.Config{
		Gate:             settings.Gate,
		Rules:            rules,
		Outbound:         stack,
		Relay:            shared.relay,
		Journal:          shared.journal,
		Revoker:          shared.revoker,
		Revocation:       core.Revocation{Recheck: cfg.RecheckTunnels, MaxLifetime: cfg.MaxLifetime},
		Pseudonym:        shared.pseudonym,
		Interception:     interception,
		Schemes:          cfg.Schemes,
		AttemptDelay:     cfg.AttemptDelay,
		HandshakeTimeout: cfg.HandshakeTimeout,
		IdleTimeout:      cfg.IdleTimeout,
	})
	return &generation{cfg: cfg, inbound: settings, outbound: stack, parents: rules.ParentsByURL, issuer: interception.Issuer}, nil
}

// warnOfRecords follows TakeOver, before which a resolver that is kept has its old records.
func (g *generation) warnOfRecords() {
	for _, warning := range g.outbound.Resolver.Warnings() {
		g.cfg.warnf("%s", warning)
	}
}

func (c *Config) loadRules(knownParents parent.Set) (core.Rules, error) {
	noSVCB, noSVCBErr := hostname.NewSet(c.NoSVCB...)
	bypass, bypassErr := hostname.NewBypass(c.ParentBypass...)
	parents, parentsByURL, parentsErr := c.loadParents(knownParents)
	routes, routesErr := routing.NewTable(c.Routes)
	rules := core.Rules{
		Policy:       c.Policy(),
		Upgrade:      c.Upgrade,
		NoSVCB:       noSVCB,
		Routes:       routes,
		Parents:      parents,
		ParentBypass: bypass,
		ParentsByURL: parentsByURL,
	}
	return rules, cmp.Or(noSVCBErr, bypassErr, parentsErr, routesErr)
}

// loadParents returns the proxy's own list, and the set of all parents, among which it reuses the known ones.
func (c *Config) loadParents(known parent.Set) (parent.List, parent.Set, error) {
	urls, err := parent.Configured(c.Parent, c.Parents)
	if err != nil {
		return nil, nil, err
	}
	all := parent.Set{}
	for _, rule := range c.Rules {
		if _, err := all.Add(known, cmp.Or(rule.Parent, parent.Direct)); err != nil {
			return nil, nil, err
		}
	}
	list, err := all.Add(known, urls...)
	return list, all, err
}

// loadInbound returns the settings of the ways in, without their Engine.
func (c *Config) loadInbound() (*inbound.Settings, error) {
	pacBypass, err := hostname.NewBypass(c.PACBypass...)
	if err != nil {
		return nil, err
	}
	gate := &access.Gate{Networks: c.Clients, TransparentNetworks: c.TransparentClients, RequireCertificate: c.needsCertificate()}
	if c.Htpasswd != "" {
		gate.Passwords, err = access.LoadPasswords(c.Htpasswd)
		if err != nil {
			return nil, err
		}
	}
	var listenerTLS *tls.Config
	if len(c.ListenTLS) > 0 {
		listenerTLS, err = c.loadTLS()
		if err != nil {
			return nil, err
		}
		gate.ClientCAs = listenerTLS.ClientCAs
	}
	return &inbound.Settings{
		Gate:             gate,
		Limits:           access.Limits{Total: c.MaxConnections, PerClient: c.ClientConnections, Rate: c.ClientRate},
		TLS:              listenerTLS,
		ProxyProtocol:    c.ProxyProtocol,
		PACBypass:        pacBypass,
		DoH:              c.DoH,
		MaxHead:          c.MaxHead,
		HandshakeTimeout: c.HandshakeTimeout,
		AttemptDelay:     c.AttemptDelay,
		IdleTimeout:      c.IdleTimeout,
	}, nil
}

func (c *Config) loadTLS() (*tls.Config, error) {
	cert, err := certauth.LoadPair(c.TLSCert, c.TLSKey)
	if err != nil {
		return nil, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"h2", "http/1.1"}}
	if c.TLSClientCA == "" {
		return config, nil
	}
	// A client without a certificate gets through the handshake, so that it can give a password or be told why not.
	config.ClientAuth = tls.VerifyClientCertIfGiven
	config.ClientCAs = x509.NewCertPool()
	return config, certauth.AddFiles(config.ClientCAs, c.TLSClientCA)
}

func (c *Config) outboundConfig(shared sharedParts) outbound.Config {
	dns := c.DNS
	dns.RootCAs = c.RootCAs
	dns.OnQuery = shared.onQuery
	return outbound.Config{
		DNS: dns,
		Dial: dial.Config{
			Network:      shared.network,
			Timeout:      c.ConnectTimeout,
			AttemptDelay: c.AttemptDelay,
			RootCAs:      c.RootCAs,
			Sources:      c.Source,
			NoIPv4:       c.IPFamily == "ipv6",
			NoIPv6:       c.IPFamily == "ipv4",
			PreferIPv4:   c.IPFamily == "prefer-ipv4",
			IsOwn:        shared.isOwn,
			OnWarning:    shared.warn,
		},
		PoolIdle: min(maxPoolIdle, c.IdleTimeout),
	}
}
