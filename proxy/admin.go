package proxy

import (
	"log/slog"
	"net/http"

	"github.com/svcbproxy/svcbproxy/internal/observe/admin"
)

func (s *Server) serveAdmin() {
	addrs := s.Addrs()
	server := &http.Server{
		ReadHeaderTimeout: s.engine.Load().cfg.HandshakeTimeout,
		IdleTimeout:       keepAliveIdle,
		ErrorLog:          slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		Handler: admin.Handler(admin.Config{
			Loopback: addrs.Admin.Addr().IsLoopback(),
			Proxies:  addrs.Plain,
			Metrics:  s.metrics.Handler(),
			Journal:  s.journal,
			Current: func() admin.State {
				e := s.engine.Load()
				return admin.State{Ready: !s.draining.Load(), Token: e.cfg.AdminToken, Pprof: e.cfg.Pprof, Resolver: e.resolver}
			},
		}),
	}
	s.listeners.adminServer = server
	go server.Serve(s.listeners.admin) //nolint:errcheck // It returns when it is closed.
}
