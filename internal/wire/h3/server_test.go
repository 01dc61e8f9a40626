package h3

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"go.uber.org/goleak"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var testConfig = Config{MaxHead: 32 << 10}

// dialConfig is what a Conn expects of its QUIC connection.
var dialConfig = &quic.Config{
	MaxIncomingStreams: -1, MaxIncomingUniStreams: 16,
	InitialStreamReceiveWindow: 256 << 10, MaxStreamReceiveWindow: 6 << 20,
	InitialConnectionReceiveWindow: 1 << 30, MaxConnectionReceiveWindow: 1 << 30,
}

var serverTLS = sync.OnceValue(func() *tls.Config {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	return &tls.Config{Certificates: lender.TLS.Certificates, NextProtos: []string{"h3"}}
})

func socket(t testing.TB) net.PacketConn {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

// serve starts quic-go's server, and returns its address.
func serve(t testing.TB, handler http.HandlerFunc) net.Addr {
	conn := socket(t)
	server := &http3.Server{Handler: handler, TLSConfig: serverTLS()}
	go server.Serve(conn)
	t.Cleanup(func() { server.Close() })
	return conn.LocalAddr()
}

func dial(t testing.TB, address net.Addr) *Conn {
	conn, err := quic.Dial(t.Context(), socket(t), address, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h3"}}, dialConfig)
	if err != nil {
		t.Fatal(err)
	}
	c := NewConn(conn, testConfig)
	t.Cleanup(func() { c.Close() })
	return c
}

type testBody struct {
	io.Reader
	trailer message.Header
}

func (b testBody) Trailer() message.Header { return b.trailer }
func (b testBody) Ready() bool             { return false }

func get(target string) *message.Request {
	return &message.Request{Method: "GET", Host: "shop.test", Target: target, Length: message.Unknown}
}

func post(length int64, content io.Reader) *message.Request {
	return &message.Request{Method: "POST", Host: "shop.test", Target: "/", Length: length, Body: testBody{Reader: content}}
}

func header(pairs ...string) (h message.Header) {
	for i := 0; i < len(pairs); i += 2 {
		h.Add(pairs[i], pairs[i+1])
	}
	return h
}

func open(t testing.TB, c *Conn, req *message.Request) *Stream {
	t.Helper()
	if !c.Reserve(0) {
		t.Fatal("no room for a stream")
	}
	s, err := c.Open(t.Context(), req, 0)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

func send(s *Stream, req *message.Request) <-chan error {
	sent := make(chan error, 1)
	go func() { sent <- s.SendBody(req.Body) }()
	return sent
}

// receive reads to the end of the final response.
func receive(s *Stream) (resp *message.Response, content []byte, err error) {
	for resp == nil || resp.Status < 200 {
		resp, err = s.ReadResponse()
		if err != nil {
			return nil, nil, err
		}
	}
	if resp.Body != nil {
		content, err = io.ReadAll(resp.Body)
	}
	return resp, content, err
}

func wantContent(t *testing.T, s *Stream, want string) *message.Response {
	t.Helper()
	resp, content, err := receive(s)
	if err != nil || string(content) != want {
		t.Fatalf("got %.80q, %v; want %.80q", content, err, want)
	}
	return resp
}

func wantIdle(t *testing.T, c *Conn) {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.streams) != 0 || c.reservations != 0 || c.credit != 0 || c.unreserved != 0 || c.starved {
		t.Errorf("left: %d streams, %d reservations, credit %d, %d uploads", len(c.streams), c.reservations, c.credit, c.unreserved)
	}
}

func noise(seed byte, size int) []byte {
	content := make([]byte, size)
	rand.NewChaCha8([32]byte{seed}).Read(content)
	return content
}

func echo(w http.ResponseWriter, r *http.Request) {
	io.Copy(w, r.Body)
	w.Header().Set(http.TrailerPrefix+"Sum", r.Trailer.Get("Sum"))
}

func endless(w http.ResponseWriter, _ *http.Request) {
	for piece := make([]byte, 64<<10); ; {
		if _, err := w.Write(piece); err != nil {
			return
		}
	}
}

func TestEchoOnManyStreams(t *testing.T) {
	c := dial(t, serve(t, echo))
	var all sync.WaitGroup
	start := make(chan struct{})
	for i, size := range []int{1, 100, readAhead, readAhead + 1, 65536, 300 << 10, 3 << 20, 3 << 20} {
		content := noise(byte(i), size)
		req := post(int64(size), nil)
		req.Header = header("Trailer", "Sum")
		req.Body = testBody{bytes.NewReader(content), header("Sum", fmt.Sprint(i), "Host", "not in a trailer")}
		s := open(t, c, req)
		all.Go(func() {
			defer s.Close()
			<-start
			sent := send(s, req)
			resp, got, err := receive(s)
			if err != nil || !bytes.Equal(got, content) {
				t.Errorf("%d bytes came back as %d: %v", size, len(got), err)
				return
			}
			if sum := resp.Body.Trailer().Get("sum"); sum != fmt.Sprint(i) || resp.Version != "3" {
				t.Errorf("trailer %q, version %q", sum, resp.Version)
			}
			if err := <-sent; err != nil {
				t.Error(err)
			}
		})
	}
	close(start)
	all.Wait()
	wantIdle(t, c)
}

func TestPausedAndCancelledDownloadsStallNobody(t *testing.T) {
	c := dial(t, serve(t, endless))
	ctx, cancel := context.WithCancel(t.Context())
	var paused []message.Body
	for range 20 {
		c.Reserve(0)
		s, err := c.Open(ctx, get("/"), 0)
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		resp, err := s.ReadResponse()
		if err != nil {
			t.Fatal(err)
		}
		paused = append(paused, resp.Body)
	}
	resp, err := open(t, c, get("/")).ReadResponse()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := io.CopyN(io.Discard, resp.Body, 8<<20); err != nil {
		t.Fatal(err)
	}
	cancel()
	for _, body := range paused {
		if _, err := io.Copy(io.Discard, body); !errors.Is(err, context.Canceled) {
			t.Fatalf("a cancelled download ended with %v", err)
		}
	}
	if _, err := io.CopyN(io.Discard, resp.Body, 8<<20); err != nil {
		t.Fatal(err)
	}
}

func BenchmarkGet(b *testing.B) {
	c := dial(b, serve(b, func(w http.ResponseWriter, _ *http.Request) { io.WriteString(w, "hello") }))
	req := get("/")
	req.Header = header("User-Agent", "bench", "Accept", "*/*")
	b.ReportAllocs()
	for b.Loop() {
		c.Reserve(0)
		s, err := c.Open(b.Context(), req, 0)
		if err != nil {
			b.Fatal(err)
		}
		resp, err := s.ReadResponse()
		if err != nil {
			b.Fatal(err)
		}
		io.Copy(io.Discard, resp.Body)
		s.Close()
	}
}
