package h2

import (
	"io"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"
)

func TestWindowFollowsThePace(t *testing.T) {
	const rtt, read = 100 * time.Millisecond, 32 << 10
	w, now := newWindow(), time.Now()
	for _, step := range []struct{ perRoundTrip, want int64 }{
		{read, minWindow}, {1 << 20, 3 << 20}, {64 << 20, maxWindow}, {1 << 20, 3 << 20}, {read, minWindow},
	} {
		for range 20 * step.perRoundTrip / read {
			now = now.Add(rtt * read / time.Duration(step.perRoundTrip))
			w.tune(read, now, rtt)
			if w.size > max(w.total, minWindow) {
				t.Fatalf("a window of %d after %d bytes", w.size, w.total)
			}
		}
		if w.size < step.want*9/10 || w.size > step.want*11/10 {
			t.Errorf("at %d bytes a round trip the window is %d, want %d", step.perRoundTrip, w.size, step.want)
		}
	}
}

func TestCatchingUpDoesNotGrowTheWindow(t *testing.T) {
	w, now := newWindow(), time.Now()
	for range 100 {
		now = now.Add(5 * time.Millisecond)
		w.tune(int(w.size), now, 200*time.Microsecond)
	}
	if w.size != minWindow {
		t.Errorf("on a short path the window grew to %d", w.size)
	}
}

func TestRefillsCorrectASlowFirstRoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rtt = 5 * time.Millisecond
		c, p, _ := pipeScript(t, testConfig)
		s := open(t, c, get("/"))
		p.ok(s)
		resp, _ := s.ReadResponse()
		c.mu.Lock()
		c.rtt = time.Second
		c.mu.Unlock()
		for range minWindow / frameSize {
			p.WriteData(s.id, false, make([]byte, frameSize))
		}
		io.CopyN(io.Discard, resp.Body, minWindow)
		time.Sleep(rtt)
		p.data(s, false, "more")
		p.sync()
		if c.rtt != rtt {
			t.Errorf("the round trip is taken for %v", c.rtt)
		}
	})
}

func TestPausedDownloadsStallNobody(t *testing.T) {
	c := dial(t, serve(t, endless))
	var paused []*Stream
	for range 50 {
		paused = append(paused, open(t, c, get("/")))
	}
	resp, err := open(t, c, get("/")).ReadResponse()
	if err != nil {
		t.Fatal(err)
	}
	if _, err := io.CopyN(io.Discard, resp.Body, 32<<20); err != nil {
		t.Fatal(err)
	}
	for _, s := range paused {
		if size := buffered(s); size > minWindow {
			t.Fatalf("a paused download holds %d bytes", size)
		}
	}
}

func TestWindowGrowsOnALongPath(t *testing.T) {
	s := open(t, dial(t, delayed(t, serve(t, endless), 50*time.Millisecond)), get("/"))
	resp, err := s.ReadResponse()
	if err != nil {
		t.Fatal(err)
	}
	for s.window.size < 4*minWindow { // which only Read changes
		if _, err := io.CopyN(io.Discard, resp.Body, minWindow); err != nil || s.window.total > 32<<20 {
			t.Fatalf("the window is %d after %d bytes: %v", s.window.size, s.window.total, err)
		}
	}
}

func buffered(s *Stream) int {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	return s.content.size
}

func TestOverrunFailsOnlyItsStream(t *testing.T) {
	c, p := script(t)
	s := open(t, c, get("/"))
	p.ok(s)
	for range minWindow/frameSize + 1 {
		p.data(s, false, strings.Repeat("x", frameSize))
	}
	await[*http2.RSTStreamFrame](p)
	_, content, err := receive(s)
	wantError(t, err, "window")
	if len(content) != minWindow || !c.Usable() {
		t.Errorf("got %d bytes, usable: %t", len(content), c.Usable())
	}
}

func TestCreditIsReturnedWithoutAReader(t *testing.T) {
	c, p := script(t)
	s := open(t, c, get("/"))
	p.ok(s)
	for range minWindow / 256 {
		p.WriteDataPadded(s.id, false, nil, make([]byte, 255))
	}
	if update := await[*http2.WindowUpdateFrame](p); update.StreamID != s.id {
		t.Errorf("for padding, got %v", update)
	}
	s.Close()
	p.sync()
	frame := make([]byte, frameSize)
	for range connWindow / 4 / frameSize {
		p.WriteData(s.id, false, frame)
	}
	if update := await[*http2.WindowUpdateFrame](p); update.StreamID != 0 || update.Increment < connWindow/4 {
		t.Errorf("for a closed stream's data, got %v", update)
	}
}

// delayed returns the address of a link to address that takes one connection, and delays each direction.
func delayed(t testing.TB, address string, delay time.Duration) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		client, err := listener.Accept()
		if err != nil {
			return
		}
		server, err := net.Dial("tcp", address)
		if err != nil {
			client.Close()
			return
		}
		go carry(client, server, delay)
		carry(server, client, delay)
	}()
	return listener.Addr().String()
}

func carry(from, to net.Conn, delay time.Duration) {
	type parcel struct {
		data []byte
		due  time.Time
	}
	parcels := make(chan parcel, 1<<14)
	defer close(parcels)
	go func() {
		defer to.Close()
		for p := range parcels {
			time.Sleep(time.Until(p.due))
			to.Write(p.data)
		}
	}()
	for buf := make([]byte, 256<<10); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		parcels <- parcel{append([]byte(nil), buf[:n]...), time.Now().Add(delay)}
	}
}

// BenchmarkDownload reads 1 MiB in each iteration, at full speed or at a pace, and reports what is held after a pause.
func BenchmarkDownload(b *testing.B) {
	for _, test := range []struct {
		name       string
		rtt, pause time.Duration
	}{
		{"loopback", 0, 0},
		{"20ms", 20 * time.Millisecond, 0},
		{"100ms", 100 * time.Millisecond, 0},
		{"100ms-paced", 100 * time.Millisecond, 30 * time.Millisecond},
	} {
		b.Run(test.name, func(b *testing.B) {
			address := serve(b, endless)
			if test.rtt > 0 {
				address = delayed(b, address, test.rtt/2)
			}
			s := open(b, dial(b, address), get("/"))
			resp, err := s.ReadResponse()
			if err != nil {
				b.Fatal(err)
			}
			b.SetBytes(1 << 20)
			for buf := make([]byte, 32<<10); b.Loop(); {
				for range 32 {
					if _, err := io.ReadFull(resp.Body, buf); err != nil {
						b.Fatal(err)
					}
					time.Sleep(test.pause)
				}
			}
			time.Sleep(2*test.rtt + 300*time.Millisecond)
			b.ReportMetric(float64(buffered(s))/1024, "KiB-paused")
			s.c.mu.Lock()
			defer s.c.mu.Unlock()
			b.ReportMetric(s.c.rtt.Seconds()*1000, "ms-rtt")
		})
	}
}
