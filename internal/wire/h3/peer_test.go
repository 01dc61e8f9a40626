package h3

import (
	"bufio"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A peer is an origin that a test plays frame by frame.
type peer struct {
	*quic.Conn
	t      *testing.T
	socket *mutableSocket
}

// A mutableSocket drops what is sent while it is muted.
type mutableSocket struct {
	net.PacketConn
	muted atomic.Bool
}

func (s *mutableSocket) WriteTo(p []byte, to net.Addr) (int, error) {
	if s.muted.Load() {
		return len(p), nil
	}
	return s.PacketConn.WriteTo(p, to)
}

func script(t *testing.T, cfg *quic.Config) (*Conn, *peer) {
	p := &peer{t: t, socket: &mutableSocket{PacketConn: socket(t)}}
	listener, err := quic.Listen(p.socket, serverTLS(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	c := dial(t, listener.Addr())
	p.Conn, err = listener.Accept(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { p.CloseWithError(0, "") })
	return c, p
}

// exchange opens a stream, and returns both its ends.
func (p *peer) exchange(c *Conn, req *message.Request) (*Stream, *quic.Stream) {
	p.t.Helper()
	s := open(p.t, c, req)
	far, err := p.AcceptStream(p.t.Context())
	if err != nil {
		p.t.Fatal(err)
	}
	return s, far
}

func (p *peer) unidirectional(content string) *quic.SendStream {
	stream, err := p.OpenUniStream()
	if err != nil {
		p.t.Fatal(err)
	}
	io.WriteString(stream, content)
	return stream
}

func finish(far *quic.Stream, content string) {
	io.WriteString(far, content)
	far.Close()
}

func frame(kind uint64, payload string) string {
	return string(appendFrameHeader(nil, kind, len(payload))) + payload
}

func fields(pairs ...string) string {
	var block strings.Builder
	encoder := qpack.NewEncoder(&block)
	for _, f := range header(pairs...) {
		encoder.WriteField(qpack.HeaderField{Name: f.Name, Value: f.Value})
	}
	return frame(frameHeaders, block.String())
}

func ok(pairs ...string) string  { return fields(append([]string{":status", "200"}, pairs...)...) }
func data(content string) string { return frame(frameData, content) }

func goAway(id quic.StreamID) string {
	return frame(frameGoAway, string(quicvarint.Append(nil, uint64(id))))
}

var controlStart = "\x00" + frame(frameSettings, "")

func readFields(t *testing.T, r *bufio.Reader) (h message.Header) {
	_, length, err := readFrameHeader(r)
	if err != nil {
		t.Fatal(err)
	}
	block := make([]byte, length)
	io.ReadFull(r, block)
	for decode := qpack.NewDecoder().Decode(block); ; {
		f, err := decode()
		if err != nil {
			return h
		}
		h.Add(f.Name, f.Value)
	}
}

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
