package proxy

import (
	"log/slog"
	"net/http"

	"github.com/svcbproxy/svcbproxy/internal/inbound"
	"github.com/svcbproxy/svcbproxy/internal/observe/admin"
)

func (s *Server) serveAdmin() {
	addrs := s.Addrs()
	server := &http.Server{
		ReadHeaderTimeout: s.current.Load().cfg.HandshakeTimeout,
		IdleTimeout:       inbound.KeepAliveTimeout,
		ErrorLog:          slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		Handler: admin.Handler(admin.Config{
			Loopback: addrs.Admin.Addr().IsLoopback(),
			Proxies:  addrs.Plain,
			Metrics:  s.metrics.Handler(),
			Journal:  s.shared.journal,
			Current:  s.adminState,
		}),
	}
	s.listeners.adminServer = server
	go server.Serve(s.listeners.admin) //nolint:errcheck // It returns when it is closed.
}

func (s *Server) adminState() admin.State {
	g := s.current.Load()
	state := admin.State{
		Ready:       !s.draining.Load(),
		Token:       g.cfg.AdminToken,
		Pprof:       g.cfg.Pprof,
		Resolver:    g.outbound.Resolver,
		Routes:      g.cfg.Routes,
		RecordsFile: g.cfg.DNS.RecordsFile,
		Reload:      g.cfg.ReloadOnRequest,
		Intercept:   g.cfg.Intercept,
	}
	if g.issuer != nil {
		state.CA = g.issuer.CertificatePEM()
	}
	state.ReloadFailed, state.ReloadError = s.reloader.Failure()
	return state
}
