package proxy

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
	"github.com/svcbproxy/svcbproxy/internal/reload"
)

// A ReloadResult says how a reload ended.
type ReloadResult struct {
	Edited      []string // the files whose change caused it; none for a call of Reload
	RecordsOnly bool     // no other file was read
	Err         error    // if it is not nil, nothing has changed

	// What a reload of everything has done, if it has succeeded.
	Changed      []string // the files that differ from when they were last applied
	KeptDNSCache bool
	KeptPool     bool
	Revoked      int // the tunnels, flows and requests that it has ended
}

// Reload switches to the configuration that load returns, and reads every file that it names again. No connection is
// dropped, but by Config.RecheckTunnels. After an error, from load or from here, the old configuration stays, and its log is reopened.
func (s *Server) Reload(load func() (Config, error)) error { return s.reloader.Reload(s.drafts(load)) }

// drafts turns a source of configurations into one that the reloader can use.
func (s *Server) drafts(load func() (Config, error)) reload.Load {
	return func() (reload.Draft, error) {
		cfg, err := load()
		cfg = cfg.WithDefaults()
		if err == nil {
			err = s.refuseRestartOnlyChange(&cfg)
		}
		build := func() (reload.Candidate, error) {
			g, logOutput, err := s.build(cfg)
			return candidate{s, g, logOutput}, err
		}
		return reload.Draft{Sources: cfg.sources(), Build: build}, err
	}
}

func (c *Config) sources() reload.Sources {
	return reload.Sources{
		Read:    c.Files,
		Named:   []string{c.Htpasswd, c.TLSCert, c.TLSKey, c.TLSClientCA, certauth.RootsFile(c.TLSClientCA)},
		Records: c.DNS.RecordsFile,
		CA:      c.InterceptCA,
		NeedsCA: c.needsCA(),
	}
}

func (s *Server) running() reload.Running {
	g := s.current.Load()
	running := reload.Running{Sources: g.cfg.sources(), Records: g.outbound.Resolver}
	if g.issuer != nil {
		running.CAFolder = filepath.Dir(g.issuer.CertFile)
	}
	if g.cfg.Watch != nil {
		running.Watch = s.drafts(g.cfg.Watch)
	}
	return running
}

// A candidate is a generation that is not yet in force.
type candidate struct {
	server     *Server
	generation *generation
	logOutput  *accesslog.Output
}

func (c candidate) Apply() reload.Result {
	s, next := c.server, c.generation
	old := s.current.Load()
	next.inbound.Gate.Passwords.Inherit(old.inbound.Gate.Passwords)
	flushes := old.outbound.Resolver.Flushes()
	next.outbound.TakeOver()
	s.current.Store(next)
	s.log.SetOutput(c.logOutput)
	s.retire(old, next)
	next.warnOfRecords()
	return reload.Result{
		Revoked:      s.shared.revoker.Recheck(old.inbound.Engine),
		KeptDNSCache: next.outbound.Resolver == old.outbound.Resolver,
		KeptPool:     next.outbound.Pool == old.outbound.Pool && next.outbound.Resolver.Flushes() == flushes,
	}
}

func (c candidate) Discard() {
	c.generation.outbound.CloseExcept(c.server.current.Load().outbound)
	c.logOutput.Close()
}

// report tells the metrics and the program how a reload ended.
func (s *Server) report(result reload.Result) {
	count := s.metrics.Reload
	if result.RecordsOnly {
		count = s.metrics.RecordsReload
	}
	count(result.Err)
	if result.Err != nil && !result.RecordsOnly {
		s.log.Reopen()
	}

	onReload := s.current.Load().cfg.OnReload
	hasNoCaller := len(result.Edited) > 0
	switch {
	case onReload != nil:
		onReload(ReloadResult(result))
	case hasNoCaller && result.Err != nil:
		slog.Warn("an edit was not applied", "files", result.Edited, "reason", result.Err)
	}
}

// warnInBackground spares OnWarning a call from another goroutine, unless the program has shown that it expects them.
func (s *Server) warnInBackground(warning string) {
	cfg := &s.current.Load().cfg
	if cfg.OnReload == nil {
		slog.Warn(warning)
		return
	}
	cfg.warnf("%s", warning)
}

func (s *Server) refuseRestartOnlyChange(cfg *Config) error {
	key := cfg.changeNeedingRestart(&s.current.Load().cfg)
	if key != "" {
		return &ConfigError{fmt.Errorf("%s changes only with a restart", key)}
	}
	return nil
}

// changeNeedingRestart returns the key of a setting that differs from old and that no reload can apply, if there is one.
func (c *Config) changeNeedingRestart(old *Config) string {
	switch {
	case !slices.Equal(c.plainAddresses(), old.plainAddresses()):
		return "listen"
	case !slices.Equal(c.ListenTLS, old.ListenTLS):
		return "listen-tls"
	case !slices.Equal(c.ListenTransparent, old.ListenTransparent):
		return "listen-transparent"
	case c.HTTP3 != old.HTTP3:
		return "http3"
	case c.NoFastPath != old.NoFastPath:
		return "no-fast-path"
	case c.Admin != old.Admin:
		return "admin"
	case c.History != old.History:
		return "history"
	}
	return ""
}

// retire closes what the next generation has not taken over: the pool at once, and the resolver when every request has had
// time to find its way.
func (s *Server) retire(old, next *generation) {
	stack := old.outbound
	grace := old.cfg.ConnectTimeout + 4*old.cfg.DNS.Timeout
	if stack.Pool != next.outbound.Pool {
		stack.Pool.Close()
	}
	if stack.Resolver == next.outbound.Resolver {
		return
	}
	s.retiring.Go(func() {
		select {
		case <-time.After(grace):
		case <-s.stopped:
		}
		stack.Close()
	})
}
