package svcbhttp_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbhttp"
)

var errGaveUp = errors.New("the caller gave up")

func silentUDPPort(t testing.TB) int {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	labtest.Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn.LocalAddr().(*net.UDPAddr).Port
}

func TestCancellationBeforeAConnection(t *testing.T) {
	t.Parallel()
	silentPort := func(f *fixture) uint16 { return f.TCP(func(conn *net.TCPConn) { io.Copy(io.Discard, conn) }) }
	for stage, stall := range map[string]func(f *fixture, trace *httptrace.ClientTrace, cancel func()){
		"before": func(_ *fixture, _ *httptrace.ClientTrace, cancel func()) { cancel() },
		"DNS": func(f *fixture, trace *httptrace.ClientTrace, cancel func()) {
			f.DNS.SetHook(labtest.Drop())
			trace.DNSStart = func(httptrace.DNSStartInfo) { go cancel() }
		},
		"TCP": func(f *fixture, trace *httptrace.ClientTrace, cancel func()) {
			f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 port=%d", labtest.Blackhole(f.T).Port())
			trace.ConnectStart = func(_, _ string) { go cancel() }
		},
		"TLS": func(f *fixture, trace *httptrace.ClientTrace, cancel func()) {
			f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 port=%d", silentPort(f))
			trace.TLSHandshakeStart = func() { go cancel() }
		},
		"QUIC": func(f *fixture, trace *httptrace.ClientTrace, cancel func()) {
			f.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 alpn=h3 no-default-alpn port=%d", silentUDPPort(f.T))
			trace.TLSHandshakeStart = func() { go cancel() }
		},
	} {
		t.Run(stage, func(t *testing.T) {
			f := newFixture(t)
			f.url = "https://site.test"
			ctx, cancel := context.WithCancelCause(f.context())
			trace := new(httptrace.ClientTrace)
			stall(f, trace, func() { cancel(errGaveUp) })
			body := spyOn("hello")
			_, err := f.transport.RoundTrip(f.request("POST", body).WithContext(httptrace.WithClientTrace(ctx, trace)))
			labtest.Equal(t, "error", err, errGaveUp)
			labtest.Equal(t, "closes of the body", body.closes.Load(), 1)
			labtest.Equal(t, "reads of the body", body.reads.Load(), 0)
		})
	}
}

func TestCancellationWhileTheBodyIsAwaited(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		ctx, cancel := context.WithCancelCause(f.context())
		f.serve(protocol, func(_ http.ResponseWriter, r *http.Request) {
			cancel(errGaveUp)
			io.Copy(io.Discard, r.Body)
		})
		body, writer := io.Pipe()
		_, err := f.transport.RoundTrip(f.request("POST", body).WithContext(ctx))
		labtest.Equal(t, "error", err, errGaveUp)
		labtest.Eventually(t, "the body is closed", func() bool {
			_, err := writer.Write([]byte("x"))
			return err != nil
		})
	})
}

// stall serves a site that never ends its response, or with the query "head" never begins it. It tells of each request.
func (f *fixture) stall(protocol string) (arrived, left chan struct{}) {
	arrived, left = make(chan struct{}, 8), make(chan struct{}, 8)
	f.serve(protocol, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.RawQuery != "head" {
			w.(http.Flusher).Flush()
		}
		arrived <- struct{}{}
		<-r.Context().Done()
		left <- struct{}{}
	})
	return arrived, left
}

func TestCancellationWhileTheResponseIsAwaited(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		arrived, left := f.stall(protocol)
		for _, stage := range []string{"head", "content"} {
			ctx, cancel := context.WithCancel(f.context())
			req := f.request("GET", nil).WithContext(ctx)
			req.URL.RawQuery = stage
			go func() {
				<-arrived
				cancel()
			}()
			resp, err := f.transport.RoundTrip(req)
			if err == nil {
				_, err = io.ReadAll(resp.Body)
			}
			labtest.Equal(t, "error in "+stage, err, context.Canceled)
			labtest.Receive(t, "the origin sees the client leave", left)
		}
	})
}

func TestCancelChannel(t *testing.T) {
	f := newFixture(t)
	f.stall("h2")
	canceled := make(chan struct{})
	req := f.request("GET", nil)
	req.Cancel = canceled //nolint:staticcheck // Old callers still use it.
	resp, err := f.client.Do(req)
	labtest.Check(t, err)
	close(canceled)
	_, err = io.ReadAll(resp.Body)
	labtest.ErrorContains(t, err, "request canceled")
}

func TestClientTimeout(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.stall(protocol)
		f.client.Timeout = 100 * time.Millisecond
		for _, stage := range []string{"head", "content"} {
			resp, err := f.client.Get(f.url + "?" + stage)
			if err == nil {
				_, err = io.ReadAll(resp.Body)
			}
			if !os.IsTimeout(err) || !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("in %s: got %v, want a time-out", stage, err)
			}
		}
	})
}

func TestCloseIdleConnectionsSparesARequestInProgress(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		origin := f.serve(protocol, func(w http.ResponseWriter, _ *http.Request) {
			f.client.CloseIdleConnections()
			io.WriteString(w, "site")
		})
		f.expectGet(f.url, "site")
		f.expectGet(f.url, "site")
		labtest.Equal(t, "connections", origin.Connections(), 2)
	})
}

// openSockets returns zero where the system does not list them.
func openSockets() (n int) {
	fds, _ := os.ReadDir("/proc/self/fd")
	for _, fd := range fds {
		if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(target, "socket:") {
			n++
		}
	}
	return n
}

// The zero Transport looks up no IP address, so these tests send nothing to the system's DNS.
func TestCloseIdleConnectionsLeavesNothing(t *testing.T) {
	f := newSerialFixture(t)
	plain := f.Origin(&lab.Origin{Name: "plain", Plain: true})
	secure := f.Origin(&lab.Origin{Protocols: []string{"h2", "h3"}, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Alt-Svc", fmt.Sprintf(`h3="%s"`, r.Host))
		io.WriteString(w, r.Proto)
	})})
	f.transport.Resolver = nil
	useAll := func() {
		f.expectGet("http://"+plain.Addr.String(), "plain")
		f.url = "https://" + secure.Addr.String()
		f.do(f.request("POST", spyOn("hello")))
		f.expectGet(f.url, "HTTP/3.0")
	}

	warm := newSerialFixture(t) // so that the lab's HTTP/3 server has started its goroutines
	warm.transport.TLSClientConfig = f.transport.TLSClientConfig
	warm.Zone("site.test HTTPS 1 . ipv4hint=127.0.0.1 alpn=h3 no-default-alpn port=%d", secure.Port)
	sockets := openSockets()
	warm.expectGet("https://site.test", "HTTP/3.0")
	warm.client.CloseIdleConnections()

	goroutines := goleak.IgnoreCurrent()
	defer func() { labtest.Check(t, goleak.Find(goroutines)) }() // to name what was left
	for range 2 {
		useAll()
		f.client.CloseIdleConnections()
		labtest.Eventually(t, "no goroutine is left", func() bool { return goleak.Find(goroutines) == nil })
		labtest.Eventually(t, "no socket is left", func() bool { return openSockets() <= sockets })
	}
}

func TestDroppedZeroTransportStopsItsResolver(t *testing.T) {
	origin := labtest.New(t).Origin(&lab.Origin{Plain: true})
	goroutines := goleak.IgnoreCurrent()
	resp, err := (&http.Client{Transport: new(svcbhttp.Transport)}).Head("http://" + origin.Addr.String())
	labtest.Check(t, err)
	labtest.Equal(t, "status", resp.StatusCode, http.StatusOK)
	origin.Stop()
	labtest.Eventually(t, "no goroutine is left", func() bool {
		runtime.GC()
		return goleak.Find(goroutines) == nil
	})
}

func TestConcurrentUse(t *testing.T) {
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.serve(protocol, func(w http.ResponseWriter, r *http.Request) {
			content, _ := io.ReadAll(r.Body)
			w.Write(content)
		})
		var clients sync.WaitGroup
		for client := range 8 {
			clients.Go(func() {
				for i := range 10 {
					text := fmt.Sprint(client, i)
					resp, err := f.client.Do(f.request("POST", spyOn(text)))
					if err != nil {
						t.Error(err)
						return
					}
					echo, _ := io.ReadAll(resp.Body)
					labtest.Equal(t, "echo", string(echo), text)
					if i == client {
						f.client.CloseIdleConnections()
					}
				}
			})
		}
		clients.Wait()
	})
}
