package proxy_test

// What the proxy tells of its work: the access log and the admin port. It records a request after it has answered, so
// a test has to wait for the record.

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A logBuffer collects the access log.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// has reports whether one line holds all the parts.
func (b *logBuffer) has(parts ...string) bool { return findLine(b.String(), parts) != "" }

// findLine returns the first line of text that holds all the parts, or "".
func findLine(text string, parts []string) string {
	for line := range strings.Lines(text) {
		missing := func(part string) bool { return !strings.Contains(line, part) }
		if !slices.ContainsFunc(parts, missing) {
			return line
		}
	}
	return ""
}

// awaitLine waits until the text that read returns has a line with all the parts, and returns that line.
func (f *fixture) awaitLine(read func() string, parts ...string) (line string) {
	f.T.Helper()
	var text string
	defer func() {
		if line == "" {
			f.T.Logf("there was only:\n%s", text)
		}
	}()
	labtest.Eventually(f.T, fmt.Sprintf("a line with %q", parts), func() bool {
		text = read()
		line = findLine(text, parts)
		return line != ""
	})
	return line
}

// awaitLog waits for a line of the access log that holds all the parts, and returns it.
func (f *fixture) awaitLog(parts ...string) string {
	f.T.Helper()
	line := f.awaitLine(f.log.String, parts...)
	if !json.Valid([]byte(line)) {
		f.T.Errorf("not JSON: %s", line)
	}
	return line
}

// admin makes a request to the admin port.
func (f *fixture) admin(method, path string, fields ...string) response {
	f.T.Helper()
	req := f.newRequest(method, "http://"+f.adminAddr()+path, nil, fields...)
	return f.do(&http.Transport{DisableKeepAlives: true}, req)
}

func (f *fixture) metrics() string {
	f.T.Helper()
	return f.admin("GET", "/metrics").body
}

// awaitMetrics waits until each sample, with its value, is a line of /metrics.
func (f *fixture) awaitMetrics(samples ...string) {
	f.T.Helper()
	for _, sample := range samples {
		f.awaitLine(f.metrics, sample+"\n")
	}
}

// awaitOpenConnections waits until the proxy counts so many client connections, streams and UDP flows.
func (f *fixture) awaitOpenConnections(want int) {
	f.T.Helper()
	f.awaitMetrics(fmt.Sprint("svcbproxy_open_connections ", want))
}

// attemptedTransports returns the transport of each connection attempt of the proxy's nth request, counted from 1.
func (f *fixture) attemptedTransports(n int) []string {
	f.T.Helper()
	var detail struct {
		Attempts []struct{ Transport string }
	}
	body := f.admin("GET", fmt.Sprint("/api/connections/", n)).body
	labtest.Check(f.T, json.Unmarshal([]byte(body), &detail))
	var transports []string
	for _, attempt := range detail.Attempts {
		transports = append(transports, attempt.Transport)
	}
	return transports
}
