package h3

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func TestGoAway(t *testing.T) {
	c, p := script(t, nil)
	finished, far := p.exchange(c, get("/"))
	lost, _ := p.exchange(c, get("/"))
	refused, last := p.exchange(c, get("/"))
	c.Reserve(0)
	p.unidirectional("\x21an extension")
	p.unidirectional("\x02")
	p.unidirectional(controlStart + frame(0x21, "grease") + goAway(1<<62-4) + goAway(last.StreamID()))
	wantFailure(t, refused, "GOAWAY", message.ErrNotProcessed)
	_, err := c.Open(t.Context(), get("/"), 0)
	wantError(t, err, "GOAWAY", message.ErrNotProcessed)
	if c.Usable() || c.Reserve(0) {
		t.Error("the connection still takes streams")
	}
	finish(far, ok()+data("done"))
	wantContent(t, finished, "done")
	p.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeExcessiveLoad), "why")
	wantFailure(t, lost, `H3_EXCESSIVE_LOAD "why"`)
}

func TestViolationsEndTheConnection(t *testing.T) {
	for cause, sent := range map[string]string{
		"push":             "\x01",
		"malformed GOAWAY": controlStart + frame(frameGoAway, ""),
		"no request":       controlStart + goAway(1),
		"control stream":   controlStart + data("x"),
	} {
		c, p := script(t, nil)
		s, _ := p.exchange(c, get("/"))
		p.unidirectional(sent)
		wantFailure(t, s, cause)
	}
}

func TestStreamLimit(t *testing.T) {
	c, p := script(t, &quic.Config{MaxIncomingStreams: 2})
	for range 5 {
		if !c.Reserve(0) {
			t.Fatal("a reservation that was given back is lost")
		}
		c.Unreserve(0)
	}
	first, far := p.exchange(c, get("/"))
	p.exchange(c, get("/"))
	if c.Reserve(0) || !c.Usable() || far.StreamID() != 0 {
		t.Fatal("want room for exactly two streams, from the first on")
	}
	io.ReadAll(far)
	finish(far, ok())
	wantContent(t, first, "")
	for !c.Reserve(0) {
		runtime.Gosched()
	}

	c, _ = script(t, &quic.Config{MaxIncomingStreams: -1})
	if !c.Reserve(0) {
		t.Fatal("the first reservation failed")
	}
	_, err := c.Open(t.Context(), get("/"), 0)
	wantError(t, err, "no HTTP/3 stream", message.ErrNotProcessed)
	wantIdle(t, c)
}

func TestCredit(t *testing.T) {
	c, p := script(t, nil)
	if !c.Reserve(sharedCredit-1) || c.Reserve(2) || !c.Reserve(1) {
		t.Fatal("want exactly the shared credit")
	}
	c.Unreserve(sharedCredit - 1)
	c.Unreserve(1)
	upload, _ := p.exchange(c, post(message.Unknown, strings.NewReader("")))
	if c.Reserve(1) {
		t.Error("credit is promised beside an upload that may take it all")
	}
	upload.Close()
	wantIdle(t, c)
}

func TestHeadWaitsForNoOtherStream(t *testing.T) {
	c, p := script(t, &quic.Config{InitialConnectionReceiveWindow: 4000, MaxConnectionReceiveWindow: 4000})
	large := get("/" + strings.Repeat("~", 8000))
	other, far := p.exchange(c, get("/"))
	c.Reserve(0)
	_, err := c.Open(t.Context(), large, 0)
	wantError(t, err, "window", message.ErrNotProcessed)
	if c.Reserve(0) {
		t.Error("a connection without credit has room")
	}
	other.Close()
	go func() {
		for stream := far; stream != nil; stream, _ = p.AcceptStream(t.Context()) {
			io.Copy(io.Discard, stream)
			finish(stream, ok()+data("alone"))
		}
	}()
	wantContent(t, open(t, c, large), "alone")
}

func TestSilenceFailsOnlyTheNewStream(t *testing.T) {
	c, p := script(t, nil)
	old, far := p.exchange(c, get("/"))
	old.GiveUpOnSilence()
	io.WriteString(far, ok())
	resp, err := old.ReadResponse()
	if err != nil {
		t.Fatal(err)
	}
	p.socket.muted.Store(true)
	for failed := false; !failed; { // again if a packet was still on its way
		s := open(t, c, get("/"))
		s.GiveUpOnSilence()
		backstop := time.AfterFunc(2*maxSilence, s.Close)
		_, err = s.ReadResponse()
		failed = backstop.Stop()
	}
	wantError(t, err, "no packet")
	if c.Usable() {
		t.Error("the silent connection is usable")
	}
	p.socket.muted.Store(false)
	finish(far, data("late"))
	if content, err := io.ReadAll(resp.Body); string(content) != "late" || err != nil {
		t.Errorf("the older stream got %q, %v", content, err)
	}
}

func FuzzControl(f *testing.F) {
	f.Add(frame(frameSettings, "\x06\x01") + frame(0x21, "x") + goAway(400))
	f.Fuzz(func(t *testing.T, input string) {
		err := readControlFrames(bufio.NewReaderSize(strings.NewReader(input), 16), func(id quic.StreamID) {
			if id < 0 || id%4 != 0 {
				t.Errorf("GOAWAY for stream %d", id)
			}
		})
		if err == nil {
			t.Error("the stream ended without an error")
		}
	})
}

// delayed returns the address of a link to server for one client, which delays each direction.
func delayed(t testing.TB, server net.Addr, delay time.Duration) net.Addr {
	type parcel struct {
		data []byte
		to   net.Addr
		due  time.Time
	}
	link, parcels := socket(t), make(chan parcel, 1<<15)
	link.(*net.UDPConn).SetReadBuffer(8 << 20)
	var client net.Addr
	go func() {
		defer close(parcels)
		for buf := make([]byte, 2000); ; {
			n, from, err := link.ReadFrom(buf)
			if err != nil {
				return
			}
			to := server
			if from.(*net.UDPAddr).Port == server.(*net.UDPAddr).Port {
				to = client
			} else {
				client = from
			}
			parcels <- parcel{bytes.Clone(buf[:n]), to, time.Now().Add(delay)}
		}
	}()
	go func() {
		for p := range parcels {
			time.Sleep(time.Until(p.due))
			link.WriteTo(p.data, p.to)
		}
	}()
	return link.LocalAddr()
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
			c := dial(b, address)
			resp, err := open(b, c, get("/")).ReadResponse()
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
			time.Sleep(10*test.rtt + time.Second)
			// One Read returns all that quic-go holds.
			s := (*Stream)(resp.Body.(*responseBody))
			held, _ := s.quic.Read(make([]byte, 32<<20))
			b.ReportMetric(float64(held)/1024, "KiB-paused")
		})
	}
}
