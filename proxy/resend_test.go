package proxy_test

// Pooling costs a client nothing: what an origin turns away is sent again, and what could not be takes no risk.

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A refusal is what an HTTP/2 server sends in place of a response.
type refusal func(framer *http2.Framer, stream uint32)

var refusals = map[string]refusal{
	"GOAWAY":                      goAway(http2.ErrCodeNo),
	"GOAWAY with an error":        goAway(http2.ErrCodeEnhanceYourCalm),
	"GOAWAY that demands HTTP/1":  goAway(http2.ErrCodeHTTP11Required),
	"refused stream":              resetStream(http2.ErrCodeRefusedStream),
	"stream that demands HTTP/1 ": resetStream(http2.ErrCodeHTTP11Required),
}

func goAway(code http2.ErrCode) refusal {
	return func(framer *http2.Framer, stream uint32) { framer.WriteGoAway(max(stream, 2)-2, code, nil) }
}

func resetStream(code http2.ErrCode) refusal {
	return func(framer *http2.Framer, stream uint32) { framer.WriteRSTStream(stream, code) }
}

// refusingOrigin starts a server that sends each request's body back, over HTTP/2 and HTTP/1.1. It reads the first request
// that has one to its end, and then refuses it.
func (f *fixture) refusingOrigin(refuse refusal) (url string) {
	var refused atomic.Bool
	return f.http2Origin(func(conn net.Conn) {
		serveHTTP2Frames(conn, func(framer *http2.Framer, stream uint32, body []byte) {
			if len(body) > 0 && !refused.Swap(true) {
				refuse(framer, stream)
			} else {
				writeHTTP2Response(framer, stream, body)
			}
		})
	})
}

func echoHTTP1(conn net.Conn) {
	reader := bufio.NewReader(conn)
	for {
		req, err := http.ReadRequest(reader)
		if err != nil {
			return
		}
		body, _ := io.ReadAll(req.Body)
		fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(body), body)
	}
}

// serveHTTP2Frames calls handle with each request that has arrived whole.
func serveHTTP2Frames(conn net.Conn, handle func(framer *http2.Framer, stream uint32, body []byte), settings ...http2.Setting) {
	io.CopyN(io.Discard, conn, int64(len(http2.ClientPreface)))
	framer := http2.NewFramer(conn, conn)
	framer.WriteSettings(settings...)
	bodies := map[uint32][]byte{}
	for {
		frame, err := framer.ReadFrame()
		if err != nil {
			return
		}
		stream, ended := frame.Header().StreamID, false
		switch frame := frame.(type) {
		case *http2.HeadersFrame:
			ended = frame.StreamEnded()
		case *http2.DataFrame:
			bodies[stream] = append(bodies[stream], frame.Data()...)
			ended = frame.StreamEnded()
		case *http2.PingFrame:
			framer.WritePing(true, frame.Data)
		}
		if ended {
			handle(framer, stream, bodies[stream])
		}
	}
}

func writeHTTP2Head(framer *http2.Framer, stream uint32, status string) {
	var block bytes.Buffer
	hpack.NewEncoder(&block).WriteField(hpack.HeaderField{Name: ":status", Value: status})
	framer.WriteHeaders(http2.HeadersFrameParam{StreamID: stream, BlockFragment: block.Bytes(), EndHeaders: true})
}

func writeHTTP2Response(framer *http2.Framer, stream uint32, body []byte) {
	writeHTTP2Head(framer, stream, "200")
	framer.WriteData(stream, true, body)
}

// bodyForms has the ways to send "hello".
var bodyForms = map[string]string{
	"with a length": "Content-Length: 5||hello",
	"in chunks":     "Transfer-Encoding: chunked||2|he|3|llo|0||",
}

func TestRequestThatHTTP2TurnsAwayIsSentAgain(t *testing.T) {
	for name, refuse := range refusals {
		for form, body := range bodyForms {
			t.Run(name+"/"+form, func(t *testing.T) {
				f := newFixture(t)
				url := f.refusingOrigin(refuse)
				f.exchange(crlf("GET %s HTTP/1.1||"), url)
				labtest.Equal(t, "response", f.exchange(crlf("POST %s HTTP/1.1|"+body), url).summary(), "200 hello")
			})
		}
	}
}

func TestRequestThatHTTP2MayHaveActedOnIsNotSentAgain(t *testing.T) {
	f := newFixture(t)
	url := f.refusingOrigin(resetStream(http2.ErrCodeInternal))
	f.exchange(crlf("GET %s HTTP/1.1||"), url)
	got := f.exchange(crlf("POST %s HTTP/1.1|Content-Length: 5||hello"), url)
	labtest.Equal(t, "status", got.StatusCode, http.StatusBadGateway)
}

func TestRequestThatHTTP3TurnsAwayIsSentAgain(t *testing.T) {
	for code, wantProtocol := range map[http3.ErrCode]string{
		http3.ErrCodeRequestRejected: "HTTP/3.0",
		http3.ErrCodeVersionFallback: "HTTP/1.1",
	} {
		t.Run(code.String(), func(t *testing.T) {
			f := newFixture(t)
			var refused atomic.Bool
			handler := func(w http.ResponseWriter, r *http.Request) {
				body, _ := io.ReadAll(r.Body)
				if refused.Swap(true) {
					fmt.Fprint(w, r.Proto, " ", string(body))
					return
				}
				w.(interface{ HTTPStream() *http3.Stream }).HTTPStream().CancelWrite(quic.StreamErrorCode(code))
			}
			origin := f.Origin(&lab.Origin{Protocols: allProtocols, Handler: http.HandlerFunc(handler)})
			f.Zone("a.test HTTPS 1 . alpn=h3 port=%d ipv4hint=127.0.0.1", origin.Port)

			got := f.exchange("%s", crlf("POST http://a.test/ HTTP/1.1|Content-Length: 5||hello"))
			labtest.Equal(t, "response", got.summary(), "200 "+wantProtocol+" hello")
		})
	}
}

// oneAtATimeOrigin starts a server that serves one connection after the other. It answers the first request on each with
// first, and every later one with later, after which it closes.
func (f *fixture) oneAtATimeOrigin(first, later string) (url string, requests *atomic.Int32) {
	var serving sync.Mutex
	requests = new(atomic.Int32)
	port := f.TCP(func(conn *net.TCPConn) {
		serving.Lock()
		defer serving.Unlock()
		reader := bufio.NewReader(conn)
		for _, reply := range []string{first, later} {
			req, err := http.ReadRequest(reader)
			if err != nil {
				return
			}
			io.Copy(io.Discard, req.Body)
			requests.Add(1)
			io.WriteString(conn, crlf(reply))
		}
	})
	return "http://" + loopback(port) + "/", requests
}

func TestRequestSurvivesAConnectionThatIsClosing(t *testing.T) {
	const (
		ok      = "HTTP/1.1 200 OK|Content-Length: 0||"
		timeout = "HTTP/1.1 408 Idle|Connection: close|Content-Length: 0||"
	)
	large := fmt.Sprintf("Content-Length: %d||%s", 1<<20, strings.Repeat("x", 1<<20))
	for name, test := range map[string]struct {
		method, rest string
		first, later string
		wantSends    int32
	}{
		"GET is repeated":                 {"GET", "|", ok, "", 2},
		"GET is repeated after a 408":     {"GET", "|", ok, timeout, 2},
		"small PUT is repeated":           {"PUT", "Content-Length: 4||body", ok, "", 2},
		"large PUT takes a new one":       {"PUT", large, ok, "", 1},
		"POST takes a new one":            {"POST", "Content-Length: 0||", ok, "", 1},
		"GET heeds an announced time-out": {"GET", "|", "HTTP/1.1 200 OK|Keep-Alive: timeout=0|Content-Length: 0||", "", 1},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			url, requests := f.oneAtATimeOrigin(test.first, test.later)
			client := f.dial(f.addr())
			client.exchange(crlf("GET %s HTTP/1.1||"), url)

			got := client.exchange(crlf("%s %s HTTP/1.1|"+test.rest), test.method, url)

			labtest.Equal(t, "status", got.StatusCode, http.StatusOK)
			labtest.Equal(t, "times sent", requests.Load()-1, test.wantSends)
		})
	}
}

func TestTimeoutAfterAnInterimResponseIsPassedOn(t *testing.T) {
	f := newFixture(t)
	url, requests := f.oneAtATimeOrigin("HTTP/1.1 200 OK|Content-Length: 0||", "HTTP/1.1 102 Busy||HTTP/1.1 408 Slow|Content-Length: 0||")
	client := f.dial(f.addr())
	client.exchange(crlf("GET %s HTTP/1.1||"), url)

	labtest.Equal(t, "interim status", client.exchange(crlf("GET %s HTTP/1.1||"), url).StatusCode, http.StatusProcessing)
	labtest.Equal(t, "status", client.readResponse().StatusCode, http.StatusRequestTimeout)
	labtest.Equal(t, "times sent", requests.Load()-1, 1)
}

func TestRequestThatCouldHarmAConnectionSharesNone(t *testing.T) {
	for name, rest := range map[string]string{
		"long field":            "X: " + strings.Repeat("x", 5000) + "||",
		"many fields":           strings.Repeat("X: x|", 200) + "|",
		"announced trailer":     "Trailer: X|Transfer-Encoding: chunked||0|X: 1||",
		"unannounced trailer":   "Transfer-Encoding: chunked||0|X: 1||",
		"large body":            "Content-Length: 1000000||",
		"body of unknown size":  "Transfer-Encoding: chunked||",
		"another client's gRPC": "Content-Type: application/grpc|Transfer-Encoding: chunked||",
	} {
		t.Run(name, func(t *testing.T) {
			forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
				arrived := make(chan struct{}, 1)
				s := f.serveSite(protocol, func(_ http.ResponseWriter, r *http.Request) {
					arrived <- struct{}{}
					<-r.Context().Done()
				})
				for i, rest := range []string{"|", rest, rest, "|"} {
					s.sendRequest("POST", "/", crlf(rest))
					labtest.Receive(t, fmt.Sprint("request ", i, " arrives"), arrived)
				}
				labtest.Equal(t, "connections: one for the usual requests, and one for each other", s.Connections(), 3)
			})
		})
	}
}

func TestInterceptedStreamsCountAgainstTheLimits(t *testing.T) {
	const limit = 3
	f := newFixture(t).withInterception()
	f.cfg.MaxConnections = limit
	s := f.serveSite("h2", func(w http.ResponseWriter, r *http.Request) {
		flushResponse(w)
		<-r.Context().Done()
	})
	client := f.interceptedClient("HTTP/2.0")
	for i := range limit + 1 {
		resp, err := client.RoundTrip(f.newRequest("GET", "https://"+s.authority, nil))
		labtest.Check(t, err)
		defer resp.Body.Close()
		labtest.Equal(t, fmt.Sprint("stream ", i, " is refused"), resp.StatusCode == http.StatusServiceUnavailable, i == limit)
	}
}
