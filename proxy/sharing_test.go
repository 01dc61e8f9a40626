package proxy

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// Requests and tunnels that share a connection must not notice each other.

func TestUnaskedBytesNeverReachTheNextClient(t *testing.T) {
	f := newFixture(t)
	origin := f.scripted("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nokHTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\npoison")
	f.expect("http://"+origin+"/", "200 ok")
	f.expect("http://"+origin+"/", "200 ok")
}

func TestUnaskedBytesInATLSRecordNeverReachTheNextClient(t *testing.T) {
	f := newFixture(t)
	cert, err := f.CA.Issue("a.test")
	labtest.Check(t, err)
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.TCP(func(raw *net.TCPConn) {
		conn := tls.Server(raw, &tls.Config{Certificates: []tls.Certificate{*cert}, DynamicRecordSizingDisabled: true})
		for in := bufio.NewReader(conn); ; {
			if _, err := http.ReadRequest(in); err != nil {
				return
			}
			// So long that it is read past the proxy's buffer, and to its last byte only.
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: 10000\r\n\r\n%-10000sHTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\npoison", "ok")
		}
	}))
	w := f.dial(f.addr())
	for range 2 {
		labtest.Equal(t, "answer", strings.TrimSpace(w.say("GET http://a.test/ HTTP/1.1\r\nHost: a\r\n\r\n").answer().text), "ok")
	}
}

func TestLoggedInConnectionServesOneClient(t *testing.T) {
	f := newFixture(t)
	var closed atomic.Int32
	origin := at("127.0.0.1", f.TCP(func(conn *net.TCPConn) { // answers with all the credentials that the connection has had
		defer closed.Add(1)
		for in, seen := bufio.NewReader(conn), ""; ; {
			req, err := http.ReadRequest(in)
			if err != nil {
				return
			}
			seen += req.Header.Get("Authorization") + ";"
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(seen), seen)
		}
	}))
	alice, bob := f.dial(f.addr()), f.dial(f.addr())
	for _, step := range []struct {
		client            *wire
		credentials, want string
	}{
		{alice, "NTLM 1", "NTLM 1;"}, {bob, "negotiate 2", "negotiate 2;"}, {alice, "NTLM 3", "NTLM 1;NTLM 3;"}, {bob, "", ";"},
	} {
		got := step.client.say("GET http://%s/ HTTP/1.1\r\nHost: a\r\nAuthorization: %s\r\n\r\n", origin, step.credentials).answer()
		labtest.Equal(t, step.credentials, got.text, step.want)
	}
	alice.Close()
	labtest.Eventually(t, "hers is closed with her", func() bool { return closed.Load() == 1 })
}

// flood writes until that fails. awaitStall returns when its reader has stopped taking any.
type flood struct{ writes atomic.Int64 }

func (f *flood) into(w io.Writer) {
	for block := make([]byte, 32<<10); ; f.writes.Add(1) {
		if _, err := w.Write(block); err != nil {
			return
		}
	}
}

func (f *flood) awaitStall() {
	for seen := int64(-1); seen != f.writes.Load(); time.Sleep(200 * time.Millisecond) {
		seen = f.writes.Load()
	}
}

func TestPausedDownloadsStallNoOtherClient(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			var downloads flood
			s := newFixture(t).site(protocol, &lab.Origin{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				if r.URL.Path == "/endless" {
					downloads.into(w)
				}
			})})
			for range 4 {
				s.ask("GET", "/endless", "\r\n").head()
				downloads.awaitStall()
			}
			s.expect(s.url("/"), "200")
			labtest.Equal(t, "connections", s.Connections(), 1)
		})
	}
}

func TestStalledTunnelStallsNoSibling(t *testing.T) {
	t.Parallel()
	for name, connect := range map[string]func(*fixture) http.RoundTripper{
		"h2": func(f *fixture) http.RoundTripper { return f.http2Client() },
		"h3": func(f *fixture) http.RoundTripper { return f.http3Client() },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withTLS()
			client := connect(f)
			open := func(port uint16) *wire {
				req := f.connectRequest(at("127.0.0.1", port))
				body, upload := io.Pipe()
				req.Body = body
				context.AfterFunc(req.Context(), func() { body.Close() })
				resp, err := client.RoundTrip(req)
				labtest.Check(t, err)
				return f.wrap(clientStream{resp.Body, upload, func() { body.Close() }})
			}
			var uploads flood
			for range 3 {
				go uploads.into(open(f.TCP(func(*net.TCPConn) { <-t.Context().Done() })))
				uploads.awaitStall()
			}
			text := strings.Repeat("x", 8000)
			sibling := open(f.echo())
			go io.WriteString(sibling, text)
			sibling.hear(text)
		})
	}
}
