package h1

import (
	"io"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A body is content that ends after a length, with its last chunk, or when the connection closes.
type body struct {
	conn      *Conn
	remaining int64 // unless it is chunked
	chunked   bool
	chunks    chunkReader
	trailer   message.Header
	done      atomic.Bool // once set, the body never touches conn again
}

func (b *body) Read(p []byte) (n int, err error) {
	switch {
	case b.done.Load():
		return 0, io.EOF
	case b.chunked:
		n, err = b.readChunks(p)
	case b.remaining == message.Unknown:
		n, err = b.conn.Read(p)
	default:
		n, err = b.readCounted(p)
	}
	if err == io.EOF {
		b.done.Store(true)
	}
	return n, err
}

func (b *body) readCounted(p []byte) (int, error) {
	n, err := b.conn.Read(p[:min(int64(len(p)), b.remaining)])
	b.remaining -= int64(n)
	if b.remaining == 0 {
		return n, io.EOF
	}
	return n, unexpected(err)
}

func (b *body) readChunks(p []byte) (int, error) {
	n, err := b.chunks.read(b.conn.Reader, p)
	if err != io.EOF {
		return n, err
	}
	if b.trailer, err = b.chunks.readTrailer(b.conn.Reader, b.conn.maxHead); err != nil {
		return 0, err
	}
	return 0, io.EOF
}

func (b *body) Trailer() message.Header { return b.trailer }

func (b *body) Ready() bool {
	switch {
	case b.done.Load():
		return true
	case b.chunked:
		return b.chunks.ready(b.conn.Reader)
	}
	return b.conn.Buffered() > 0
}
