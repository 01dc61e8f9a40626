package proxy

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	poolIdle      = time.Minute     // of a connection to an origin
	keepAliveIdle = 2 * time.Minute // of a client's connection between requests
)

// An engine is one configuration, with its files read and its parts built. It never changes: a reload makes another,
// and each request stays with the one that it began on.
type engine struct {
	cfg       Config
	policy    *policy.Policy
	limits    access.Limits
	passwords *access.Passwords // nil if none are needed
	tls       *tls.Config
	clientCAs *x509.CertPool // nil if certificates are not asked for
	issuer    *intercept.Issuer

	noSVCB, intercepted *hostname.Set
	parentBypass        *hostname.Bypass
	pacBypass           *hostname.Bypass
	parents             map[string]*parent.Proxy // by URL

	*outbound
}

// outbound is the part of an engine that holds goroutines and sockets.
type outbound struct {
	resolver *svcbresolve.Resolver
	dialer   *dial.Dialer
	pool     *upstream.Pool
}

type engineHooks struct {
	network sock.Network
	isOwn   func(addr netip.AddrPort, udp bool) bool
	onQuery func(time.Duration, error)
	dryRun  bool
}

func newEngine(cfg Config, hooks engineHooks) (*engine, error) {
	e := &engine{
		cfg: cfg, policy: cfg.Policy(),
		limits: access.Limits{Total: cfg.MaxConnections, PerClient: cfg.ClientConnections, Rate: cfg.ClientRate},
	}
	for _, step := range []func() error{
		cfg.validate, e.loadPatterns, e.loadParents, e.loadIdentity,
		func() error { return e.loadIssuer(hooks.dryRun) },
		func() error { return e.startOutbound(hooks) },
	} {
		if err := step(); err != nil {
			return nil, &ConfigError{err}
		}
	}
	return e, nil
}

func (e *engine) loadPatterns() error {
	var errs [4]error
	e.noSVCB, errs[0] = hostname.NewSet(e.cfg.NoSVCB...)
	e.intercepted, errs[1] = hostname.NewSet(e.cfg.Intercept...)
	e.parentBypass, errs[2] = hostname.NewBypass(e.cfg.ParentBypass...)
	e.pacBypass, errs[3] = hostname.NewBypass(e.cfg.PACBypass...)
	return cmp.Or(errs[:]...)
}

func (e *engine) loadParents() (err error) {
	e.parents = map[string]*parent.Proxy{}
	urls := []string{e.cfg.Parent}
	for _, rule := range e.cfg.Rules {
		urls = append(urls, rule.Parent)
	}
	for _, url := range urls {
		if url != "" && url != parentDirect {
			if e.parents[url], err = parent.Parse(url); err != nil {
				return err
			}
		}
	}
	return nil
}

func (e *engine) loadIdentity() (err error) {
	if e.cfg.Htpasswd != "" {
		if e.passwords, err = access.LoadPasswords(e.cfg.Htpasswd); err != nil {
			return err
		}
	}
	if len(e.cfg.ListenTLS) == 0 {
		return nil
	}
	cert, err := certauth.LoadPair(e.cfg.TLSCert, e.cfg.TLSKey)
	if err != nil {
		return err
	}
	e.tls = &tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"h2", "http/1.1"}}
	if e.cfg.TLSClientCA == "" {
		return nil
	}
	// A client without a certificate gets through the handshake, so that it can give a password or be told why not.
	e.clientCAs = x509.NewCertPool()
	e.tls.ClientAuth, e.tls.ClientCAs = tls.VerifyClientCertIfGiven, e.clientCAs
	return certauth.AddFiles(e.clientCAs, e.cfg.TLSClientCA)
}

func (e *engine) loadIssuer(dryRun bool) (err error) {
	switch {
	case e.intercepted.Empty():
	case dryRun:
		err = intercept.Check(e.cfg.InterceptCA)
	default:
		e.issuer, err = intercept.Open(e.cfg.InterceptCA)
	}
	if err != nil {
		return fmt.Errorf("the interception CA: %w", err)
	}
	return nil
}

func (e *engine) startOutbound(hooks engineHooks) error {
	var started atomic.Pointer[outbound] // for the resolver's goroutine, which begins before the rest exists
	dns := e.cfg.DNS
	dns.RootCAs, dns.OnQuery = e.cfg.RootCAs, hooks.onQuery
	dns.OnFlush = func() {
		if o := started.Load(); o != nil {
			o.dialer.Forget()
			o.pool.Flush()
		}
	}
	resolver, err := svcbresolve.New(dns)
	if err != nil {
		return err
	}
	dialer := dial.New(dial.Config{
		Timeout: e.cfg.ConnectTimeout, AttemptDelay: e.cfg.AttemptDelay, RootCAs: e.cfg.RootCAs, Sources: e.cfg.Source,
		NoIPv4: e.cfg.IPFamily == "ipv6", NoIPv6: e.cfg.IPFamily == "ipv4", PreferIPv4: e.cfg.IPFamily == "prefer-ipv4",
		Network: hooks.network, Resolver: resolver, IsOwn: hooks.isOwn,
	})
	e.outbound = &outbound{resolver, dialer, upstream.NewPool(dialer, resolver, min(poolIdle, e.cfg.IdleTimeout))}
	started.Store(e.outbound)
	return nil
}

// close ends the look-ups. Requests that have their connection go on.
func (o *outbound) close() {
	o.resolver.Close()
	o.pool.Close()
}
