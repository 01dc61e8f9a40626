package proxy

import (
	"bufio"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A site is an origin that the proxy reaches in one version of HTTP.
type site struct {
	*fixture
	*lab.Origin
	protocol  string
	authority string
}

func (f *fixture) site(protocol string, origin *lab.Origin) site {
	origin.Plain, origin.Protocols = protocol == "plain", []string{protocol}
	if origin.Plain {
		origin.Protocols = nil
		f.Zone("a.test A 127.0.0.1")
		return site{f, origin, protocol, at("a.test", f.Origin(origin).Port)}
	}
	f.Zone("a.test HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1", protocol, f.Origin(origin).Port)
	return site{f, origin, protocol, "a.test"}
}

func (s site) url(path string) string { return "http://" + s.authority + path }

// ask sends a request by hand. rest is its other fields, the empty line, and any body.
func (s site) ask(method, path, rest string) *wire {
	return s.raw("%s %s HTTP/1.1\r\nHost: ignored.test\r\n%s", method, s.url(path), rest)
}

// overEveryVersion runs one test body with the origin on each version of HTTP.
func overEveryVersion(t *testing.T, handler http.HandlerFunc, test func(*testing.T, site)) {
	t.Parallel()
	for _, protocol := range []string{"plain", "http/1.1", "h2", "h3"} {
		t.Run(protocol, func(t *testing.T) { test(t, newFixture(t).site(protocol, &lab.Origin{Handler: handler})) })
	}
}

func flush(w http.ResponseWriter) { http.NewResponseController(w).Flush() }

func TestTargetGoesOutByteForByte(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.RequestURI) }, func(t *testing.T, s site) {
		for path, want := range map[string]string{"/a//b/%2F|c?x=1;y=%zz": "", "//a/../%7e?": "", "": "/", "?q": "/?q"} {
			if want == "" {
				want = path
			}
			labtest.Equal(t, "host and target", s.ask("GET", path, "\r\n").answer().text, s.authority+" "+want)
		}
	})
}

func TestHopByHopFieldsGoAndNothingIsInvented(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header()["Content-Type"], w.Header()["Date"] = nil, nil
		w.Header().Set("Proxy-Authenticate", "Basic")
		delete(r.Header, "Alt-Used")
		fmt.Fprint(w, "<html>", slices.Sorted(maps.Keys(r.Header)), r.Header["Via"][0], ",", r.Header["Via"][1][:13])
	}, func(t *testing.T, s site) {
		got := s.ask("GET", "/", "Connection: X-Hop, Upgrade, HTTP2-Settings\r\nX-Hop: 1\r\nKeep-Alive: 1\r\nProxy-Connection: keep-alive\r\n"+
			"Proxy-Authorization: Basic eDp5\r\nUpgrade: h2c\r\nHTTP2-Settings: AA\r\nTE: gzip\r\nVia: 1.0 first\r\nX-End: 1\r\n\r\n").answer()
		labtest.Equal(t, "at the origin", got.text, "<html>[Via X-End]1.0 first,1.1 svcbproxy")
		delete(got.Header, "Content-Length")
		labtest.Equal(t, "at the client", fmt.Sprint(slices.Collect(maps.Keys(got.Header))), "[Via]")
	})
}

func TestInterimResponsesAreFilteredAndPassedOn(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</a.css>")
		w.Header().Set("Proxy-Authenticate", "Basic")
		w.WriteHeader(http.StatusEarlyHints)
		fmt.Fprint(w, "final")
	}, func(t *testing.T, s site) {
		w := s.ask("GET", "/", "\r\n")
		hints := w.head()
		labtest.Equal(t, "interim", fmt.Sprint(hints.StatusCode, hints.Header["Link"], hints.Header["Proxy-Authenticate"]), "103 [</a.css>] []")
		labtest.Equal(t, "final", w.answer().String(), "200 final")
		labtest.Equal(t, "to HTTP/1.0", s.raw("GET %s HTTP/1.0\r\n\r\n", s.url("/")).answer().String(), "200 final")
	})
}

func echoBody(w http.ResponseWriter, r *http.Request) {
	http.NewResponseController(w).EnableFullDuplex()
	for buf := make([]byte, 4096); ; flush(w) {
		n, err := r.Body.Read(buf)
		if w.Write(buf[:n]); err != nil {
			return
		}
	}
}

func TestBodiesStreamAsTheyCome(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength > 0 {
			w.Header().Set("Content-Length", fmt.Sprint(r.ContentLength))
		}
		echoBody(w, r)
	}, func(t *testing.T, s site) {
		const length, chunked = "Content-Length: 6\r\n\r\n", "Transfer-Encoding: chunked\r\n\r\n"
		for _, parts := range [][2]string{
			{length + "one", "two"}, {chunked + "3\r\none\r\n", "3\r\ntwo\r\n0\r\n\r\n"},
			{chunked + "1\r\no\r\n5\r\nne", "two\r\n0\r\n\r\n"}, {chunked + "3\r\none\r\n3\r\n", "two\r\n0\r\n\r\n"},
		} {
			w := s.ask("POST", "/", parts[0])
			body := s.wrap(clientStream{Reader: w.head().Body, abort: func() {}}).hear("one")
			w.say("%s", parts[1])
			labtest.Equal(t, parts[0], body.rest(), "two")
		}
	})
}

func TestCutOffResponseStaysCutOff(t *testing.T) {
	proceed := make(chan struct{})
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/length" {
			w.Header().Set("Content-Length", "100")
		}
		fmt.Fprint(w, "part")
		flush(w)
		<-proceed
		panic(http.ErrAbortHandler)
	}, func(t *testing.T, s site) {
		for _, line := range []string{"/length HTTP/1.1", "/chunks HTTP/1.1", "/close HTTP/1.0"} {
			body := s.raw("GET %s\r\nHost: a\r\n\r\n", s.url(line)).head().Body
			proceed <- struct{}{}
			if _, err := io.ReadAll(body); err == nil {
				t.Errorf("%s ended cleanly", line)
			}
		}
		s.logged("cut off")
	})
}

func TestCutOffRequestStaysCutOff(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"plain", "h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			started, failed := make(chan struct{}), make(chan error)
			s := newFixture(t).site(protocol, &lab.Origin{Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				close(started)
				_, err := io.ReadAll(r.Body)
				failed <- err
			})})
			w := s.ask("POST", "/", "Transfer-Encoding: chunked\r\n\r\n4\r\npart\r\n")
			<-started
			if w.closeWrite(); <-failed == nil {
				t.Error("the origin saw a whole body")
			}
		})
	}
}

func TestTrailers(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Echo")
		io.ReadAll(r.Body)
		fmt.Fprint(w, r.Header.Get("Te"))
		flush(w)
		w.Header().Set("Echo", r.Trailer.Get("Sum")+r.Trailer.Get("Proxy-Authorization"))
		w.Header().Set(http.TrailerPrefix+"Late", "unannounced")
	}, func(t *testing.T, s site) {
		got := s.ask("POST", "/", "TE: trailers\r\nTrailer: Sum\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\nSum: 7\r\nProxy-Authorization: x\r\n\r\n").answer()
		labtest.Equal(t, "answer", fmt.Sprint(got, got.Trailer), "200 trailers map[Echo:[7] Late:[unannounced]]")
	})
}

func TestExpectContinueAndEarlyAnswers(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/no" {
			w.WriteHeader(http.StatusRequestEntityTooLarge)
			return
		}
		if r.ProtoMajor == 3 { // quic-go leaves that to the handler
			w.WriteHeader(http.StatusContinue)
		}
		body, _ := io.ReadAll(r.Body)
		w.Write(body)
	}, func(t *testing.T, s site) {
		w := s.ask("PUT", "/", "Expect: 100-continue\r\nContent-Length: 2\r\n\r\n")
		labtest.Equal(t, "interim", w.head().StatusCode, 100)
		labtest.Equal(t, "final", w.say("ok").answer().String(), "200 ok")
		for _, rest := range []string{"Expect: 100-continue\r\nContent-Length: 9000000\r\n\r\n", "Content-Length: 9000000\r\n\r\nstart"} {
			w = s.ask("PUT", "/no", rest)
			labtest.Equal(t, "early answer", w.answer().StatusCode, 413)
			labtest.Equal(t, "the unread body ends the connection", w.rest(), "")
		}
	})
}

func TestResponsesWithoutABodyAndPipelining(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/304" {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		w.Header().Set("Content-Length", "5")
		fmt.Fprint(w, "hello")
	}, func(t *testing.T, s site) {
		w := s.raw("HEAD %[1]s HTTP/1.1\r\nHost: a\r\n\r\nGET %[1]s304 HTTP/1.1\r\nHost: a\r\n\r\n\r\nGET %[1]s HTTP/1.1\r\nHost: a\r\n\r\n", s.url("/"))
		head, err := http.ReadResponse(w.in, &http.Request{Method: http.MethodHead})
		labtest.Check(t, err)
		labtest.Equal(t, "answers", fmt.Sprint(head.ContentLength, w.answer(), w.answer()), "5 304  200 hello")
		labtest.Equal(t, "connections", s.Connections(), 1)
	})
}

func TestHTTP10Client(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/length" {
			w.Header().Set("Content-Length", "2")
		}
		flush(w)
		fmt.Fprint(w, "ok")
	}, func(t *testing.T, s site) {
		w := s.raw("GET %s HTTP/1.0\r\nProxy-Connection: keep-alive\r\n\r\n", s.url("/length"))
		labtest.Equal(t, "kept alive", w.answer().Header.Get("Connection"), "keep-alive")
		rest := w.say("GET %s HTTP/1.0\r\n\r\n", s.url("/")).closeWrite().rest()
		if !strings.HasSuffix(rest, "\r\n\r\nok") || strings.Contains(rest, "chunked") {
			t.Errorf("%q", rest)
		}
	})
}

func TestRequestEndsWhenItsClientLeaves(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) { flush(w); <-r.Context().Done() }, func(_ *testing.T, s site) {
		w := s.ask("GET", "/", "\r\n")
		w.head()
		w.Close()
		s.logged(`"outcome":"client_gone"`)
	})
}

func TestRequestInsideATunnelEndsWhenItsClientLeaves(t *testing.T) {
	overEveryDoor(t, func(_ *testing.T, f *fixture, door string) {
		f.site("h2", &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { flush(w); <-r.Context().Done() })})
		w := f.tunnel(door, "a.test:80").say("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
		w.head()
		w.Close()
		f.logged(`"outcome":"client_gone"`)
	})
}

func TestLineEndAfterABodyStartsNoRequest(t *testing.T) {
	f := newFixture(t)
	f.cfg.IdleTimeout, f.cfg.HandshakeTimeout = 4*time.Second, 3*time.Second
	w := f.site("plain", &lab.Origin{}).ask("POST", "/", "Content-Length: 1\r\n\r\nx\r\n")
	w.answer()
	labtest.Equal(t, "unasked", w.rest(), "")
}

func TestBadRequestsAreRefused(t *testing.T) {
	f := newFixture(t)
	origin := f.plain("")
	start := fmt.Sprintf("POST http://%s/ HTTP/1.1\r\nHost: a\r\n", origin.Addr)
	for request, want := range map[string]int{
		start + "Content-Length: 4\r\nTransfer-Encoding: chunked\r\n": 400, start + "Content-Length: 4\r\nContent-Length: 5\r\n": 400,
		start + "Content-Length: +4\r\n": 400, start + "Transfer-Encoding: gzip, chunked\r\n": 400,
		start + "Transfer-Encoding : chunked\r\n": 400, start + "Host: b\r\n": 400, start + "X: a\x00b\r\n": 400, start + "X: a\rb\r\n": 400,
		"POST http://a.test/ HTTP/1.0\r\nTransfer-Encoding: chunked\r\n": 400, "GET http://a.test/ HTTP/1.1\r\n": 400,
		"GET http://me:secret@a.test/ HTTP/1.0\r\n": 400, "GET ftp://a.test/ HTTP/1.0\r\n": 501, "GET / HTTP/1.0\r\n": 400,
		"GET http://[a.test]/ HTTP/1.0\r\n": 400, "GET http://0x7f.1/ HTTP/1.0\r\n": 400, "PRI * HTTP/2.0\r\n": 400, "CONNECT a.test HTTP/1.1\r\n": 400,
	} {
		w := f.raw("%s\r\n", request)
		if got := w.answer(); got.StatusCode != want || strings.Contains(got.text, "secret") || w.rest() != "" {
			t.Errorf("%q: got %v, want %d", request, got, want)
		}
	}
	labtest.Equal(t, "connections to the origin", origin.Connections(), 0)
}

// scripted starts an origin that gives each request the reply, in which %s stands for its request line.
func (f *fixture) scripted(reply string) string {
	return at("127.0.0.1", f.TCP(func(conn *net.TCPConn) {
		for in := bufio.NewReader(conn); ; {
			first, err := in.ReadString('\n')
			for line := first; err == nil && line != "\r\n"; {
				line, err = in.ReadString('\n')
			}
			if err != nil {
				return
			}
			fmt.Fprint(conn, strings.ReplaceAll(reply, "%s", strings.TrimSpace(first)))
		}
	}))
}

func TestOddResponses(t *testing.T) {
	f := newFixture(t)
	for reply, want := range map[string]string{
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n":                          "200 ok",
		"HTTP/1.1 200\r\nConnection: close, X-Hop, Content-Length\r\nX-Hop: 1\r\nPragma: no-cache\r\nContent-Length: 2\r\n\r\nok": "200 ok",
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length: 2\r\n\r\nok":                                                     "502",
		"HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n":                                         "502",
		"HTTP/1.1 200 OK\r\nConnection: X-Hop\r\nx-hop : 1\r\ncontent-length  : 2\r\n\r\nok":                                      "200 ok",
		"HTTP/1.1 200 OK\r\nContent-Length: 1\r\nContent-Length : 2\r\n\r\nok":                                                    "502",
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum : 1\r\n\r\n":                                  "200 ok",
		"SSH-2.0-server\r\n": "502",
	} {
		got := f.expect("http://"+f.scripted(reply)+"/", want)
		labtest.Equal(t, "X-Hop", got.Header.Get("X-Hop"), "")
	}
}

func TestPathThatGoCannotParse(t *testing.T) {
	f := newFixture(t)
	origin := f.scripted("HTTP/1.1 204 No Content\r\nLine: %s\r\n\r\n")
	labtest.Equal(t, "GET", f.raw("GET http://%s/100%%/\xe9 HTTP/1.0\r\n\r\n", origin).head().Header.Get("Line"), "GET /100%/\xe9 HTTP/1.1")
	labtest.Equal(t, "OPTIONS", f.raw("OPTIONS http://%s HTTP/1.0\r\n\r\n", origin).head().Header.Get("Line"), "OPTIONS * HTTP/1.1")
	labtest.Equal(t, "Max-Forwards", f.raw("OPTIONS http://%s HTTP/1.0\r\nMax-Forwards: 0\r\n\r\n", origin).answer().String(), "200 svcbproxy")
}

func TestLogLine(t *testing.T) {
	f := newFixture(t)
	origin := f.origin("hello")
	f.Zone("a.test HTTPS 1 b.test port=%d\nb.test A 127.0.0.1", origin.Port)
	f.raw("POST http://a.test/p\"\xff?token=secret HTTP/1.0\r\nContent-Length: 0\r\n\r\n").rest()
	line := f.logged(`"door":"http"`, `"origin":"http://a.test"`, fmt.Sprintf(`"endpoint":"b.test:%d"`, origin.Port), `"address":"127.0.0.1"`,
		`"protocol":"h2"`, `"upgrade":"originate"`, `"status":200`, `"received":6`, `"duration_us":`, `"path":"/p\"`)
	if strings.Contains(line, "secret") {
		t.Error(line)
	}
}

func TestForwardingFromAnHTTP2Client(t *testing.T) {
	f := newFixture(t).withTLS()
	s := f.site("plain", &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Echo")
		body, _ := io.ReadAll(r.Body)
		fmt.Fprint(w, r.RequestURI, " ", r.TransferEncoding, string(body))
		if flush(w); r.URL.Path == "/cut" {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Echo", "done")
	})})
	client := f.http2Client()
	got := f.send(client, f.request("POST", s.url("/a?b;c"), strings.NewReader("body")))
	labtest.Equal(t, "POST", fmt.Sprint(got, got.Trailer), "200 /a?b;c []body map[Echo:[done]]")
	labtest.Equal(t, "GET", f.send(client, f.request("GET", s.url("/"), nil)).String(), "200 / []")
	labtest.Equal(t, "https", f.send(client, f.request("GET", "https://"+at("a.test", f.origin("secure").Port), nil)).String(), "200 secure")
	labtest.Equal(t, "over HTTP/3", f.send(f.http3Client(), f.request("GET", s.url("/"), nil)).StatusCode, 501)
	resp, err := client.RoundTrip(f.request("GET", s.url("/cut"), nil))
	if err == nil {
		_, err = io.ReadAll(resp.Body)
	}
	if err == nil {
		t.Error("a cut-off body ended cleanly")
	}
}
