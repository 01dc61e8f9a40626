package proxy_test

import (
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestBrowserGetsAPageWithTheCause(t *testing.T) {
	f := newFixture(t)
	page := f.expectGet("http://nowhere.test/", "502", "Accept: text/html")
	labtest.Contains(t, page.Header.Get("Content-Type"), "text/html")
	labtest.Contains(t, page.body, "no such host: nowhere.test", "Check the spelling")
}

func TestErrorPageEscapesWhatTheClientSent(t *testing.T) {
	f := newFixture(t)
	page := f.exchange("GET http://<b>/ HTTP/1.0\r\nAccept: text/html\r\n\r\n")
	labtest.Contains(t, page.body, "&lt;b&gt;")
	labtest.Lacks(t, page.body, "<b>")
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
