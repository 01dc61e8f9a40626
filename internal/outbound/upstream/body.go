package upstream

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A watchedBody is a request's body as one send sees it.
type watchedBody struct {
	message.Body
	state atomic.Int32
	err   atomic.Pointer[error]
}

const (
	bodyUntouched = iota
	bodyTouched
	bodyWithdrawn
)

var errWithdrawn = errors.New("the request went to another connection")

func (b *watchedBody) Read(p []byte) (int, error) {
	b.state.CompareAndSwap(bodyUntouched, bodyTouched)
	if b.state.Load() == bodyWithdrawn {
		return 0, errWithdrawn
	}
	n, err := b.Body.Read(p)
	if err != nil && err != io.EOF {
		b.err.Store(&err)
	}
	return n, err
}

func (b *watchedBody) Ready() bool { return b.state.Load() == bodyTouched && b.Body.Ready() }

// withdraw takes the body away from the send that had it, and reports whether none of it was spent.
func (b *watchedBody) withdraw() bool {
	return b == nil || b.state.CompareAndSwap(bodyUntouched, bodyWithdrawn)
}

// An upload is a request's body as net/http takes it. It is read through a pipe, because a stream that has failed waits
// for its Read to return, and only Close may make it.
type upload struct {
	io.ReadCloser
	start   func() // at the first Read, since an untouched body can still go to another connection
	body    message.Body
	trailer http.Header // filled in when the body ends
}

func newUpload(body message.Body, trailer http.Header) *upload {
	r, w := io.Pipe()
	pump := func() {
		defer fault.Contain(func(err error) { w.CloseWithError(err) })
		w.CloseWithError(message.Copy(w, func() error { return nil }, body))
	}
	return &upload{ReadCloser: r, start: sync.OnceFunc(func() { go pump() }), body: body, trailer: trailer}
}

func (u *upload) Read(p []byte) (int, error) {
	u.start()
	n, err := u.ReadCloser.Read(p)
	if err == io.EOF {
		for name, values := range u.body.Trailer() {
			if message.AllowedInTrailer(name) {
				u.trailer[name] = values
			}
		}
	}
	return n, err
}
