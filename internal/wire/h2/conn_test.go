package h2

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func TestGoAway(t *testing.T) {
	for code, kinds := range map[http2.ErrCode][]error{
		http2.ErrCodeNo:              nil,
		http2.ErrCodeEnhanceYourCalm: nil,
		http2.ErrCodeHTTP11Required:  {message.ErrHTTP1Required},
	} {
		c, p := script(t)
		finished, cut, lost, refused := open(t, c, get("/")), open(t, c, get("/")), open(t, c, get("/")), open(t, c, get("/"))
		c.Reserve(0)
		p.WriteGoAway(lastStreamID, http2.ErrCodeNo, nil)
		p.WriteGoAway(lost.id, code, []byte("why"))
		wantFailure(t, refused, code.String(), append(kinds, message.ErrNotProcessed)...)
		_, err := c.Open(t.Context(), get("/"), 0)
		wantError(t, err, "why", append(kinds, message.ErrNotProcessed)...)
		if c.Usable() || c.Reserve(0) || c.Ping(t.Context()) == nil {
			t.Error("the connection still takes streams")
		}
		p.ok(finished)
		p.data(finished, true, "done")
		p.ok(cut)
		p.sync()
		p.conn.Close()
		wantFailure(t, lost, code.String(), kinds...)
		wantFailure(t, cut, code.String())
		wantContent(t, finished, "done")
	}
}

func TestStreamLimit(t *testing.T) {
	c, p := script(t, http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: 2})
	s := open(t, c, get("/"))
	if !c.Reserve(0) || c.Reserve(0) || !c.Usable() {
		t.Fatal("want room for exactly two streams")
	}
	p.WriteSettings(http2.Setting{ID: http2.SettingMaxConcurrentStreams, Val: 1})
	p.sync()
	_, err := c.Open(t.Context(), get("/"), 0)
	wantError(t, err, "allows 1", message.ErrNotProcessed)
	p.fields(s, true, ":status", "200")
	wantContent(t, s, "")

	c.mu.Lock()
	c.nextID = lastStreamID
	c.mu.Unlock()
	open(t, c, get("/"))
	if id := await[*http2.MetaHeadersFrame](p).StreamID; id != lastStreamID || c.Usable() {
		t.Errorf("after stream %d, usable: %t", id, c.Usable())
	}
}

func TestFirstReservationSucceeds(t *testing.T) {
	c, _ := script(t)
	c.Close()
	if !c.Reserve(0) || c.Reserve(0) {
		t.Fatal("want exactly one reservation")
	}
	_, err := c.Open(t.Context(), get("/"), 0)
	wantError(t, err, "closed", message.ErrNotProcessed)
}

func TestReservedCreditIsKept(t *testing.T) {
	c, p := script(t)
	if !c.Reserve(40000) || c.Reserve(30000) {
		t.Fatal("want credit for the first body only")
	}
	greedy := post(message.Unknown, bytes.NewReader(make([]byte, 1<<20)))
	send(open(t, c, greedy), greedy)
	p.takeData(defaultWindow - 40000)
	if more := p.sync().data; more != 0 || c.Reserve(1) {
		t.Fatalf("the upload took %d reserved bytes, or there is credit to spare", more)
	}
	small := post(30000, bytes.NewReader(make([]byte, 30000)))
	s, err := c.Open(t.Context(), small, 40000)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	if err := s.SendBody(small.Body); err != nil {
		t.Fatal(err)
	}
	p.takeData(40000) // the rest of the reservation goes to the upload
}

func TestLoneBodyNeedsNoCreditInAdvance(t *testing.T) {
	c, _ := script(t)
	if !c.Reserve(defaultWindow+1) || c.Reserve(1) || !c.Reserve(0) {
		t.Error("want room for the lone body, and beside it only for requests without one")
	}
}

// A breakableConn fails its writes on demand.
type breakableConn struct {
	net.Conn
	broken atomic.Bool
}

func (c *breakableConn) Write(p []byte) (int, error) {
	if c.broken.Load() {
		return 0, errors.New("broken pipe")
	}
	return c.Conn.Write(p)
}

// pipeScript is script in a synctest bubble, on a connection without buffers.
func pipeScript(t *testing.T, cfg Config) (*Conn, *peer, *breakableConn) {
	client, server := net.Pipe()
	conn := &breakableConn{Conn: client}
	c := NewConn(conn, cfg)
	t.Cleanup(func() { c.Close() })
	return c, newPeer(t, server), conn
}

func TestWriteErrorHidesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p, conn := pipeScript(t, testConfig)
		answered, lost := open(t, c, get("/")), open(t, c, get("/"))
		p.sync()
		conn.broken.Store(true)
		refused := open(t, c, get("/"))
		synctest.Wait()
		if c.Usable() {
			t.Error("usable after a write error")
		}
		p.ok(answered)
		p.data(answered, true, "here")
		p.WriteGoAway(lost.id, http2.ErrCodeNo, nil)
		wantFailure(t, lost, "broken pipe")
		wantFailure(t, refused, "GOAWAY", message.ErrNotProcessed)
		wantContent(t, answered, "here")
	})
}

func TestOriginThatDoesNotRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p, _ := pipeScript(t, testConfig)
		answered := open(t, c, get("/"))
		p.sync()
		inFlight := open(t, c, get("/"))
		synctest.Wait()
		large := get("/" + strings.Repeat("~", maxBacklog))
		queued := open(t, c, large)
		if c.Reserve(0) {
			t.Error("the backlog has no bound")
		}
		p.WritePing(false, [8]byte{})
		p.fields(answered, true, ":status", "200")
		wantContent(t, answered, "")
		for range maxReplies + 1 {
			p.WritePing(false, [8]byte{})
		}
		wantFailure(t, inFlight, "does not read")
		wantFailure(t, queued, "does not read", message.ErrNotProcessed)
		await[*http2.MetaHeadersFrame](p)
		if frame, err := p.ReadFrame(); err == nil {
			t.Errorf("%v left after all", frame)
		}
	})
}

func TestKeepAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, p, _ := pipeScript(t, Config{MaxHead: 1000, KeepAlive: true})
		time.Sleep(time.Minute)
		s := open(t, c, get("/"))
		s.GiveUpOnSilence()
		if frame, ok := p.next().(*http2.MetaHeadersFrame); !ok {
			t.Fatalf("an idle connection sent %v", frame)
		}
		patient := open(t, c, get("/"))
		for range 5 {
			p.WritePing(true, await[*http2.PingFrame](p).Data)
		}
		await[*http2.PingFrame](p)
		asked := time.Now()
		wantFailure(t, s, "ping")
		if waited := time.Since(asked); waited != keepAlivePeriod {
			t.Errorf("gave up after %v", waited)
		}
		await[*http2.RSTStreamFrame](p)
		if c.Usable() {
			t.Error("a silent connection takes more streams")
		}
		time.Sleep(time.Minute)
		p.ok(patient)
		p.data(patient, true, "late")
		wantContent(t, patient, "late")
	})
	synctest.Test(t, func(t *testing.T) {
		c, p, _ := pipeScript(t, testConfig)
		open(t, c, get("/"))
		p.sync()
		if frame, err := p.ReadFrame(); err == nil || !c.Usable() {
			t.Errorf("without KeepAlive, got %v, usable: %t", frame, c.Usable())
		}
	})
}

func TestPing(t *testing.T) {
	c, p := script(t)
	result := make(chan error)
	ping := func(ctx context.Context) [8]byte {
		go func() { result <- c.Ping(ctx) }()
		return await[*http2.PingFrame](p).Data
	}
	ctx, cancel := context.WithCancel(t.Context())
	ping(ctx)
	cancel()
	wantError(t, <-result, "canceled")
	p.WritePing(true, ping(t.Context()))
	if err := <-result; err != nil {
		t.Error(err)
	}
	ping(t.Context())
	p.WriteGoAway(0, http2.ErrCodeNo, nil)
	wantError(t, <-result, "GOAWAY")
}

func TestViolationsEndTheConnection(t *testing.T) {
	for cause, play := range map[string]func(*peer){
		"HTTP/1.1":   func(p *peer) { io.WriteString(p.conn, "HTTP/1.1 400 Bad Request\r\n\r\n") },
		"push":       func(p *peer) { p.WritePushPromise(http2.PushPromiseParam{StreamID: 1, PromiseID: 2, EndHeaders: true}) },
		"overflowed": func(p *peer) { p.WriteWindowUpdate(0, largestWindow) },
		"COMPRESS":   func(p *peer) { p.WriteRawFrame(http2.FrameHeaders, http2.FlagHeadersEndHeaders, 1, []byte{0xff, 0x7f}) },
		"without end": func(p *peer) {
			p.WriteRawFrame(http2.FrameHeaders, 0, 1, nil)
			p.conn.Write(bytes.Repeat([]byte{0, 0, 0, byte(http2.FrameContinuation), 0, 0, 0, 0, 1}, 200000))
		},
	} {
		c, p := script(t)
		s := open(t, c, get("/"))
		p.sync()
		play(p)
		wantFailure(t, s, cause)
		if c.Usable() {
			t.Errorf("usable after %q", cause)
		}
	}
}

// FuzzOrigin feeds a connection that has two streams whatever an origin might send.
func FuzzOrigin(f *testing.F) {
	var seed bytes.Buffer
	framer := http2.NewFramer(&seed, nil)
	framer.WriteSettings(http2.Setting{ID: http2.SettingInitialWindowSize, Val: 3})
	framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte("\x88\x5c\x012\x40\x01a\x01b")})
	framer.WriteContinuation(1, true, []byte("\xbe"))
	framer.WriteData(1, false, []byte("hi"))
	framer.WriteHeaders(http2.HeadersFrameParam{StreamID: 1, BlockFragment: []byte("\xbe"), EndHeaders: true, EndStream: true})
	f.Add(bytes.Clone(seed.Bytes()))
	framer.WriteWindowUpdate(3, 9)
	framer.WritePing(false, [8]byte{})
	framer.WriteGoAway(3, http2.ErrCodeNo, nil)
	framer.WriteRSTStream(3, http2.ErrCodeCancel)
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, input []byte) {
		client, server := net.Pipe()
		c := adopt(t, client)
		upload := post(5, strings.NewReader("hello"))
		streams := []*Stream{open(t, c, get("/")), openReserved(t, c, upload, 5)}
		sent := send(streams[1], upload)
		go io.Copy(io.Discard, server)
		server.Write(input)
		server.Close()
		for _, s := range streams {
			if resp, content, err := receive(s); resp != nil {
				checkResponse(t, resp, content, err)
			}
			s.Close()
		}
		<-sent
		c.Close()
		wantIdle(t, c)
	})
}

func checkResponse(t *testing.T, resp *message.Response, content []byte, err error) {
	fields := resp.Header
	if resp.Body != nil {
		fields = append(fields, resp.Body.Trailer()...)
		size := int64(len(content))
		if resp.Length != message.Unknown && (size > resp.Length || size < resp.Length && err == nil) {
			t.Errorf("%d bytes for a length of %d: %v", size, resp.Length, err)
		}
	}
	if resp.Status > 999 || errors.Is(err, message.ErrNotProcessed) || errors.Is(err, message.ErrHTTP1Required) {
		t.Errorf("status %d, and then %v", resp.Status, err)
	}
	for _, f := range fields {
		if f.Name == "" || strings.ContainsAny(f.Name, ": \r\n\x00") || strings.ContainsAny(f.Value, "\r\n\x00") {
			t.Errorf("field %q", f)
		}
	}
}
