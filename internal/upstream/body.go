package upstream

import (
	"errors"
	"io"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/message"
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
	if b.state.CompareAndSwap(bodyUntouched, bodyTouched); b.state.Load() == bodyWithdrawn {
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
