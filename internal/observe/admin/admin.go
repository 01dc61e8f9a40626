// Package admin serves the admin port: health, metrics, profiles, and the live page with its API.
package admin

import (
	"crypto/subtle"
	"embed"
	"fmt"
	"net/http"
	"net/http/pprof"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

//go:embed web
var web embed.FS

const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

// Config is what the admin port shows.
type Config struct {
	Loopback bool // whether the port is
	Proxies  []netip.AddrPort
	Metrics  http.Handler
	Journal  *journal.Journal
	Current  func() State
}

// State is the part of it that a reload or a shutdown changes.
type State struct {
	Ready    bool
	Token    string
	Pprof    bool
	Resolver *svcbresolve.Resolver
}

type server struct{ Config }

// Handler returns the admin port's handler. Health and metrics name no client and no site, and are open to probes. The
// page's files are public too; what it shows is not.
func Handler(cfg Config) http.Handler {
	s := server{cfg}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.ready)
	mux.Handle("GET /metrics", cfg.Metrics)

	mux.HandleFunc("GET /{$}", s.sameSite(file("index.html")))
	for _, name := range []string{"app.js", "picture.js", "dom.js", "style.css", "icon.svg"} {
		mux.HandleFunc("GET /"+name, s.sameSite(file(name)))
	}
	mux.HandleFunc("GET /api/status", s.private(s.status))
	mux.HandleFunc("GET /api/connections", s.private(s.connections))
	mux.HandleFunc("GET /api/connections/{id}", s.private(s.connection))
	mux.HandleFunc("POST /api/explain", s.private(s.explain))
	mux.HandleFunc("POST /api/flush", s.private(s.flush))

	// Not cmdline, which may hold a parent's password.
	for path, handler := range map[string]http.HandlerFunc{"": pprof.Index, "profile": pprof.Profile, "symbol": pprof.Symbol, "trace": pprof.Trace} {
		mux.HandleFunc("GET /debug/pprof/"+path, s.private(s.profiling(handler)))
	}
	return mux
}

func file(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, web, "web/"+name) }
}

func (s server) ready(w http.ResponseWriter, _ *http.Request) {
	if !s.Current().Ready {
		http.Error(w, "draining", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (s server) profiling(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !s.Current().Pprof {
			http.Error(w, "profiles are off; start the proxy with --pprof", http.StatusNotFound)
			return
		}
		next(w, r)
	}
}

// sameSite keeps other sites out. Without a token, Host must be one that no site can point here by DNS rebinding.
func (s server) sameSite(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentSecurityPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		host, _, _ := hostname.Split(r.Host, 80)
		_, isAddr := hostname.Addr(host)
		_, originHost, _ := strings.Cut(r.Header.Get("Origin"), "://")
		switch {
		case !isAddr && host != "localhost" && s.Current().Token == "":
			http.Error(w, "this is the admin port, not the proxy: open its page by IP address or as localhost, or set --admin-token", http.StatusForbidden)
		case r.Header["Origin"] != nil && originHost != r.Host:
			http.Error(w, "requests from other sites are refused", http.StatusForbidden)
		default:
			next(w, r)
		}
	}
}

func (s server) private(next http.HandlerFunc) http.HandlerFunc {
	return s.sameSite(func(w http.ResponseWriter, r *http.Request) {
		token := s.Current().Token
		switch {
		case token == "" && !s.Loopback:
			http.Error(w, "the admin port is not on loopback, so this needs --admin-token", http.StatusForbidden)
		case token != "" && subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) != 1:
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "this needs the admin token", http.StatusUnauthorized)
		default:
			next(w, r)
		}
	})
}
