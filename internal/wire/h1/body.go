package h1

import (
	"cmp"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A body is content that ends after a length, with its last chunk, or when the connection closes.
type body struct {
	conn      *Conn
	chunks    *chunkReader
	remaining int64
	trailer   http.Header
	done      atomic.Bool // once set, the body never touches conn again
}

func (c *Conn) newBody(length int64, chunked bool) *body {
	b := &body{conn: c, remaining: length}
	if chunked {
		b.chunks = &chunkReader{in: c.Reader}
	}
	return b
}

func (b *body) Read(p []byte) (n int, err error) {
	switch {
	case b.done.Load():
		return 0, io.EOF
	case b.chunks != nil:
		n, err = b.chunks.Read(p)
		if err == io.EOF {
			err = b.readTrailer()
		}
	case b.remaining == message.Unknown:
		n, err = b.conn.Read(p)
	default:
		n, err = b.conn.Read(p[:min(int64(len(p)), b.remaining)])
		b.remaining -= int64(n)
		if b.remaining == 0 {
			err = io.EOF
		} else if err == io.EOF {
			err = io.ErrUnexpectedEOF
		}
	}
	b.done.Store(err == io.EOF)
	return n, err
}

func (b *body) readTrailer() (err error) {
	b.conn.limit()
	defer b.conn.unlimit()
	b.trailer, err = b.conn.readFields()
	if err != nil {
		return err
	}
	_, err = repairNames(b.trailer)
	return cmp.Or(err, io.EOF)
}

func (b *body) Trailer() http.Header { return b.trailer }
func (b *body) consumed() bool       { return b == nil || b.done.Load() }

func (b *body) Ready() bool {
	if b.done.Load() {
		return true
	}
	if b.chunks != nil {
		return b.chunks.ready()
	}
	return b.conn.Buffered() > 0
}
