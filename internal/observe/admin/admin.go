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
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

//go:embed web
var web embed.FS

const contentSecurityPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; " +
	"connect-src 'self'; img-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; " +
	"require-trusted-types-for 'script'"

// Config is what the admin port shows.
type Config struct {
	Loopback bool // whether the admin port listens on loopback
	Proxies  []netip.AddrPort
	Metrics  http.Handler
	Journal  *journal.Journal
	Current  func() State
}

// State is the part of the configuration that a reload or a shutdown changes.
type State struct {
	Ready    bool
	Token    string
	Pprof    bool
	Resolver *svcbresolve.Resolver

	Routes      []string // each NAME=TARGET
	RecordsFile string
	Intercept   []string
	CA          []byte // the interception CA's certificate in PEM, or nil

	Reload       func() (report []string, err error) // nil if the program takes no such request
	ReloadError  error                               // of the newest reload
	ReloadFailed time.Time
}

type server struct {
	Config
	started time.Time
}

// Handler returns the admin port's handler. Health and metrics name no client and no site, and are open to probes. The
// page's files are public too; what it shows is not.
func Handler(cfg Config) http.Handler {
	s := server{Config: cfg, started: time.Now()}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.ready)
	mux.Handle("GET /metrics", cfg.Metrics)

	mux.HandleFunc("GET /{$}", s.sameSite(staticFile("index.html")))
	files, _ := web.ReadDir("web") // it is embedded
	for _, file := range files {
		mux.HandleFunc("GET /"+file.Name(), s.sameSite(staticFile(file.Name())))
	}
	mux.HandleFunc("GET /api/status", s.authorized(s.status))
	mux.HandleFunc("GET /api/connections", s.authorized(s.connections))
	mux.HandleFunc("GET /api/connections/{id}", s.authorized(s.connection))
	mux.HandleFunc("DELETE /api/connections/{id}", s.authorized(s.endConnection))
	mux.HandleFunc("GET /api/overrides", s.authorized(s.overrides))
	mux.HandleFunc("GET /api/ca.pem", s.authorized(s.certificate))
	mux.HandleFunc("POST /api/explain", s.authorized(s.explain))
	mux.HandleFunc("POST /api/flush", s.authorized(s.flush))
	mux.HandleFunc("POST /api/reload", s.authorized(s.reload))

	// Not cmdline, which may hold a parent's password.
	profiles := map[string]http.HandlerFunc{
		"":        pprof.Index,
		"profile": pprof.Profile,
		"symbol":  pprof.Symbol,
		"trace":   pprof.Trace,
	}
	for path, handler := range profiles {
		mux.HandleFunc("GET /debug/pprof/"+path, s.authorized(s.ifPprofEnabled(handler)))
	}
	return mux
}

func staticFile(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) { http.ServeFileFS(w, r, web, "web/"+name) }
}

func (s server) ready(w http.ResponseWriter, _ *http.Request) {
	if !s.Current().Ready {
		http.Error(w, "draining", http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

func (s server) ifPprofEnabled(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if !s.Current().Pprof {
			http.Error(w, "profiles are off; start the proxy with --pprof", http.StatusNotFound)
			return
		}
		next(w, r)
	}
}

// sameSite sets the security headers, and refuses requests that another site may have made a browser send.
func (s server) sameSite(next http.HandlerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentSecurityPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		switch {
		case mayBeRebound(r.Host) && s.Current().Token == "":
			const text = "this is the admin port, not the proxy: " +
				"open its page by IP address or as localhost, or set --admin-token"
			http.Error(w, text, http.StatusForbidden)
		case isCrossOrigin(r):
			http.Error(w, "requests from other sites are refused", http.StatusForbidden)
		default:
			next(w, r)
		}
	}
}

// mayBeRebound reports whether a Host field is one that a site could point at this port by DNS rebinding.
func mayBeRebound(authority string) bool {
	host, _, _ := hostname.Split(authority, 80)
	_, isAddr := hostname.Addr(host)
	return !isAddr && host != "localhost"
}

func isCrossOrigin(r *http.Request) bool {
	_, originHost, _ := strings.Cut(r.Header.Get("Origin"), "://")
	return r.Header["Origin"] != nil && originHost != r.Host
}

func hasBearerToken(r *http.Request, token string) bool {
	return subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+token)) == 1
}

// authorized is sameSite, and also demands the admin token. Only a port on loopback may be used without one.
func (s server) authorized(next http.HandlerFunc) http.HandlerFunc {
	return s.sameSite(func(w http.ResponseWriter, r *http.Request) {
		token := s.Current().Token
		switch {
		case token == "" && !s.Loopback:
			http.Error(w, "the admin port is not on loopback, so this needs --admin-token", http.StatusForbidden)
		case token != "" && !hasBearerToken(r, token):
			w.Header().Set("WWW-Authenticate", "Bearer")
			http.Error(w, "this needs the admin token", http.StatusUnauthorized)
		default:
			next(w, r)
		}
	})
}
