package h2

import (
	"bytes"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A peer is an origin that a test plays frame by frame.
type peer struct {
	*http2.Framer
	t       *testing.T
	conn    net.Conn
	block   bytes.Buffer
	encoder *hpack.Encoder
}

func socketPair(t *testing.T) (client, server net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	client, err = net.Dial("tcp", listener.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	server, err = listener.Accept()
	if err != nil {
		t.Fatal(err)
	}
	return client, server
}

// script returns a connection and its origin, once their settings have been exchanged.
func script(t *testing.T, settings ...http2.Setting) (*Conn, *peer) {
	client, server := socketPair(t)
	return adopt(t, client), newPeer(t, server, settings...)
}

func newPeer(t *testing.T, conn net.Conn, settings ...http2.Setting) *peer {
	t.Cleanup(func() { conn.Close() })
	conn.SetDeadline(time.Now().Add(5 * time.Minute))
	p := &peer{Framer: http2.NewFramer(conn, conn), t: t, conn: conn}
	p.AllowIllegalWrites = true
	p.ReadMetaHeaders = hpack.NewDecoder(tableSize, nil)
	p.encoder = hpack.NewEncoder(&p.block)
	io.ReadFull(conn, make([]byte, len(http2.ClientPreface)))
	p.WriteSettings(settings...)
	p.WriteSettingsAck()
	p.sync()
	return p
}

func (p *peer) next() http2.Frame {
	p.t.Helper()
	frame, err := p.ReadFrame()
	if err != nil {
		p.t.Fatal(err)
	}
	return frame
}

// await skips to the next frame of a type.
func await[F http2.Frame](p *peer) F {
	p.t.Helper()
	for {
		if frame, ok := p.next().(F); ok {
			return frame
		}
	}
}

// A tally is what the client has sent.
type tally struct{ heads, resets, data int }

// sync returns once the client has acted on all frames so far.
func (p *peer) sync() (seen tally) {
	p.t.Helper()
	p.WritePing(false, [8]byte{})
	for {
		switch f := p.next().(type) {
		case *http2.MetaHeadersFrame:
			seen.heads++
		case *http2.RSTStreamFrame:
			seen.resets++
		case *http2.DataFrame:
			seen.data += len(f.Data())
		case *http2.PingFrame:
			if f.IsAck() {
				return seen
			}
		}
	}
}

// takeData reads that much content.
func (p *peer) takeData(size int) {
	p.t.Helper()
	for size > 0 {
		size -= len(await[*http2.DataFrame](p).Data())
	}
	if size < 0 {
		p.t.Fatalf("%d bytes too many", -size)
	}
}

func (p *peer) fields(s *Stream, end bool, pairs ...string) {
	for _, f := range header(pairs...) {
		p.encoder.WriteField(hpack.HeaderField{Name: f.Name, Value: f.Value})
	}
	first := p.block.Next(frameSize)
	p.WriteHeaders(http2.HeadersFrameParam{StreamID: s.id, BlockFragment: first, EndStream: end, EndHeaders: p.block.Len() == 0})
	for p.block.Len() > 0 {
		next := p.block.Next(frameSize)
		p.WriteContinuation(s.id, p.block.Len() == 0, next)
	}
}

func (p *peer) ok(s *Stream, pairs ...string) {
	p.fields(s, false, append([]string{":status", "200"}, pairs...)...)
}

func (p *peer) data(s *Stream, end bool, content string) { p.WriteData(s.id, end, []byte(content)) }

// wantError checks that err is of exactly these of the kinds that a pool tells apart, and names its cause.
func wantError(t *testing.T, err error, cause string, kinds ...error) {
	t.Helper()
	if err == nil || errors.Is(err, io.EOF) || !strings.Contains(err.Error(), cause) {
		t.Fatalf("got error %v, want one about %q", err, cause)
	}
	for _, kind := range []error{message.ErrNotProcessed, message.ErrHTTP1Required, message.ErrMalformed} {
		if want := errors.Is(errors.Join(kinds...), kind); errors.Is(err, kind) != want {
			t.Errorf("%q is %q: want %t", err, kind, want)
		}
	}
}

func wantFailure(t *testing.T, s *Stream, cause string, kinds ...error) {
	t.Helper()
	_, _, err := receive(s)
	wantError(t, err, cause, kinds...)
}
