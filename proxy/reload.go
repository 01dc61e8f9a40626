package proxy

import (
	"fmt"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// Reload switches to the configuration that load returns, and reads every file that it names again. No connection is
// dropped. After an error, from load or from here, the old configuration stays.
func (s *Server) Reload(load func() (Config, error)) (err error) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	defer func() { s.noteReload(err) }()
	if s.draining.Load() {
		return fault.ErrShutdown
	}
	cfg, err := load()
	if err != nil {
		return err
	}
	cfg = cfg.WithDefaults()
	old := s.current.Load()
	if key := cfg.changeNeedingRestart(&old.cfg); key != "" {
		return &ConfigError{fmt.Errorf("%s changes only with a restart", key)}
	}
	next, logOutput, err := s.build(cfg)
	if err != nil {
		return err
	}

	next.inbound.Gate.Passwords.Inherit(old.inbound.Gate.Passwords)
	s.current.Store(next)
	s.log.SetOutput(logOutput)
	s.retire(old)
	return nil
}

// A reloadOutcome is when a reload ended, and its error.
type reloadOutcome struct {
	at  time.Time
	err error
}

func (s *Server) noteReload(err error) {
	s.lastReload.Store(&reloadOutcome{at: time.Now(), err: err})
	s.metrics.Reload(err)
}

// reloadFailure returns when and why the newest reload failed. The error is nil if it succeeded, or there has been none.
func (s *Server) reloadFailure() (at time.Time, err error) {
	last := s.lastReload.Load()
	if last == nil || last.err == nil {
		return time.Time{}, nil
	}
	return last.at, last.err
}

// changeNeedingRestart returns the key of a setting that differs from old and that no reload can apply, if there is one.
func (c *Config) changeNeedingRestart(old *Config) string {
	switch {
	case !slices.Equal(c.Listen, old.Listen):
		return "listen"
	case !slices.Equal(c.ListenTLS, old.ListenTLS):
		return "listen-tls"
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
