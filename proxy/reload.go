package proxy

import (
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
)

// A ReloadResult says how a reload ended.
type ReloadResult struct {
	Edited      []string // the files whose change caused it; none for a call of Reload
	RecordsOnly bool     // no other file was read
	Err         error    // if it is not nil, nothing has changed
}

// Reload switches to the configuration that load returns, and reads every file that it names again. No connection is
// dropped. After an error, from load or from here, the old configuration stays, and its log is reopened.
func (s *Server) Reload(load func() (Config, error)) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if s.draining.Load() {
		s.report(ReloadResult{Err: fault.ErrShutdown})
		return fault.ErrShutdown
	}
	next := s.prepare(load, nil)
	s.conclude(next, nil)
	return next.err
}

// A candidate is a configuration that has been read and is not yet in force, or the reason why there is none.
type candidate struct {
	files      fileStates // also after an error
	generation *generation
	logOutput  *accesslog.Output
	err        error
}

// prepare reads a configuration and its files. The check, if there is one, may refuse it before anything is built.
func (s *Server) prepare(load func() (Config, error), check func(*Config, fileStates) error) *candidate {
	running := s.files.applied.others.Now() // load may fail before it has named them
	cfg, err := load()
	cfg = cfg.WithDefaults()
	next := &candidate{files: s.statFiles(&cfg), err: err}
	if next.err == nil {
		next.err = s.refuseRestartOnlyChange(&cfg)
	}
	if next.err == nil && check != nil {
		next.err = check(&cfg, next.files)
	}
	if next.err == nil {
		next.generation, next.logOutput, next.err = s.build(cfg)
	}
	if next.err != nil {
		next.files.others = running.With(next.files.others)
	}
	return next
}

// discard frees a candidate that will not be concluded.
func (c *candidate) discard() {
	if c.err == nil {
		c.generation.outbound.Close()
		c.logOutput.Close()
	}
}

// conclude puts a candidate in force unless it has failed, and reports which.
func (s *Server) conclude(next *candidate, edited []string) {
	old := s.current.Load()
	if next.err != nil {
		s.log.Reopen()
		s.files.noteRefused(&old.cfg, next.files)
		s.report(ReloadResult{Edited: edited, Err: next.err})
		return
	}
	next.generation.inbound.Gate.Passwords.Inherit(old.inbound.Gate.Passwords)
	s.current.Store(next.generation)
	s.log.SetOutput(next.logOutput)
	s.retire(old)
	s.noteApplied(next.files)
	s.report(ReloadResult{Edited: edited})
}

// reloadFailures are the failures that no later reload has made good. Records that apply say nothing about the rest.
type reloadFailures struct{ whole, records failure }

type failure struct {
	at  time.Time
	err error
}

// report tells the page, the metrics and the program how a reload ended.
func (s *Server) report(result ReloadResult) {
	failures := *s.failures.Load()
	outcome := failure{time.Now(), result.Err}
	count := s.metrics.Reload
	switch {
	case result.RecordsOnly:
		failures.records, count = outcome, s.metrics.RecordsReload
	case result.Err != nil:
		failures.whole = outcome
	default:
		failures = reloadFailures{}
	}
	s.failures.Store(&failures)
	count(result.Err)

	onReload := s.current.Load().cfg.OnReload
	hasNoCaller := len(result.Edited) > 0
	switch {
	case onReload != nil:
		onReload(result)
	case hasNoCaller && result.Err != nil:
		slog.Warn("an edit was not applied", "files", result.Edited, "reason", result.Err)
	}
}

// reloadFailure returns when and why the newest reload failed. The error is nil once a reload of the same files has succeeded.
func (s *Server) reloadFailure() (at time.Time, err error) {
	failures := s.failures.Load()
	whole, records := failures.whole, failures.records
	switch {
	case records.err != nil && !records.at.Before(whole.at):
		return records.at, records.err
	case whole.err != nil:
		return whole.at, whole.err
	}
	return time.Time{}, nil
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

// retire empties a generation's pool at once. Its resolver stays as long as a request may take to find its way.
func (s *Server) retire(old *generation) {
	stack := old.outbound
	grace := old.cfg.ConnectTimeout + 4*old.cfg.DNS.Timeout
	stack.Pool.Close()
	s.retiring.Go(func() {
		select {
		case <-time.After(grace):
		case <-s.stopped:
		}
		stack.Close()
	})
}
