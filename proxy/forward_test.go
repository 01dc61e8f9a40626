package proxy_test

// Forwarded HTTP: request targets, header fields, and the client's connection.

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestTargetGoesOutByteForByte(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			fmt.Fprint(w, r.Host, " ", r.RequestURI)
		})
		for sent, want := range map[string]string{
			"/a//b/%2F|c?x=1;y=%zz": "/a//b/%2F|c?x=1;y=%zz",
			"//a/../%7e?":           "//a/../%7e?",
			"":                      "/",
			"?q":                    "/?q",
		} {
			got := s.sendRequest("GET", sent, "\r\n").readResponse()
			labtest.Equal(t, "host and target", got.body, s.authority+" "+want)
		}
	})
}

func TestPathThatGoCannotParse(t *testing.T) {
	f := newFixture(t)
	origin := f.scriptedServer("HTTP/1.1 204 No Content\r\nRequest-Line: %s\r\n\r\n")
	got := f.exchange("GET http://%s/100%%/\xe9 HTTP/1.0\r\n\r\n", origin)
	labtest.Equal(t, "at the origin", got.Header.Get("Request-Line"), "GET /100%/\xe9 HTTP/1.1")
}

func TestOptionsForAWholeServer(t *testing.T) {
	f := newFixture(t)
	origin := f.scriptedServer("HTTP/1.1 204 No Content\r\nRequest-Line: %s\r\n\r\n")

	got := f.exchange("OPTIONS http://%s HTTP/1.0\r\n\r\n", origin)
	labtest.Equal(t, "at the origin", got.Header.Get("Request-Line"), "OPTIONS * HTTP/1.1")

	got = f.exchange("OPTIONS http://%s HTTP/1.0\r\nMax-Forwards: 0\r\n\r\n", origin)
	labtest.Equal(t, "with no forwards left", got.summary(), "200 svcbproxy")
}

func fieldNames(header http.Header) string {
	return strings.Join(slices.Sorted(maps.Keys(header)), " ")
}

func TestHopByHopFieldsAreRemovedAndNoneAreInvented(t *testing.T) {
	const fields = "Connection: X-Hop, Upgrade, HTTP2-Settings\r\n" +
		"X-Hop: 1\r\n" +
		"Keep-Alive: 1\r\n" +
		"Proxy-Connection: keep-alive\r\n" +
		"Proxy-Authorization: Basic eDp5\r\n" +
		"Upgrade: h2c\r\n" +
		"HTTP2-Settings: AA\r\n" +
		"TE: gzip\r\n" +
		"Via: 1.0 first\r\n" +
		"X-End: 1\r\n"
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		received := make(chan http.Header, 1)
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			received <- r.Header.Clone()
			w.Header()["Content-Type"] = nil // or the origin's server would add them
			w.Header()["Date"] = nil
			w.Header().Set("Proxy-Authenticate", "Basic")
			fmt.Fprint(w, "<html>") // which invites a guess at the type
		})

		got := s.sendRequest("GET", "/", fields+"\r\n").readResponse()

		atOrigin := labtest.Receive(t, "the request", received)
		atOrigin.Del("Alt-Used")
		labtest.Equal(t, "fields at the origin", fieldNames(atOrigin), "Via X-End")
		labtest.Contains(t, fmt.Sprintf("%q", atOrigin["Via"]), `["1.0 first" "1.1 svcbproxy`)
		got.Header.Del("Content-Length")
		labtest.Equal(t, "fields at the client", fieldNames(got.Header), "Date Via")
		labtest.Equal(t, "body", got.body, "<html>")
	})
}

func TestInterimResponsesAreFilteredAndPassedOn(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Link", "</a.css>")
			w.Header().Set("Proxy-Authenticate", "Basic")
			w.WriteHeader(http.StatusEarlyHints)
			fmt.Fprint(w, "final")
		})

		conn := s.sendRequest("GET", "/", "\r\n")
		interim := conn.readHead()
		labtest.Equal(t, "interim status", interim.StatusCode, 103)
		labtest.Equal(t, "Link", fmt.Sprint(interim.Header["Link"]), "[</a.css>]")
		labtest.Lacks(t, fieldNames(interim.Header), "Proxy-Authenticate")
		labtest.Equal(t, "final response", conn.readResponse().summary(), "200 final")

		got := f.exchange("GET %s HTTP/1.0\r\n\r\n", s.url("/"))
		labtest.Equal(t, "first response to HTTP/1.0", got.summary(), "200 final")
	})
}

func TestResponsesWithoutABodyAndPipelining(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/304" {
				w.WriteHeader(http.StatusNotModified)
				return
			}
			w.Header().Set("Content-Length", "5")
			fmt.Fprint(w, "hello")
		})
		const requests = "HEAD %[1]s/ HTTP/1.1\r\nHost: a\r\n\r\n" +
			"GET %[1]s/304 HTTP/1.1\r\nHost: a\r\n\r\n" +
			"\r\n" + // a stray empty line is allowed (RFC 9112 §2.2)
			"GET %[1]s/ HTTP/1.1\r\nHost: a\r\n\r\n"

		conn := f.sendRaw(requests, s.url(""))

		first, err := http.ReadResponse(conn.reader, &http.Request{Method: http.MethodHead})
		labtest.Check(t, err)
		labtest.Equal(t, "length in the response to HEAD", first.ContentLength, 5)
		labtest.Equal(t, "second response", conn.readResponse().summary(), "304 ")
		labtest.Equal(t, "third response", conn.readResponse().summary(), "200 hello")
		labtest.Equal(t, "connections to the origin", s.Connections(), 1)
	})
}

func TestHTTP10Client(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/length" {
				w.Header().Set("Content-Length", "2")
			}
			flushResponse(w)
			fmt.Fprint(w, "ok")
		})
		conn := f.dial(f.addr())

		got := conn.exchange("GET %s HTTP/1.0\r\nProxy-Connection: keep-alive\r\n\r\n", s.url("/length"))
		labtest.Equal(t, "Connection", got.Header.Get("Connection"), "keep-alive")

		conn.send("GET %s HTTP/1.0\r\n\r\n", s.url("/"))
		head, body, _ := strings.Cut(conn.readToEnd(), "\r\n\r\n")
		labtest.Lacks(t, head, "chunked")
		labtest.Equal(t, "a body of unknown length", body, "ok")
	})
}

// A half-close looks like a client that has left, but the proxy looks for that only in a request that has stood still for
// a second. So a client on a slow machine tries again.
func TestHalfClosedClientGetsAPromptResponse(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.startSite(protocol, &lab.Origin{Name: "whole"})
		labtest.Eventually(t, "the whole response arrives", func() bool {
			conn := f.sendRaw("GET %s HTTP/1.0\r\n\r\n", s.url("/"))
			defer conn.Close()
			conn.halfClose()
			all, err := io.ReadAll(conn)
			return err == nil && strings.HasSuffix(string(all), "\r\n\r\nwhole\n")
		})
	})
}

func TestForwardingFromAnHTTP2Client(t *testing.T) {
	f := newFixture(t).withTLS()
	s := f.serveSite("plain", func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Trailer", "Echo")
		body, _ := io.ReadAll(r.Body)
		fmt.Fprintf(w, "target=%s encoding=%s body=%s", r.RequestURI, r.TransferEncoding, body)
		flushResponse(w)
		if r.URL.Path == "/cut" {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Echo", "done")
	})
	client := f.http2Client()

	got := f.do(client, f.newRequest("POST", s.url("/a?b;c"), strings.NewReader("hello")))
	labtest.Equal(t, "POST", got.summary(), "200 target=/a?b;c encoding=[] body=hello")
	labtest.Equal(t, "trailer", fmt.Sprint(got.Trailer), "map[Echo:[done]]")

	got = f.getWith(client, s.url("/"))
	labtest.Equal(t, "GET", got.summary(), "200 target=/ encoding=[] body=")

	got = f.getWith(client, "https://"+hostPort("a.test", f.tlsOrigin("secure").Port))
	labtest.Equal(t, "https", got.summary(), "200 secure")

	resp, err := client.RoundTrip(f.newRequest("GET", s.url("/cut"), nil))
	if err == nil { // or else the reset has overtaken the head
		expectCutOff(t, "the body", resp.Body)
	}
}

func TestForwardingFromAnHTTP3ClientIsNotImplemented(t *testing.T) {
	f := newFixture(t).withTLS()
	got := f.getWith(f.http3Client(), f.plainURL(""))
	labtest.Equal(t, "status", got.StatusCode, 501)
}

// respondWithoutEnd is a handler that sends a head, and then nothing until the request is canceled.
func respondWithoutEnd(w http.ResponseWriter, r *http.Request) {
	flushResponse(w)
	<-r.Context().Done()
}

func TestRequestEndsWhenItsClientLeaves(t *testing.T) {
	forEachProtocol(t, func(_ *testing.T, f *fixture, protocol string) {
		conn := f.serveSite(protocol, respondWithoutEnd).sendRequest("GET", "/", "\r\n")
		conn.readHead()
		conn.Close()
		f.awaitLog(`"outcome":"client_gone"`)
	})
}

func TestRequestInsideATunnelEndsWhenItsClientLeaves(t *testing.T) {
	forEachDoor(t, allDoors, func(_ *testing.T, f *fixture, door string) {
		f.serveSite("h2", respondWithoutEnd)
		conn := f.tunnel(door, "a.test:80")
		conn.send("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n")
		conn.readHead()
		conn.Close()
		f.awaitLog(`"outcome":"client_gone"`)
	})
}
