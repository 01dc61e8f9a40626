package svcbhttp_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/coder/websocket"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestExpectHoldsTheBodyBackFromAnOriginThatRefuses(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.serve(protocol, func(w http.ResponseWriter, _ *http.Request) { http.Error(w, "no", http.StatusForbidden) })
		labtest.Eventually(t, "the body is not read", func() bool { // on a busy machine the second's wait can run out
			body := spyOn("hello")
			resp, content := f.do(f.request("PUT", body, "Expect", "100-continue"))
			labtest.Equal(t, "response", resp.Status+" "+content, "403 Forbidden no")
			body.awaitClose(t)
			return body.reads.Load() == 0
		})
	})
}

func TestExpectSendsTheBodyAfterContinue(t *testing.T) {
	f := newFixture(t)
	f.serve("h2", func(w http.ResponseWriter, r *http.Request) { io.Copy(w, r.Body) })
	var waited, continued atomic.Bool
	req := f.request("PUT", spyOn("hello"), "Expect", "100-continue")
	_, content := f.do(req.WithContext(httptrace.WithClientTrace(req.Context(), &httptrace.ClientTrace{
		Wait100Continue: func() { waited.Store(true) },
		Got100Continue:  func() { continued.Store(true) },
	})))
	labtest.Equal(t, "echo", content, "hello")
	labtest.Equal(t, "waited and continued", waited.Load() && continued.Load(), true)
}

func TestExpectSendsTheBodyToAnOriginThatSaysNothing(t *testing.T) {
	f := newFixture(t)
	f.serveRaw(func(conn *net.TCPConn, r *http.Request) {
		content, _ := io.ReadAll(r.Body)
		fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\n\r\n%s", content)
	})
	_, content := f.do(f.request("PUT", spyOn("hello"), "Expect", "100-continue"))
	labtest.Equal(t, "echo", content, "hello")
}

func TestBodiesStreamBothWaysAtOnce(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.serve(protocol, func(w http.ResponseWriter, r *http.Request) {
			control := http.NewResponseController(w)
			control.EnableFullDuplex()
			control.Flush()
			for lines := bufio.NewScanner(r.Body); lines.Scan(); control.Flush() {
				fmt.Fprintln(w, lines.Text())
			}
		})
		body, writer := io.Pipe()
		resp, err := f.client.Do(f.request("POST", body))
		labtest.Check(t, err)
		defer resp.Body.Close()
		replies := bufio.NewReader(resp.Body)
		for _, line := range []string{"one\n", "two\n"} {
			io.WriteString(writer, line)
			reply, _ := replies.ReadString('\n')
			labtest.Equal(t, "reply", reply, line)
		}
		writer.Close()
		_, err = replies.ReadByte()
		labtest.Equal(t, "the end", err, io.EOF)
	})
}

func TestEarlyAnswerFreesTheWriterOfTheBody(t *testing.T) {
	f := newFixture(t)
	answered := make(chan struct{})
	f.serveRaw(func(conn *net.TCPConn, _ *http.Request) {
		io.WriteString(conn, "HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno")
		<-answered
	})
	body, writer := io.Pipe()
	resp, err := f.client.Do(f.request("POST", body))
	close(answered)
	labtest.Check(t, err)
	defer resp.Body.Close()
	labtest.Equal(t, "status", resp.StatusCode, http.StatusRequestEntityTooLarge)
	for err == nil { // while the response is still unread
		_, err = writer.Write(make([]byte, 4<<10))
	}
	labtest.Equal(t, "the writer's error", err, io.ErrClosedPipe)
	labtest.Check(t, resp.Request.Context().Err())
}

func TestLateTrailerValueStaysOneField(t *testing.T) {
	f := newFixture(t)
	f.serve(cleartext, describeRequest)
	trailer := http.Header{"Sum": nil}
	req := f.request("POST", readerFunc(func([]byte) (int, error) {
		trailer.Set("Sum", "1\r\nOther: 2")
		return 0, io.EOF
	}))
	req.Trailer = trailer
	_, seen := f.do(req)
	labtest.Contains(t, seen, "trailer=map[Sum:[1  Other: 2]]")
}

// The origin takes the second request, and hangs up without an answer.
func TestRequestOnALostConnectionIsRepeatedOnlyIfThatIsSafe(t *testing.T) {
	t.Parallel()
	const tooLargeToKeep = 2 << 20
	for name, tt := range map[string]struct {
		size              int
		keyed, hasGetBody bool
		repeated          bool
	}{
		"POST":                  {size: 5, hasGetBody: true},
		"with a key":            {size: 5, keyed: true, hasGetBody: true, repeated: true},
		"large with GetBody":    {size: tooLargeToKeep, keyed: true, hasGetBody: true, repeated: true},
		"large without GetBody": {size: tooLargeToKeep, keyed: true},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			var requests atomic.Int32
			origin := f.serve(cleartext, func(w http.ResponseWriter, r *http.Request) {
				size, _ := io.Copy(io.Discard, r.Body)
				if requests.Add(1) == 2 {
					panic(http.ErrAbortHandler)
				}
				fmt.Fprint(w, size)
			})
			check := func() {
				requests.Store(0)
				f.do(f.request("GET", nil))
				req := f.request("POST", bytes.NewReader(make([]byte, tt.size)))
				if tt.keyed {
					req.Header.Set("Idempotency-Key", "1")
				}
				if !tt.hasGetBody {
					req.GetBody = nil
				}
				if !tt.repeated {
					_, err := f.client.Do(req)
					labtest.Equal(t, "it fails, and was sent once", err != nil && requests.Load() == 2, true)
					return
				}
				_, size := f.do(req)
				labtest.Equal(t, "bytes of the second try", size, fmt.Sprint(tt.size))
			}
			check()
			f.useNetHTTP(origin.Port)
			check()
		})
	}
}

func TestSwitchingProtocolsGivesAWritableBody(t *testing.T) {
	f := newFixture(t)
	port := f.serveRaw(func(conn *net.TCPConn, _ *http.Request) {
		io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\nearly ")
		io.Copy(conn, conn)
	})
	check := func() {
		ctx, cancel := context.WithCancel(f.context())
		resp, err := f.client.Do(f.request("GET", nil, "Connection", "Upgrade", "Upgrade", "echo").WithContext(ctx))
		cancel() // the connection is the caller's now
		labtest.Check(t, err)
		defer resp.Body.Close()
		io.WriteString(resp.Body.(io.Writer), "late")
		labtest.Check(t, resp.Body.(interface{ CloseWrite() error }).CloseWrite())
		content, err := io.ReadAll(resp.Body)
		labtest.Check(t, err)
		labtest.Equal(t, "content", resp.Header.Get("Upgrade")+": "+string(content), "echo: early late")
	}
	check()
	f.useNetHTTP(port)
	check()
}

func TestWebSocketIsUpgradedAndTakesHTTP1(t *testing.T) {
	f := newFixture(t)
	greet := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if conn, err := websocket.Accept(w, r, nil); err == nil {
			defer conn.CloseNow()
			conn.Write(r.Context(), websocket.MessageText, fmt.Append(nil, "TLS ", r.TLS != nil))
		}
	})
	o := f.Origin(&lab.Origin{Handler: greet, Protocols: []string{"h3", "h2", "http/1.1"}})
	f.Zone("site.test A 127.0.0.1\nsite.test HTTPS 1 . alpn=h3,h2 port=%d", o.Port)
	conn, _, err := websocket.Dial(f.context(), "ws://site.test/", &websocket.DialOptions{HTTPClient: f.client})
	labtest.Check(t, err)
	defer conn.CloseNow()
	_, greeting, err := conn.Read(f.context())
	labtest.Check(t, err)
	labtest.Equal(t, "greeting", string(greeting), "TLS true")
}

func TestClosingTheResponseInterruptsARead(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		left := make(chan struct{})
		f.serve(protocol, func(w http.ResponseWriter, r *http.Request) {
			io.WriteString(w, "x")
			w.(http.Flusher).Flush()
			<-r.Context().Done()
			close(left)
		})
		resp, err := f.client.Do(f.request("GET", nil))
		labtest.Check(t, err)
		reads := make(chan error)
		go func() {
			for range 2 {
				_, err := resp.Body.Read(make([]byte, 1))
				reads <- err
			}
		}()
		labtest.Check(t, labtest.Receive(t, "the first byte", reads))
		labtest.Check(t, resp.Body.Close())
		labtest.Equal(t, "read after Close", errors.Is(labtest.Receive(t, "the read ends", reads), http.ErrBodyReadAfterClose), true)
		labtest.Receive(t, "the origin sees the client leave", left)
		labtest.Check(t, resp.Body.Close())
	})
}

func TestClosingAResponseThatHasArrivedKeepsTheConnection(t *testing.T) {
	f := newFixture(t)
	origin := f.serve("http/1.1", nil)
	for range 3 {
		resp, err := f.client.Do(f.request("GET", nil))
		labtest.Check(t, err)
		resp.Body.Close()
	}
	labtest.Equal(t, "connections", origin.Connections(), 1)
}

func TestDisableCompression(t *testing.T) {
	f := newFixture(t)
	f.transport.DisableCompression = true
	f.serve("h2", describeRequest)
	_, seen := f.do(f.request("GET", nil))
	labtest.Equal(t, "gzip is asked for", strings.Contains(seen, "Accept-Encoding"), false)
}
