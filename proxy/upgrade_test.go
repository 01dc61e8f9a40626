package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/coder/websocket"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const navigating = "Upgrade-Insecure-Requests: 1"

// twoSided publishes a.test with a plain side and a secure one, and returns the http URL.
func (f *fixture) twoSided(plain, secure *lab.Origin) string {
	plain.Plain = true
	return "http://" + f.steered(f.Origin(plain).Port, fmt.Sprintf("1 . alpn=h2 port=%d", f.Origin(secure).Port))
}

func TestUpgradeModes(t *testing.T) {
	for mode, want := range map[string][2]string{
		auto: {"200 secure", "307"}, "redirect": {"307", "307"}, "originate": {"200 secure", "200 secure"}, off: {"200 plain", "200 plain"},
	} {
		for _, door := range []string{"http", "socks5"} { // through SOCKS it is plain HTTP inside a tunnel
			t.Run(mode+" "+door, func(t *testing.T) {
				f := newFixture(t)
				f.cfg.Upgrade = mode
				url := f.twoSided(&lab.Origin{Name: "plain"}, &lab.Origin{Name: "secure"}) + "/a%2Fb?c"
				client := f.client(door)
				for i, headers := range [][]string{nil, {navigating}} {
					got := f.send(client, f.request("GET", url, nil, headers...))
					labtest.Contains(t, got.String(), want[i])
					if got.StatusCode == http.StatusTemporaryRedirect {
						labtest.Equal(t, "redirect", got.Header.Get("Location")+" "+got.Header.Get("Cache-Control"), "https"+url[4:]+" no-store")
					}
				}
			})
		}
	}
}

func TestPort80BecomesPort443(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.site("h3", &lab.Origin{Name: "secure"}) // which TCP alone cannot reach
		w := f.tunnel(door, "a.test:80")
		got := w.say("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n").answer()
		labtest.Equal(t, "answer", got.String()+" "+got.Header.Get("Seen-Host"), "200 secure a.test")
		got = w.say("GET /x HTTP/1.1\r\nHost: a.test:80\r\n%s\r\n\r\n", navigating).answer()
		labtest.Equal(t, "redirect", got.Header.Get("Location"), "https://a.test/x")
	})
}

func TestUpgradeInsideATunnelIsForItsHostOnly(t *testing.T) {
	f := newFixture(t)
	authority := strings.TrimPrefix(f.twoSided(&lab.Origin{Name: "plain"}, &lab.Origin{Name: "secure"}), "http://")
	const request = "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n"
	labtest.Equal(t, "another host first", f.tunnel("socks5", authority).say(request, "/", "b.test").answer().String(), "200 plain")
	w := f.tunnel("socks5", authority)
	labtest.Equal(t, "its host", w.say(request, "/", authority).answer().String(), "200 secure")
	labtest.Equal(t, "then another", w.say(request, "/", "b.test").answer().StatusCode, 421)
	labtest.Equal(t, "in absolute form", w.say(request, "http://b.test/", authority).answer().StatusCode, 421)
}

func TestIncompatibleRecordDoesNotUpgrade(t *testing.T) {
	f := newFixture(t)
	f.expect("http://"+f.steered(f.plain("plain").Port, "1 . mandatory=key999 key999=x"), "200 plain")
}

func TestFailedUpgradeNeverGoesOutInClearText(t *testing.T) {
	for _, door := range []string{"http", "socks5"} {
		t.Run(door, func(t *testing.T) {
			f := newFixture(t)
			plain := &lab.Origin{Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) { t.Error("a request went out in clear text") })}
			url := f.twoSided(plain, &lab.Origin{Hosts: []string{"wrong.test"}})
			got := f.send(f.client(door), f.request("GET", url, nil))
			labtest.Contains(t, got.Header.Get("Proxy-Status"), "tls_certificate_error")
		})
	}
}

func TestRedirectBackToHTTPIsAnError(t *testing.T) {
	f := newFixture(t)
	f.site("h2", &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "http://a.test"+strings.Replace(r.RequestURI, "old", "new", 1), http.StatusFound)
	})})
	labtest.Contains(t, f.expect("http://a.test/?q", "508").text, "--no-svcb a.test")
	f.expect("http://a.test/old", "302")
	labtest.Equal(t, "after a POST", f.send(f.client("http"), f.request("POST", "http://a.test/", nil)).StatusCode, 302)
}

func TestAbsoluteHTTPSIsAlwaysOriginated(t *testing.T) {
	f := newFixture(t)
	f.cfg.Upgrade = off
	f.site("h2", &lab.Origin{Name: "secure"})
	labtest.Equal(t, "answer", f.raw("GET https://a.test/ HTTP/1.0\r\n%s\r\n\r\n", navigating).answer().String(), "200 secure")
}

func greetOverWebSocket(name string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		conn, err := websocket.Accept(w, r, nil)
		if err != nil {
			return
		}
		defer conn.CloseNow()
		conn.Write(r.Context(), websocket.MessageText, []byte(name))
		if kind, message, err := conn.Read(r.Context()); err == nil {
			conn.Write(r.Context(), kind, message)
		}
	})
}

// chat returns a WebSocket server's greeting, and its echo.
func (f *fixture) chat(via http.RoundTripper, url string) string {
	f.T.Helper()
	ctx := f.request("GET", url, nil).Context()
	conn, _, err := websocket.Dial(ctx, url, &websocket.DialOptions{HTTPClient: &http.Client{Transport: via}})
	labtest.Check(f.T, err)
	defer conn.CloseNow()
	_, greeting, err := conn.Read(ctx)
	labtest.Check(f.T, err)
	labtest.Check(f.T, conn.Write(ctx, websocket.MessageText, []byte(" echo")))
	_, echo, err := conn.Read(ctx)
	labtest.Check(f.T, err)
	return string(greeting) + string(echo)
}

func TestWebSocketsAreOriginatedInEveryModeButOff(t *testing.T) {
	for mode, want := range map[string]string{auto: "secure", "redirect": "secure", "originate": "secure", off: "plain"} {
		for _, door := range []string{"http", "socks5"} {
			t.Run(mode+" "+door, func(t *testing.T) {
				f := newFixture(t)
				f.cfg.Upgrade = mode
				url := f.twoSided(&lab.Origin{Handler: greetOverWebSocket("plain")}, &lab.Origin{Handler: greetOverWebSocket("secure")})
				labtest.Equal(t, "chat", f.chat(f.client(door), url), want+" echo")
			})
		}
	}
}

func TestBytesAroundASwitchArrive(t *testing.T) {
	f := newFixture(t)
	origin := f.scripted("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: chat\r\n\r\n<%s>")
	w := f.raw("GET http://%s/ HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: chat\r\n\r\nearly\r\n\r\n", origin)
	labtest.Equal(t, "status", w.head().StatusCode, 101)
	labtest.Contains(t, w.hear("<GET / HTTP/1.1>").closeWrite().rest(), "<early>")
}
