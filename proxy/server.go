// Package proxy is the svcbproxy server: a forward HTTP and SOCKS proxy that routes by HTTPS records (RFC 9460).
//
// Every door turns its wire format into a job: who asks, for which host and port. From there all jobs take one way:
//
//	policy -> svcbresolve -> dial -> relay or forward -> one journal entry
package proxy

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/observe/metrics"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// name is how the proxy calls itself in Proxy-Status.
const name = "svcbproxy"

// A Server is a running proxy.
type Server struct {
	engine    atomic.Pointer[engine]
	pseudonym string // in Via; unique, so that a loop can be told from a chain of these proxies
	listeners listeners
	relay     relay.Relay
	journal   *journal.Journal
	log       *accesslog.Log
	metrics   *metrics.Metrics

	connections *access.Counter
	refusing    atomic.Int32 // connections that are open only to be told no
	sessions    sessionSet
	working     sync.WaitGroup // accept loops, sessions and tunnels
	draining    atomic.Bool

	mu       sync.Mutex // held through a reload
	stopped  chan struct{}
	retiring sync.WaitGroup
	stopOnce sync.Once
}

// Start opens the listeners and serves them until Shutdown or Close.
func Start(cfg Config) (*Server, error) {
	cfg = cfg.WithDefaults()
	s := &Server{pseudonym: name + "-" + strings.ToLower(rand.Text()[:8]), connections: access.NewCounter(), stopped: make(chan struct{})}
	s.metrics = metrics.New(metrics.Gauges{
		Connections: s.connections.Open,
		Resolver:    func() svcbresolve.Stats { return s.Resolver().Stats() },
		LostLines:   func() uint64 { return s.log.Lost() },
	})
	s.listeners.network = sock.NewNetwork()
	e, logOutput, err := s.build(cfg)
	if err != nil {
		s.listeners.network.Close()
		return nil, err
	}
	s.engine.Store(e)
	if err := s.listeners.open(&cfg, func() *tls.Config { return s.engine.Load().tls }); err != nil {
		s.listeners.closeAll()
		logOutput.Close()
		e.close()
		s.listeners.network.Close()
		return nil, err
	}
	s.log = accesslog.New()
	s.log.SetOutput(logOutput)
	s.journal = journal.New(cfg.History, s.log, s.metrics)
	s.serveListeners()
	return s, nil
}

func (s *Server) build(cfg Config) (*engine, *accesslog.Output, error) {
	e, err := newEngine(cfg, engineHooks{network: s.listeners.network, isOwn: s.listeners.isOwn, onQuery: s.metrics.Query})
	if err != nil {
		return nil, nil, err
	}
	logOutput, err := accesslog.Open(cfg.AccessLog, cfg.Stdout)
	if err != nil {
		e.close()
		return nil, nil, &ConfigError{err}
	}
	return e, logOutput, nil
}

// Resolver returns the resolver in use, until the next reload.
func (s *Server) Resolver() *svcbresolve.Resolver { return s.engine.Load().resolver }

// Reload switches to the configuration that load returns, and reads every file that it names again. No connection is
// dropped. After an error, from load or from here, the old configuration stays.
func (s *Server) Reload(load func() (Config, error)) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer func() { s.metrics.Reload(err) }()
	if s.draining.Load() {
		return relay.ErrShutdown
	}
	cfg, err := load()
	if err != nil {
		return err
	}
	cfg = cfg.WithDefaults()
	old := s.engine.Load()
	if err := cfg.checkReload(&old.cfg); err != nil {
		return err
	}
	e, logOutput, err := s.build(cfg)
	if err != nil {
		return err
	}
	e.passwords.Succeed(old.passwords)
	s.engine.Store(e)
	s.log.SetOutput(logOutput)

	// The old resolver stays for the requests that are still finding their way.
	retired, grace := old.outbound, old.cfg.ConnectTimeout+4*old.cfg.DNS.Timeout
	retired.pool.Close()
	s.retiring.Go(func() {
		select {
		case <-time.After(grace):
		case <-s.stopped:
		}
		retired.close()
	})
	return nil
}

// Shutdown drains the server. It fails /readyz at once, goes on accepting for Config.DrainDelay so that a load balancer
// can notice, and then waits for open tunnels and requests. When ctx ends it cuts them, and returns ctx's error.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.draining.Store(true)
	s.mu.Unlock()
	select {
	case <-time.After(s.engine.Load().cfg.DrainDelay):
	case <-ctx.Done():
	}
	s.listeners.stopAccepting()
	s.sessions.drain()

	cut := context.AfterFunc(ctx, func() {
		s.sessions.abort()
		s.relay.Close()
	})
	s.working.Wait()
	drained := cut()
	s.stopOnce.Do(func() {
		close(s.stopped)
		s.listeners.closeAll()
		s.retiring.Wait()
		s.engine.Load().close()
		s.listeners.network.Close()
		s.log.Close()
	})
	if !drained {
		return ctx.Err()
	}
	return nil
}

// Close stops the server at once.
func (s *Server) Close() {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = s.Shutdown(ctx) // which can only report that it did not wait
}
