package svcbhttp

import (
	"compress/gzip"
	"context"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
)

const (
	// uploadPatience is how long a request's body may outlast its response. Usually its last write is only about to
	// return, and waiting for that saves the connection.
	uploadPatience = 100 * time.Millisecond
	// maxDrain is how much of what has already arrived Close reads, to save the connection.
	maxDrain = 64 << 10
)

// finish ends an exchange whose response is complete.
func (x *exchange) finish(in *upstream.Response) {
	if uploading := in.Uploading(); uploading != nil && in.AwaitsBody {
		select {
		case <-uploading:
		case <-time.After(uploadPatience):
		case <-x.ctx.Done():
		}
	}
	in.Close() // first, since the end of the context resets a connection that is still held
	x.end(nil)
}

// A download is a response's body. It gives the connection back at its end, at Close, or when the context ends. Any
// goroutine may close it.
type download struct {
	x      *exchange
	resp   *http.Response // for its trailer
	closed atomic.Bool

	mu           sync.Mutex // held through a Read
	in           *upstream.Response
	err          error // once set, in has been closed
	stopWatching func() bool
}

func newDownload(x *exchange, in *upstream.Response, resp *http.Response) *download {
	d := &download{x: x, in: in, resp: resp}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stopWatching = context.AfterFunc(x.ctx, d.abandon)
	return d
}

func (d *download) Read(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	if d.err == nil && d.x.ctx.Err() != nil {
		d.stop(context.Cause(d.x.ctx))
	}
	if d.err != nil || len(p) == 0 {
		return 0, d.err
	}

	n, err := d.in.Body.Read(p)
	switch {
	case err == io.EOF:
		d.copyTrailer()
		d.stop(io.EOF)
	case err != nil && d.x.ctx.Err() != nil:
		d.stop(context.Cause(d.x.ctx))
	case err != nil:
		d.stop(err)
	}
	return n, d.err
}

func (d *download) copyTrailer() {
	trailer := d.in.Body.Trailer()
	switch {
	case len(trailer) == 0:
	case d.resp.Trailer == nil:
		d.resp.Trailer = trailer.ToHTTP()
	default:
		maps.Copy(d.resp.Trailer, trailer.ToHTTP())
	}
}

// stop ends the exchange, unless it has ended. The mutex is held.
func (d *download) stop(cause error) {
	if d.err != nil {
		return
	}
	d.err = cause
	d.stopWatching()
	if cause == io.EOF {
		d.x.finish(d.in)
		return
	}
	d.in.Close()
	d.x.end(cause)
}

// abandon follows the end of the context, which has interrupted any Read.
func (d *download) abandon() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stop(context.Cause(d.x.ctx))
}

func (d *download) Close() error {
	d.closed.Store(true)
	if !d.mu.TryLock() {
		d.x.cancel(http.ErrBodyReadAfterClose) // to interrupt the Read
		d.mu.Lock()
	}
	defer d.mu.Unlock()
	if d.err == nil && d.drain() {
		d.stop(io.EOF)
	}
	d.stop(http.ErrBodyReadAfterClose)
	return nil
}

// drain reports whether the body ends within what has arrived, as it does after a decoder has read one JSON value.
func (d *download) drain() bool {
	buf := make([]byte, 4<<10)
	for drained := 0; drained < maxDrain && d.in.Body.Ready(); {
		n, err := d.in.Body.Read(buf)
		if err != nil {
			return err == io.EOF
		}
		drained += n
	}
	return false
}

// A gzipBody decodes a download. It reads nothing before its first Read, so RoundTrip does not wait for content.
type gzipBody struct {
	compressed *download
	decoder    *gzip.Reader
	err        error // of reading gzip's header
}

func (b *gzipBody) Read(p []byte) (int, error) {
	if b.compressed.closed.Load() {
		return 0, http.ErrBodyReadAfterClose
	}
	if b.decoder == nil && b.err == nil {
		b.decoder, b.err = gzip.NewReader(b.compressed)
	}
	if b.err != nil {
		return 0, b.err
	}
	return b.decoder.Read(p)
}

func (b *gzipBody) Close() error { return b.compressed.Close() }
