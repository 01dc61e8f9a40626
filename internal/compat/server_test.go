package compat

import (
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// onFreePorts keeps a proxy off its default ports, which may be someone else's.
const onFreePorts = "--listen 127.0.0.1:0 --admin 127.0.0.1:0"

// adminToken is the token of every proxy that has one, also in the stored configuration.
const adminToken = "test-token"

// With port 0, only the start-up message says where the admin port is. The words around its URL are free.
var announcedAdmin = regexp.MustCompile(`(?i)admin.*?(http://127\.0\.0\.1:\d+)\D`)

// A server is a running "svcbproxy serve".
type server struct {
	t              *testing.T
	process        *os.Process
	stdout, stderr syncBuffer
	proxyAddr      string
	adminURL       string

	exited   chan struct{}
	exitCode int // valid once exited is closed
}

// serve starts the binary, and waits until it listens. The arguments or variables must choose free ports.
func (s shell) serve(args ...string) *server {
	s.t.Helper()
	srv := &server{t: s.t, exited: make(chan struct{})}
	cmd, cancel := s.command(args)
	cmd.Stdout = &srv.stdout
	cmd.Stderr = &srv.stderr
	labtest.Check(s.t, cmd.Start())
	srv.process = cmd.Process
	go func() {
		cmd.Wait()
		srv.exitCode = cmd.ProcessState.ExitCode()
		close(srv.exited)
	}()
	s.t.Cleanup(func() {
		cancel()
		<-srv.exited
	})
	srv.adminURL = srv.awaitMessage(announcedAdmin)[1]

	var status struct{ Proxies []string }
	labtest.Check(s.t, json.Unmarshal([]byte(srv.adminWithToken(http.MethodGet, "/api/status").body), &status))
	if len(status.Proxies) == 0 {
		s.t.Fatal("/api/status lists no proxies")
	}
	srv.proxyAddr = status.Proxies[0]
	return srv
}

// awaitMessage waits for a match on stderr, and returns it with its groups.
func (s *server) awaitMessage(pattern *regexp.Regexp) []string {
	s.t.Helper()
	var match []string
	labtest.Eventually(s.t, "a message like "+pattern.String(), func() bool {
		select {
		case <-s.exited:
			s.t.Fatalf("the proxy exited with %d:\n%s", s.exitCode, &s.stderr)
		default:
		}
		match = pattern.FindStringSubmatch(s.stderr.String())
		return match != nil
	})
	return match
}

func (s *server) signal(sig syscall.Signal) {
	s.t.Helper()
	labtest.Check(s.t, s.process.Signal(sig))
}

var countedReload = regexp.MustCompile(`svcbproxy_reloads_total\{.*result="(\w+)".* 1\n`)

// reload asks for the proxy's first reload, and returns its result as the metrics count it.
func (s *server) reload() string {
	s.t.Helper()
	s.signal(syscall.SIGHUP)
	var match []string
	labtest.Eventually(s.t, "svcbproxy_reloads_total counts the reload", func() bool {
		match = countedReload.FindStringSubmatch(s.admin(http.MethodGet, "/metrics").body)
		return match != nil
	})
	return match[1]
}

// stop sends the signal, and returns the exit code.
func (s *server) stop(sig syscall.Signal) int {
	s.t.Helper()
	s.signal(sig)
	<-s.exited
	return s.exitCode
}

type reply struct {
	status int
	header http.Header
	body   string
}

func (s *server) adminRequest(method, target string) *http.Request {
	s.t.Helper()
	req, err := http.NewRequestWithContext(s.t.Context(), method, s.adminURL+target, nil)
	labtest.Check(s.t, err)
	return req
}

func (s *server) admin(method, target string) reply {
	s.t.Helper()
	return send(s.t, new(http.Transport), s.adminRequest(method, target))
}

func (s *server) adminWithToken(method, target string) reply {
	s.t.Helper()
	req := s.adminRequest(method, target)
	req.Header.Set("Authorization", "Bearer "+adminToken)
	return send(s.t, new(http.Transport), req)
}

// through returns a transport that uses the proxy. The prefix is a scheme, with any credentials: "socks5://user:pass@".
func (s *server) through(prefix string) *http.Transport {
	s.t.Helper()
	proxyURL, err := url.Parse(prefix + s.proxyAddr)
	labtest.Check(s.t, err)
	return &http.Transport{Proxy: http.ProxyURL(proxyURL)}
}

func get(t *testing.T, transport *http.Transport, target string) reply {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, target, nil)
	labtest.Check(t, err)
	return send(t, transport, req)
}

// send closes the connection afterwards, so that a tunnel ends and is logged.
func send(t *testing.T, transport *http.Transport, req *http.Request) reply {
	t.Helper()
	req.Close = true
	resp, err := transport.RoundTrip(req)
	labtest.Check(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	labtest.Check(t, err)
	return reply{resp.StatusCode, resp.Header, string(body)}
}

// A syncBuffer can be read while a process writes to it.
type syncBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *syncBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *syncBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
