// Package proxy is the svcbproxy server: a forward HTTP and SOCKS proxy that routes by HTTPS records (RFC 9460).
//
// [Start] runs a [Config], [Server.Reload] changes it without dropping a connection, and [Server.Shutdown] drains it.
// The package opens the listeners and wires the parts, and serves no request itself.
package proxy

import (
	"cmp"
	"crypto/rand"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/inbound"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/observe/metrics"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/internal/reload"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A Server is a running proxy.
type Server struct {
	current   atomic.Pointer[generation]
	shared    sharedParts
	listeners listeners
	handler   *inbound.Handler
	log       *accesslog.Log
	metrics   *metrics.Metrics
	reloader  *reload.Reloader

	accepting sync.WaitGroup // the accept loops
	retiring  sync.WaitGroup // the generations that a reload has replaced
	draining  atomic.Bool
	stopped   chan struct{}
	stopOnce  sync.Once
}

// Start opens the listeners and serves them until Shutdown or Close. If another Server is draining on one of the ports,
// also in another process, Start takes that port over. The Server follows edits of its records file: see Config.Watch.
func Start(cfg Config) (*Server, error) {
	cfg = cfg.WithDefaults()
	if err := cfg.validateLimits(); err != nil { // History is used before the rest is validated
		return nil, &ConfigError{err}
	}
	s := newServer(&cfg)
	files := cfg.sources().Stat()
	first, logOutput, err := s.build(cfg)
	if err != nil {
		s.release()
		return nil, err
	}
	first.warnOfRecords()
	s.current.Store(first)
	s.log.SetOutput(logOutput)

	currentTLS := func() *tls.Config { return s.current.Load().inbound.TLS }
	if err := s.listeners.open(&cfg, s.shared.network, currentTLS); err != nil {
		s.release()
		return nil, err
	}
	for _, l := range cfg.Listeners { // last, so that a Start that fails leaves them open
		s.listeners.adopt(l)
	}
	s.serveListeners()
	s.reloader.Start(files)
	return s, nil
}

// newServer makes the parts that outlive a reload.
func newServer(cfg *Config) *Server {
	s := &Server{stopped: make(chan struct{})}
	s.log = accesslog.New(s.warnInBackground)
	s.reloader = reload.New(reload.Config{Running: s.running, OnResult: s.report, OnWarning: s.warnInBackground})
	s.handler = inbound.NewHandler(func() *inbound.Settings { return s.current.Load().inbound })
	s.metrics = metrics.New(metrics.Gauges{
		Connections: s.handler.Connections,
		Resolver:    func() svcbresolve.Stats { return s.Resolver().Stats() },
		LostLines:   s.log.Lost,
	})
	s.shared = sharedParts{
		network:   chooseNetwork(cfg),
		relay:     new(relay.Relay),
		journal:   journal.New(cfg.History, s.log, s.metrics, journal.OnDenial(cfg.OnDenial)),
		revoker:   core.NewRevoker(func() *core.Engine { return s.current.Load().inbound.Engine }),
		pseudonym: core.Name + "-" + strings.ToLower(rand.Text()[:8]),
		isOwn:     s.isOwn,
		adminAddr: func() netip.AddrPort { return s.Addrs().Admin },
		warn:      s.warnInBackground,
		onQuery:   s.metrics.Query,
	}
	if len(cfg.ListenTransparent) > 0 {
		s.shared.network = sock.TrackDials(s.shared.network)
	}
	return s
}

// chooseNetwork returns the fast path's sockets, unless they are switched off or do not work on this system.
func chooseNetwork(cfg *Config) sock.Network {
	if cfg.NoFastPath {
		return sock.Portable{}
	}
	network, whyPortable := sock.NewNetwork()
	if whyPortable != nil {
		slog.Warn("the fast path does not work on this system, so the portable one is used", "reason", whyPortable)
	}
	return network
}

// build reads every file that a configuration names, and opens its log.
func (s *Server) build(cfg Config) (*generation, *accesslog.Output, error) {
	previous := cmp.Or(s.current.Load(), new(generation))
	g, err := newGeneration(cfg, s.shared, previous, false)
	if err != nil {
		return nil, nil, &ConfigError{err}
	}
	logOutput, err := accesslog.Open(cfg.logSettings(), cfg.Stdout)
	if err != nil {
		g.outbound.CloseExcept(previous.outbound)
		return nil, nil, &ConfigError{err}
	}
	return g, logOutput, nil
}

// isOwn reports whether a connection or a datagram to dest would come back to the proxy.
func (s *Server) isOwn(dest netip.AddrPort, udp bool) bool {
	if udp {
		return s.listeners.ownUDP.Contains(dest) || s.handler.IsUDPRelay(dest)
	}
	return s.listeners.ownTCP.Contains(dest)
}

// ReopenLog opens the access log's file anew if it has been moved, as by logrotate. It reads no configuration.
func (s *Server) ReopenLog() { s.log.Reopen() }

// Resolver returns the resolver in use. A reload may replace it.
func (s *Server) Resolver() *svcbresolve.Resolver { return s.current.Load().outbound.Resolver }
