package h2

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var testConfig = Config{MaxHead: 32 << 10}

// serve starts net/http's server, and returns its address.
func serve(t testing.TB, handler http.HandlerFunc) string {
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2 = true
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return server.Listener.Addr().String()
}

func dial(t testing.TB, address string) *Conn {
	conn, err := tls.Dial("tcp", address, &tls.Config{InsecureSkipVerify: true, NextProtos: []string{"h2"}})
	if err != nil {
		t.Fatal(err)
	}
	return adopt(t, conn)
}

func adopt(t testing.TB, conn net.Conn) *Conn {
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
	return openReserved(t, c, req, 0)
}

func openReserved(t testing.TB, c *Conn, req *message.Request, length int64) *Stream {
	t.Helper()
	if !c.Reserve(length) {
		t.Fatal("no room for a stream")
	}
	s, err := c.Open(t.Context(), req, length)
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
	for i, size := range []int{1, 100, frameSize, frameSize + 1, defaultWindow + 1, minWindow + 1, 3 << 20, 3 << 20} {
		content := noise(byte(i), size)
		req := post(int64(size), nil)
		req.Header = header("Trailer", "Sum")
		req.Body = testBody{bytes.NewReader(content), header("Sum", fmt.Sprint(i), "Host", "not in a trailer")}
		s := open(t, c, req)
		sent := send(s, req)
		all.Go(func() {
			resp, got, err := receive(s)
			if err != nil || !bytes.Equal(got, content) {
				t.Errorf("%d bytes came back as %d: %v", size, len(got), err)
				return
			}
			if sum := resp.Body.Trailer().Get("sum"); sum != fmt.Sprint(i) || resp.Version != "2" {
				t.Errorf("trailer %q, version %q", sum, resp.Version)
			}
			if err := <-sent; err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	wantIdle(t, c)
}

func wantIdle(t *testing.T, c *Conn) {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.streams) != 0 || c.reservations != 0 || c.reservedCredit != 0 {
		t.Errorf("%d streams, %d reservations and %d bytes of credit are left", len(c.streams), c.reservations, c.reservedCredit)
	}
}

func TestCancellationsCutNoOtherStream(t *testing.T) {
	c := dial(t, serve(t, echo))
	from, to := io.Pipe()
	long := post(message.Unknown, from)
	survivor := open(t, c, long)
	send(survivor, long)
	random := rand.New(rand.NewPCG(1, 2))
	for i := 0; c.Reserve(0); i++ {
		ctx, cancel := context.WithCancel(t.Context())
		req := post(message.Unknown, bytes.NewReader(make([]byte, 4<<20)))
		req.Header = header("X-Number", fmt.Sprint(i), "X-Filler", fmt.Sprintf("%x", noise(byte(i), random.IntN(20000))))
		s, err := c.Open(ctx, req, 0)
		if err != nil {
			t.Fatal(err)
		}
		sent := send(s, req)
		if i%2 == 0 {
			s.ReadResponse()
		}
		cancel()
		if err := <-sent; !message.IsWriteError(err) {
			t.Fatalf("a cancelled upload returned %v", err)
		}
		s.Close()
	}
	if c.Usable() {
		t.Error("the connection is still usable after so many resets")
	}
	io.WriteString(to, "still here")
	to.Close()
	wantContent(t, survivor, "still here")
	wantIdle(t, c)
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
