package proxy_test

// The upgrade from http to https (RFC 9460 §9.5).

import (
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// browserNavigation is the field that a browser sends when it loads a page.
const browserNavigation = "Upgrade-Insecure-Requests: 1"

// clientSchemes are the ways that Go's client uses a proxy. With SOCKS, plain HTTP travels inside a tunnel.
var clientSchemes = []string{"http", "socks5"}

func TestUpgradeModes(t *testing.T) {
	for _, tt := range []struct{ mode, wantForProgram, wantForBrowser string }{
		{"auto", "200 secure", "307"},
		{"redirect", "307", "307"},
		{"originate", "200 secure", "200 secure"},
		{"off", "200 plain", "200 plain"},
	} {
		t.Run(tt.mode, func(t *testing.T) {
			forEach(t, clientSchemes, func(t *testing.T, f *fixture, scheme string) {
				f.cfg.Upgrade = tt.mode
				authority := f.publishUpgrade(&lab.Origin{Name: "plain"}, &lab.Origin{Name: "secure"})
				client := f.client(scheme)
				expect := func(want string, fields ...string) {
					t.Helper()
					got := f.getWith(client, "http://"+authority+"/a%2Fb?c", fields...)
					labtest.Contains(t, got.summary(), want)
					if got.StatusCode == http.StatusTemporaryRedirect {
						labtest.Equal(t, "Location", got.Header.Get("Location"), "https://"+authority+"/a%2Fb?c")
						labtest.Equal(t, "Cache-Control", got.Header.Get("Cache-Control"), "no-store")
					}
				}

				expect(tt.wantForProgram)
				expect(tt.wantForBrowser, browserNavigation)
			})
		})
	}
}

func TestPort80BecomesPort443(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.startSite("h3", &lab.Origin{Name: "secure"}) // which TCP alone cannot reach
		tunnel := f.tunnel(door, "a.test:80")

		got := tunnel.exchange("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
		labtest.Equal(t, "response", got.summary(), "200 secure")
		labtest.Equal(t, "Host", got.originSaw("Host"), "a.test")

		got = tunnel.exchange("GET /x HTTP/1.1\r\nHost: a.test:80\r\n%s\r\n\r\n", browserNavigation)
		labtest.Equal(t, "Location", got.Header.Get("Location"), "https://a.test/x")
	})
}

func TestUpgradeInsideATunnelIsForItsHostOnly(t *testing.T) {
	f := newFixture(t)
	authority := f.publishUpgrade(&lab.Origin{Name: "plain"}, &lab.Origin{Name: "secure"})
	const request = "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n"

	tunnel := f.tunnel("socks5", authority)
	labtest.Equal(t, "another host first", tunnel.exchange(request, "/", "b.test").summary(), "200 plain")

	tunnel = f.tunnel("socks5", authority)
	labtest.Equal(t, "its own host first", tunnel.exchange(request, "/", authority).summary(), "200 secure")
	labtest.Equal(t, "then another", tunnel.exchange(request, "/", "b.test").StatusCode, 421)
	labtest.Equal(t, "another in the URL", tunnel.exchange(request, "http://b.test/", authority).StatusCode, 421)
}

func TestRequestWithoutAHostIsUpgradedInsideATunnel(t *testing.T) {
	f := newFixture(t)
	authority := f.publish(f.plainOrigin("plain").Port, serviceRecord(1, f.tlsOrigin("secure").Port))
	for head, want := range map[string]string{
		"GET / HTTP/1.0":               "200 secure",
		"GET http://b.test/ HTTP/1.0":  "200 plain",
		"GET / HTTP/1.0\r\nHost: 10.1": "200 plain", // an invalid host is not a missing one
	} {
		got := f.tunnel("socks5", authority).exchange("%s\r\n\r\n", head)
		labtest.Equal(t, head, got.summary(), want)
	}
}

func TestIncompatibleRecordDoesNotUpgrade(t *testing.T) {
	f := newFixture(t)
	authority := f.publish(f.plainOrigin("plain").Port, "1 . mandatory=key999 key999=x")
	f.expectGet("http://"+authority, "200 plain")
}

func TestFailedUpgradeNeverGoesOutInClearText(t *testing.T) {
	forEach(t, clientSchemes, func(t *testing.T, f *fixture, scheme string) {
		fail := func(http.ResponseWriter, *http.Request) { t.Error("a request went out in clear text") }
		plain := &lab.Origin{Handler: http.HandlerFunc(fail)}
		wrongCertificate := &lab.Origin{Hosts: []string{"wrong.test"}}
		authority := f.publishUpgrade(plain, wrongCertificate)

		got := f.getWith(f.client(scheme), "http://"+authority)
		labtest.Contains(t, got.proxyStatus(), "tls_certificate_error")
	})
}

func TestRedirectBackToHTTPIsAnError(t *testing.T) {
	f := newFixture(t)
	f.serveSite("h2", func(w http.ResponseWriter, r *http.Request) {
		target := strings.Replace(r.RequestURI, "old", "new", 1)
		http.Redirect(w, r, "http://a.test"+target, http.StatusFound)
	})

	loop := f.expectGet("http://a.test/?q", "508")
	labtest.Contains(t, loop.body, "--no-svcb a.test")

	// Neither a redirect to another URL, nor one that turns a POST into a GET, is a loop.
	f.expectGet("http://a.test/old", "302")
	post := f.do(f.client("http"), f.newRequest("POST", "http://a.test/", nil))
	labtest.Equal(t, "status for a POST", post.StatusCode, 302)
}

func TestAbsoluteHTTPSIsAlwaysOriginated(t *testing.T) {
	f := newFixture(t)
	f.cfg.Upgrade = "off"
	f.startSite("h2", &lab.Origin{Name: "secure"})
	got := f.exchange("GET https://a.test/ HTTP/1.0\r\n%s\r\n\r\n", browserNavigation)
	labtest.Equal(t, "response", got.summary(), "200 secure")
}
