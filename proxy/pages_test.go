package proxy_test

import (
	"crypto/x509"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

const formPost = "POST %s HTTP/1.1\r\nHost: a.test\r\nAccept: text/html\r\nUpgrade-Insecure-Requests: 1\r\nContent-Length: 3\r\n\r\na=1"

func TestOnlyABrowserGetsAPage(t *testing.T) {
	f := newFixture(t)
	const line = "svcbproxy: no such host: nowhere.test\n"
	plain, page := f.get("http://nowhere.test/"), f.getPage("http://nowhere.test/")
	labtest.Equal(t, "body for a program", plain.body, line)
	labtest.Equal(t, "details", page.detail, "no such host: nowhere.test")
	labtest.Equal(t, "status", page.StatusCode, plain.StatusCode)
	labtest.Equal(t, "Proxy-Status", page.proxyStatus(), plain.proxyStatus())

	fromLibrary := f.do(f.client("http"), f.newRequest("POST", "http://nowhere.test/", nil, acceptHTML))
	labtest.Equal(t, "body for a POST that is no form's", fromLibrary.body, line)
	labtest.Contains(t, f.readPage(f.exchange(formPost, "http://nowhere.test/")).lead, "no address")
}

func TestPageWarnsOfAFormOnlyIfItMayHaveArrived(t *testing.T) {
	f := newFixture(t)
	const warning = "The form may have reached the server"
	sent := f.readPage(f.exchange(formPost, "http://"+loopback(f.hangingUpServer())))
	labtest.Contains(t, sent.advice, warning)
	labtest.Lacks(t, sent.advice, "Try again")
	labtest.Lacks(t, f.readPage(f.exchange(formPost, "http://"+loopback(f.ClosedPort()))).advice, warning)
}

func TestErrorPageKeepsTextAsText(t *testing.T) {
	f := newFixture(t)
	const rule = "<b>`x`</b>"
	f.cfg.Rules = []policy.Rule{{Name: rule, Action: policy.Deny}}
	denied := f.getPage("http://a.test/")
	labtest.Contains(t, denied.advice, "“"+rule+"”")
	badHost := f.getPage("http://<b>/")
	labtest.Contains(t, badHost.detail, "<b>")
	labtest.Lacks(t, denied.body+badHost.body, "<b>")
}

func TestOnlyAWaitingPageMayRunAScript(t *testing.T) {
	f := newFixture(t)
	f.withRoute("a.test=%s", loopback(f.ClosedPort()))
	static := f.getPage("http://b.test/").Header.Get("Content-Security-Policy")
	labtest.Contains(t, static, "default-src 'none'", "sandbox")
	labtest.Lacks(t, static, "script", "same-origin", "unsafe")
	waiting := f.getPage("http://a.test/").Header.Get("Content-Security-Policy")
	labtest.Contains(t, waiting, "default-src 'none'", "script-src 'sha256-", "connect-src 'self'")
	labtest.Lacks(t, waiting, "unsafe")
}

func TestPageLinksToItsOwnConnection(t *testing.T) {
	f := newFixture(t).withAdmin()
	pages := map[string]errorPage{"a.test": f.getPage("http://a.test/"), "b.test": f.getPage("http://b.test/")}
	for host, page := range pages {
		id, found := strings.CutPrefix(page.link, "http://"+f.adminAddr()+"/#connection=")
		labtest.Equal(t, page.link+" is on the admin port", found, true)
		labtest.Contains(t, f.admin("GET", "/api/connections/"+id).body, "no such host: "+host)
	}
}

func TestPageHasNoLinkThatCannotWork(t *testing.T) {
	f := newFixture(t)
	f.cfg.History = 3
	labtest.Equal(t, "link without an admin port", f.getPage("http://a.test/").link, "")
	f = f.anotherProxy().withAdmin()
	f.cfg.History = 0
	labtest.Equal(t, "link without a history", f.getPage("http://a.test/").link, "")
}

func TestWhoCountsAsAReaderAtTheProxysMachine(t *testing.T) {
	base := newFixture(t).withAdmin().withTLS().withInterception()
	const request = "GET %s/ HTTP/1.1\r\nHost: a.test\r\nAccept: text/html\r\n\r\n"
	inTunnel := func(f *fixture, tunnel *rawConn) errorPage {
		return f.readPage(f.startInnerTLS(tunnel).exchange(request, ""))
	}
	expect := func(who string, page errorPage, local bool) {
		t.Helper()
		labtest.Equal(t, who+" gets commands", len(page.code) > 0, local)
		labtest.Equal(t, who+" gets a link", page.link != "", local)
	}

	f := base.anotherProxy()
	expect("a browser over HTTP/2", f.readPage(f.getWith(f.http2Client(), "http://a.test/", acceptHTML)), true)
	expect("a browser in a tunnel", inTunnel(f, f.tunnel("socks5", "a.test:443")), true)
	expect("a site's script", f.getPage("http://a.test/", "Sec-Fetch-Mode: same-origin"), false)
	childsTunnel := f.sendRaw("CONNECT a.test:443 HTTP/1.1\r\nHost: a.test\r\n%s\r\n\r\n", viaChild)
	childsTunnel.readHead()
	expect("a child proxy's tunnel", inTunnel(f, childsTunnel), false)

	f = base.anotherProxy()
	f.cfg.ProxyProtocol, f.cfg.Clients = networks("127.0.0.1/32"), networks("127.0.0.0/8")
	expect("a balancer's client", f.readPage(f.dialAsBalancer(f.addr(), 1, "127.0.0.1").exchange(request, "http://a.test")), false)
}

// These causes depend on how the request comes, so the tables of pages_causes_test.go cannot hold them.
func TestPageForEachWayOfAsking(t *testing.T) {
	const inner = "GET / HTTP/1.1\r\nHost: %s\r\nAccept: text/html\r\n\r\n"
	ask := map[string]func(f *fixture) response{
		"came over a connection to another site": func(f *fixture) response {
			return f.startInnerTLS(f.withInterception().tunnel("connect", "a.test:443")).exchange(inner, "b.test")
		},
		"Restart the browser, so that it connects and logs in": func(f *fixture) response {
			tunnel := f.startInnerTLS(f.withInterception().tunnel("connect", "a.test:443"))
			f.withUsers().reload()
			return tunnel.exchange(inner, "a.test")
		},
		"needs a client certificate": func(f *fixture) response {
			f.withTLS().cfg.TLSClientCA = f.CAFile()
			return f.getWith(f.http2Client(), "http://a.test/", acceptHTML)
		},
		"Over HTTP/3, this proxy carries only tunnels": func(f *fixture) response {
			return f.getWith(f.withTLS().http3Client(), "https://a.test/", acceptHTML)
		},
		"--client-rate 2": func(f *fixture) (got response) {
			f.cfg.ClientRate = 1
			labtest.Eventually(f.T, "the limit", func() bool {
				got = f.get("http://a.test/", acceptHTML)
				return got.StatusCode == http.StatusTooManyRequests
			})
			return got
		},
		"goes round in a circle of proxies": func(f *fixture) response {
			via := f.get(f.plainURL("")).Header.Get("Via")
			return f.get("http://a.test/", acceptHTML, "Via: "+via)
		},
		"could not read all that your browser sent": func(f *fixture) response {
			const head = "POST http://%s/ HTTP/1.1\r\nHost: x\r\nAccept: text/html\r\nSec-Fetch-Mode: navigate\r\n"
			return f.exchange(head+"Transfer-Encoding: chunked\r\n\r\nno size\r\n", loopback(f.silentServer()))
		},
		"The proxy failed to serve this request": func(f *fixture) response {
			f.cfg.RootCAs = x509.NewCertPool()
			f.cfg.RootCAs.AddCertWithConstraint(f.CA.Certificate, func([]*x509.Certificate) error { panic("in a constraint") })
			return f.getPage("https://" + f.tlsOrigin("").Addr.String()).response
		},
		"no answer when it tried to reach the server of a.test": func(f *fixture) response { // the tunnel's own time-out
			f.withInterception().cfg.ConnectTimeout = briefly
			return f.getWith(f.interceptedClient("HTTP/2.0"), "https://"+f.publish(labtest.Blackhole(f.T).Port()), acceptHTML)
		},
	}
	forEach(t, slices.Collect(maps.Keys(ask)), func(t *testing.T, f *fixture, want string) {
		labtest.Contains(t, f.readPage(ask[want](f)).advice, want)
	})
}

func TestPageForASilentHandshake(t *testing.T) {
	base := newFixture(t)
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := base.anotherProxy()
		f.cfg.ConnectTimeout = timeout
		page := f.getPage("https://" + loopback(f.silentServer()))
		if page.lead != "The server of 127.0.0.1 took the connection, but did not answer the TLS handshake" {
			return errors.New(page.lead)
		}
		return nil
	})
}

// probe does what a waiting page does, and returns why it is to go on waiting, if it is.
func (f *fixture) probe(host string, fields ...string) string {
	req := f.newRequest("HEAD", "http://"+host+"/.well-known/svcbproxy-probe", nil, fields...)
	return f.do(f.client("http"), req).Header.Get("Svcbproxy-Waiting")
}

func TestOnlyAProbeOfADownTargetGoesUnrecorded(t *testing.T) {
	f := newFixture(t).withAdmin()
	cookies := make(chan string, 1)
	f.withRoute("up.test=%s", loopback(f.devServer(func(_ http.ResponseWriter, r *http.Request) { cookies <- r.Header.Get("Cookie") })))
	f.withRoute("down.test=%s", loopback(f.ClosedPort())).withRoute("starting.test=%s", loopback(f.hangingUpServer()))
	f.withRoute("denied.test=%s", loopback(f.ClosedPort())).cfg.Rules = denyHosts(t, "denied.test")

	labtest.Equal(t, "down", f.probe("down.test"), "down")
	labtest.Equal(t, "starting", f.probe("starting.test"), "hangs-up")
	labtest.Lacks(t, f.metrics(), `"refused"`, `"terminated"`)
	labtest.Lacks(t, f.admin("GET", "/api/connections").body, "down.test", "starting.test")

	labtest.Equal(t, "up", f.probe("up.test", "Cookie: a=1"), "")
	labtest.Equal(t, "cookies at the target", labtest.Receive(t, "the probe", cookies), "")
	labtest.Equal(t, "denied", f.probe("denied.test"), "")
	labtest.Equal(t, "without a route", f.probe(loopback(f.ClosedPort())), "")
	f.awaitLog("up.test", `"outcome":"ok"`)
	f.awaitLog("denied.test", `"outcome":"denied"`)
	f.awaitLog(`"origin":"http://127.0.0.1`, `"outcome":"refused"`)
	labtest.Lacks(t, f.log.String(), "down.test", "starting.test")
}

func TestPACNamesTheProxyAsTheClientDid(t *testing.T) {
	f := newFixture(t).withTLS().withUsers()
	f.cfg.PACBypass = []string{".corp.test"}
	const request = "GET /proxy.pac HTTP/1.0\r\nHost: %s\r\n\r\n"

	plain := f.exchange(request, "Gateway.test:3128")
	labtest.Contains(t, plain.body, `"PROXY gateway.test:3128"`, `"*.corp.test"`, `host == "corp.test"`)

	secure := f.getWith(f.http2Client(), "https://proxy.test:8443/proxy.pac")
	labtest.Contains(t, secure.body, `"HTTPS proxy.test:8443"`)

	script := f.exchange(request, "a';alert(1);'")
	labtest.Equal(t, "status for a Host that is no host", script.StatusCode, 400)
}
