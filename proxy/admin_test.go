package proxy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMetrics(t *testing.T) {
	f := newFixture(t).withAdmin()
	origin := f.http3Origin("hello")
	f.Zone("a.test HTTPS 1 . alpn=h3 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, f.ECH(origin))

	f.expectGet("http://a.test/", "200 hello")
	f.expectRefusal("socks5", "nowhere.test:443")

	f.awaitMetrics(
		`svcbproxy_requests_total{door="http",outcome="ok"} 1`,
		`svcbproxy_requests_total{door="socks5",outcome="no_such_host"} 1`,
		`svcbproxy_svcb_total{endpoint="service"} 1`,
		`svcbproxy_upgrades_total{mode="originate"} 1`,
		`svcbproxy_ech_total{result="accepted"} 1`,
		`svcbproxy_protocol_total{protocol="h3"} 1`,
		`svcbproxy_bytes_total{direction="received"} 6`,
		`svcbproxy_dial_duration_seconds_count{transport="quic"} 1`,
		`svcbproxy_dns_query_duration_seconds_count{result="ok"} 6`,
		`svcbproxy_dns_cache_misses_total 2`,
		`svcbproxy_dns_cache_entries 6`,
		`svcbproxy_log_lines_lost_total 0`,
		`svcbproxy_open_connections 0`,
	)
	labtest.Lacks(t, f.metrics(), ".test") // no label holds a name
	f.awaitLog("a.test")
	f.awaitLog("nowhere.test")
}

func (f *fixture) expectAdminStatus(want int, method, path string, fields ...string) {
	f.T.Helper()
	got := f.admin(method, path, fields...)
	labtest.Equal(f.T, fmt.Sprint(method, " ", path, fields), got.StatusCode, want)
}

func TestAdminChecksHostOriginAndToken(t *testing.T) {
	f := newFixture(t).withAdmin()
	page := f.admin("GET", "/")
	labtest.Contains(t, page.Header.Get("Content-Security-Policy"), "default-src 'none'")
	f.expectAdminStatus(200, "GET", "/api/connections", "Host: localhost:1")
	f.expectAdminStatus(403, "GET", "/api/connections", "Host: rebound.test")
	f.expectAdminStatus(403, "POST", "/api/flush", "Origin: http://evil.test")
	f.expectAdminStatus(403, "POST", "/api/flush", "Origin: null")
	f.expectAdminStatus(405, "GET", "/api/flush")
	f.expectAdminStatus(404, "GET", "/debug/pprof/heap")

	f.cfg.AdminToken = "sesame"
	f.cfg.Pprof = true
	f.reload()
	for _, path := range []string{"/api/connections", "/api/status", "/debug/pprof/heap"} {
		f.expectAdminStatus(401, "GET", path)
		f.expectAdminStatus(401, "GET", path, "Authorization: Bearer guess")
		f.expectAdminStatus(200, "GET", path, "Authorization: Bearer sesame", "Host: gateway.test")
	}
	f.expectAdminStatus(404, "GET", "/debug/pprof/cmdline", "Authorization: Bearer sesame")
	f.expectAdminStatus(200, "GET", "/readyz", "Host: gateway.test")
}

func TestHistoryIsLiveAndBounded(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.cfg.History = 3
	f.Zone("live.test A 127.0.0.1")
	f.tunnel("connect", hostPort("live.test", f.echoServer())).expectEcho("abc")
	url := f.plainURL("")
	for i := range 5 {
		f.get(fmt.Sprint(url, "/", i))
		f.awaitLog(fmt.Sprintf(`"/%d"`, i))
	}

	all := f.admin("GET", "/api/connections").body
	labtest.Equal(t, "rows, one open and three closed", strings.Count(all, `"id"`), 4)
	filtered := f.admin("GET", "/api/connections?filter=LIVE+connect").body
	labtest.Equal(t, "filtered rows", strings.Count(filtered, `"id"`), 1)
	labtest.Contains(t, filtered, `"live":true`, `"sent":3`)
}

func TestHistoryCanBeOff(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.cfg.History = 0
	f.echoTunnel("connect").expectEcho("abc")
	f.get(f.plainURL(""))
	f.awaitLog(`"method":"GET"`)
	labtest.Equal(t, "listing", f.admin("GET", "/api/connections").body, "[]\n")
}

func TestListingShowsFailuresBesideManyOpenTunnels(t *testing.T) {
	const maxRows = 200 // of one listing
	f := newFixture(t).withAdmin()
	authority := loopback(f.echoServer())
	for range maxRows {
		f.tunnel("connect", authority)
	}
	f.get("http://nowhere.test/")
	f.awaitLog("nowhere.test")
	labtest.Contains(t, f.admin("GET", "/api/connections").body, "nowhere.test")
}

func TestLogLine(t *testing.T) {
	f := newFixture(t)
	origin := f.tlsOrigin("hello")
	f.Zone(`a.test HTTPS 1 b.test port=%d
		b.test A 127.0.0.1`, origin.Port)

	f.exchange("POST http://a.test/p\"\xff?token=secret HTTP/1.0\r\nContent-Length: 0\r\n\r\n")

	line := f.awaitLog(`"origin":"http://a.test"`)
	labtest.Contains(t, line,
		`"door":"http"`,
		fmt.Sprintf(`"endpoint":"b.test:%d"`, origin.Port),
		`"address":"127.0.0.1"`,
		`"protocol":"h2"`,
		`"upgrade":"originate"`,
		`"status":200`,
		`"received":6`,
		`"duration_us":`,
		`"path":"/p\"`,
	)
	labtest.Lacks(t, line, "secret")
}
