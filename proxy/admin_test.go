package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func (f *fixture) admin(method, path string, headers ...string) answer {
	f.T.Helper()
	req := f.request(method, "http://"+f.start().Addrs().Admin.String()+path, nil, headers...)
	if host := req.Header.Get("Host"); host != "" {
		req.Host = host
	}
	return f.send(&http.Transport{DisableKeepAlives: true}, req)
}

func newAdminFixture(t *testing.T) *fixture {
	f := newFixture(t)
	f.cfg.Admin, f.cfg.History = "127.0.0.1:0", 3
	return f
}

func TestMetrics(t *testing.T) {
	f := newAdminFixture(t)
	origin := f.Origin(&lab.Origin{Name: "hello", Protocols: allVersions})
	f.Zone("a.test HTTPS 1 . alpn=h3 port=%d ipv4hint=127.0.0.1 ech=%s", origin.Port, f.ECH(origin))
	f.get("http://a.test/")
	f.logged("a.test")
	f.tryTunnel("socks5", "nowhere.test:443")
	f.logged("nowhere.test")
	metrics := f.admin("GET", "/metrics").text
	labtest.Contains(t, metrics,
		`svcbproxy_requests_total{door="http",outcome="ok"} 1`, `svcbproxy_requests_total{door="socks5",outcome="no_such_host"} 1`,
		`svcbproxy_svcb_total{endpoint="service"} 1`, `svcbproxy_upgrades_total{mode="originate"} 1`, `svcbproxy_ech_total{result="accepted"} 1`,
		`svcbproxy_protocol_total{protocol="h3"} 1`, `svcbproxy_bytes_total{direction="received"} 6`,
		`svcbproxy_dial_duration_seconds_count{transport="quic"} 1`, `svcbproxy_dns_query_duration_seconds_count{result="ok"} 6`,
		"svcbproxy_dns_cache_misses_total 2", "svcbproxy_dns_cache_entries 6", "svcbproxy_log_lines_lost_total 0", "svcbproxy_open_connections")
	if strings.Contains(metrics, ".test") {
		t.Error("a label holds a name")
	}
}

func TestAdminChecksHostOriginAndToken(t *testing.T) {
	f := newAdminFixture(t)
	expect := func(want int, method, path string, headers ...string) {
		t.Helper()
		labtest.Equal(t, fmt.Sprint(path, headers), f.admin(method, path, headers...).StatusCode, want)
	}
	labtest.Contains(t, f.admin("GET", "/").Header.Get("Content-Security-Policy"), "default-src 'none'")
	expect(200, "GET", "/api/connections", "Host: localhost:1")
	expect(403, "GET", "/api/connections", "Host: rebound.test")
	expect(403, "POST", "/api/flush", "Origin: http://evil.test")
	expect(403, "POST", "/api/flush", "Origin: null")
	expect(405, "GET", "/api/flush")
	expect(404, "GET", "/debug/pprof/heap")

	f.cfg.AdminToken, f.cfg.Pprof = "sesame", true
	labtest.Check(t, f.reload())
	for _, path := range []string{"/api/connections", "/api/status", "/debug/pprof/heap"} {
		expect(401, "GET", path)
		expect(401, "GET", path, "Authorization: Bearer guess")
		expect(200, "GET", path, "Authorization: Bearer sesame", "Host: gateway.test")
	}
	expect(404, "GET", "/debug/pprof/cmdline", "Authorization: Bearer sesame")
	expect(200, "GET", "/readyz", "Host: gateway.test")
}

func TestHistoryIsLiveBoundedAndCanBeOff(t *testing.T) {
	f := newAdminFixture(t)
	f.Zone("*.test A 127.0.0.1")
	f.tunnel("connect", at("live.test", f.echo())).say("abc").hear("abc")
	url := "http://" + f.plain("").Addr.String()
	for i := range 5 {
		f.get(fmt.Sprint(url, "/", i))
		f.logged(fmt.Sprintf(`"/%d"`, i))
	}
	labtest.Equal(t, "rows", strings.Count(f.admin("GET", "/api/connections").text, `"id"`), 4)
	live := f.admin("GET", "/api/connections?filter=LIVE+connect").text
	labtest.Equal(t, "filtered rows", strings.Count(live, `"id"`), 1)
	labtest.Contains(t, live, `"live":true`, `"sent":3`)

	none := f.sibling()
	none.cfg.History = 0
	none.tunnel("connect", at("live.test", f.echo()))
	none.get(url)
	labtest.Equal(t, "without history", none.admin("GET", "/api/connections").text, "[]\n")
}

func TestBrowserGetsAPageWithTheCause(t *testing.T) {
	f := newFixture(t)
	page := f.expect("http://nowhere.test/", "502", "Accept: text/html")
	labtest.Contains(t, page.Header.Get("Content-Type")+page.text, "text/html", "no such host: nowhere.test", "Check the spelling")
	if page := f.raw("GET http://<b>/ HTTP/1.0\r\nAccept: text/html\r\n\r\n").answer().text; strings.Contains(page, "<b>") || !strings.Contains(page, "&lt;b&gt;") {
		t.Error(page)
	}
}

func TestPACNamesTheProxyAsTheClientDid(t *testing.T) {
	f := newFixture(t).withTLS().withUsers()
	f.cfg.PACBypass = []string{"*.corp.test"}
	labtest.Contains(t, f.raw("GET /proxy.pac HTTP/1.0\r\nHost: Gateway.test:3128\r\n\r\n").answer().text, `"PROXY gateway.test:3128"`, `"*.corp.test"`)
	labtest.Contains(t, f.send(f.http2Client(), f.request("GET", "https://proxy.test:8443/proxy.pac", nil)).text, `"HTTPS proxy.test:8443"`)
	labtest.Equal(t, "a Host that is no host", f.raw("GET /proxy.pac HTTP/1.0\r\nHost: a';alert(1);'\r\n\r\n").answer().StatusCode, 400)
}

func TestListingShowsFailuresBesideManyOpenTunnels(t *testing.T) {
	f := newAdminFixture(t)
	authority := at("127.0.0.1", f.echo())
	for range 200 {
		f.tunnel("connect", authority)
	}
	f.get("http://nowhere.test/")
	labtest.Contains(t, f.admin("GET", "/api/connections").text, "nowhere.test")
}
