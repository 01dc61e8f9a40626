package proxy_test

// Forwarded HTTP: bodies and trailers.

import (
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// chunkedHead ends a request's head, and announces a chunked body.
const chunkedHead = "Transfer-Encoding: chunked\r\n\r\n"

func TestBodiesStreamAsTheyCome(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.ContentLength > 0 {
				w.Header().Set("Content-Length", fmt.Sprint(r.ContentLength))
			}
			echoBody(w, r)
		})
		for pause, request := range map[string]struct{ before, after string }{
			"in a body of known length": {"Content-Length: 6\r\n\r\none", "two"},
			"between chunks":            {chunkedHead + "3\r\none\r\n", "3\r\ntwo\r\n0\r\n\r\n"},
			"inside a chunk":            {chunkedHead + "1\r\no\r\n5\r\nne", "two\r\n0\r\n\r\n"},
			"after a chunk's size":      {chunkedHead + "3\r\none\r\n3\r\n", "two\r\n0\r\n\r\n"},
		} {
			conn := s.sendRequest("POST", "/", request.before)
			resp := conn.readHead()
			labtest.Check(t, readExactly(resp.Body, "one"))
			conn.send("%s", request.after)
			labtest.Equal(t, "the rest, after a pause "+pause, f.readBody(resp).body, "two")
		}
	})
}

func TestCutOffResponseStaysCutOff(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		headArrived := make(chan struct{}, 1)
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/length" {
				w.Header().Set("Content-Length", "100")
			}
			fmt.Fprint(w, "part")
			flushResponse(w)
			select {
			case <-headArrived:
			case <-r.Context().Done():
			}
			panic(http.ErrAbortHandler)
		})
		for path, version := range map[string]string{"/length": "1.1", "/chunks": "1.1", "/close": "1.0"} {
			resp := f.sendRaw("GET %s HTTP/%s\r\nHost: a\r\n\r\n", s.url(path), version).readHead()
			headArrived <- struct{}{}
			expectCutOff(t, path, resp.Body)
		}
		f.awaitLog("cut off")
	})
}

func TestCutOffRequestStaysCutOff(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		started := make(chan struct{})
		readErr := make(chan error, 1)
		s := f.serveSite(protocol, func(_ http.ResponseWriter, r *http.Request) {
			close(started)
			_, err := io.ReadAll(r.Body)
			readErr <- err
		})

		conn := s.sendRequest("POST", "/", chunkedHead+"4\r\npart\r\n")
		labtest.Receive(t, "the request reaches the origin", started)
		conn.halfClose()

		if labtest.Receive(t, "the body ends", readErr) == nil {
			t.Error("the origin saw a whole body")
		}
	})
}

func TestOriginFailsWhileTheUploadIsQuiet(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			http.NewResponseController(w).EnableFullDuplex()
			r.Body.Read(make([]byte, 1))
			flushResponse(w)
			io.Copy(io.Discard, r.Body)
			panic(http.ErrAbortHandler)
		})

		resp := s.sendRequest("POST", "/", chunkedHead+"1\r\nx\r\n").readHead()
		s.Stop()

		expectCutOff(t, "the response", resp.Body)
	})
}

func TestTrailers(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Trailer", "Echo")
			io.ReadAll(r.Body)
			fmt.Fprint(w, r.Header.Get("Te"))
			flushResponse(w)
			w.Header().Set("Echo", r.Trailer.Get("Sum")+r.Trailer.Get("Proxy-Authorization"))
			w.Header().Set(http.TrailerPrefix+"Late", "unannounced")
		})
		const (
			head    = "TE: trailers\r\nTrailer: Sum\r\n" + chunkedHead
			body    = "1\r\nx\r\n0\r\n"
			trailer = "Sum: 7\r\nProxy-Authorization: x\r\n\r\n"
		)

		got := s.sendRequest("POST", "/", head+body+trailer).readResponse()

		labtest.Equal(t, "status, and TE at the origin", got.summary(), "200 trailers")
		labtest.Equal(t, "trailer", fmt.Sprint(got.Trailer), "map[Echo:[7] Late:[unannounced]]")
	})
}

func TestExpectContinueAndEarlyAnswers(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/refused" {
				w.WriteHeader(http.StatusRequestEntityTooLarge)
				return
			}
			body, _ := io.ReadAll(r.Body) // at which net/http says 100, and quic-go nothing
			w.Write(body)
		})

		conn := s.sendRequest("PUT", "/", "Expect: 100-continue\r\nContent-Length: 2\r\n\r\n")
		labtest.Equal(t, "interim status", conn.readHead().StatusCode, 100)
		conn.send("ok")
		labtest.Equal(t, "final response", conn.readResponse().summary(), "200 ok")

		for _, unfinished := range []string{
			"Expect: 100-continue\r\nContent-Length: 9000000\r\n\r\n",
			"Content-Length: 9000000\r\n\r\nstart",
		} {
			conn := s.sendRequest("PUT", "/refused", unfinished)
			answer := conn.readResponse()
			if answer.StatusCode == http.StatusContinue { // the proxy's own, if the origin was slow
				answer = conn.readResponse()
			}
			labtest.Equal(t, "early answer", answer.StatusCode, 413)
			conn.expectEnd() // since the rest of the body must not be taken for a request
		}
	})
}
