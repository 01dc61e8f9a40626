package upstream

import (
	"errors"
	"io"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	// smallBody is the most that is sure to be kept for a second try, and that may share a connection with other clients.
	smallBody = 64 << 10
	// maxReplay is how much of the start of a larger body is kept. An origin that turns a stream away gives it no more
	// credit than its first window, which is 1 MiB at most in the usual servers.
	maxReplay = 1<<20 + smallBody
	// replayBudget is what all requests may keep together. Past it they take new connections, which need no second try.
	replayBudget = 32 << 20
)

var errWithdrawn = errors.New("the request no longer uses this connection")

// A replayBody keeps what has been read of a request's body until the response comes, so that the request can be sent
// again. Each try reads it through a replayReader of its own.
//
// The reader of a try that has failed may still be waiting for the client. What it then gets is kept for the next.
type replayBody struct {
	source  message.Body
	reading sync.Mutex // held while source is used

	mu      sync.Mutex
	current *replayReader
	kept    []byte
	keeping bool
	lost    bool  // kept no longer starts at the first byte
	err     error // that source ended with
	budget  *semaphore.Weighted
	claimed int64
}

func newReplayBody(source message.Body, length int64, budget *semaphore.Weighted) *replayBody {
	b := &replayBody{source: source, budget: budget, keeping: true}
	switch {
	case length == message.Unknown:
		b.readAhead()
	case length <= smallBody && b.claim(length):
		b.readAhead()
	}
	return b
}

// readAhead takes what has arrived of a body. That shows many of unknown length to be small. And a client whose body has been
// read keeps its connection, however early the origin answers.
func (b *replayBody) readAhead() {
	const step = 4 << 10
	for b.err == nil && b.source.Ready() && len(b.kept) < smallBody && b.claim(int64(len(b.kept)+step)) {
		b.kept = slices.Grow(b.kept, step)
		var n int
		n, b.err = b.source.Read(b.kept[len(b.kept):][:step])
		b.kept = b.kept[:len(b.kept)+n]
	}
}

// claim makes sure that the budget has room for size bytes in all.
func (b *replayBody) claim(size int64) bool {
	if size <= b.claimed {
		return true
	}
	if size > maxReplay || !b.budget.TryAcquire(size-b.claimed) {
		return false
	}
	b.claimed = size
	return true
}

// wholeSize returns the size of a body that is sure to be kept whole. length is what the request declares.
func (b *replayBody) wholeSize(length int64) (size int64, ok bool) {
	switch {
	case b == nil:
		return 0, true
	case b.err == io.EOF:
		return int64(len(b.kept)), true
	}
	return length, length != message.Unknown && length <= b.claimed
}

// endedWithTrailer is for a body that no reader has yet.
func (b *replayBody) endedWithTrailer() bool { return b.err == io.EOF && len(b.source.Trailer()) > 0 }

// rewind takes the body away from its reader, if another can start again at the first byte.
func (b *replayBody) rewind() bool {
	if b == nil {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	failed := b.err != nil && b.err != io.EOF
	if b.lost || failed {
		return false
	}
	b.current = nil
	return true
}

// stopKeeping says that there will be no other try.
func (b *replayBody) stopKeeping() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stopKeepingLocked()
}

func (b *replayBody) stopKeepingLocked() {
	b.keeping = false
	b.budget.Release(b.claimed)
	b.claimed = 0
	if b.current != nil && b.current.offset == len(b.kept) {
		b.forget()
	}
}

// forget drops what the current reader has passed.
func (b *replayBody) forget() {
	b.lost = b.lost || len(b.kept) > 0
	b.kept = nil
	b.current.offset = 0
}

// begun reports whether any of the body has arrived.
func (b *replayBody) begun() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.lost || len(b.kept) > 0
}

// failure returns the error of the client's side, if there was one.
func (b *replayBody) failure() error {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == io.EOF {
		return nil
	}
	return b.err
}

// A replayReader is a body as one try sees it.
type replayReader struct {
	body   *replayBody
	offset int // in kept
}

func (b *replayBody) newReader() *replayReader {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.current = &replayReader{body: b}
	return b.current
}

// withdraw makes every later Read fail.
func (r *replayReader) withdraw() {
	r.body.mu.Lock()
	defer r.body.mu.Unlock()
	if r.body.current == r {
		r.body.current = nil
	}
}

func (r *replayReader) Read(p []byte) (int, error) {
	if n, err := r.readKept(p); n > 0 || err != nil {
		return n, err
	}
	r.body.reading.Lock()
	defer r.body.reading.Unlock()
	if n, err := r.readKept(p); n > 0 || err != nil { // an earlier reader has returned meanwhile
		return n, err
	}
	n, err := r.body.source.Read(p)
	return r.keep(p[:n], err)
}

// readKept returns nothing if the source has to be read.
func (r *replayReader) readKept(p []byte) (int, error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.current != r {
		return 0, errWithdrawn
	}
	n := copy(p, b.kept[r.offset:])
	r.offset += n
	if r.offset < len(b.kept) {
		return n, nil
	}
	return n, b.err
}

// keep notes what a read of the source returned.
func (r *replayReader) keep(data []byte, err error) (int, error) {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	b.err = err
	switch {
	case b.current != r:
		b.kept = append(b.kept, data...)
		return 0, errWithdrawn
	case b.keeping && b.claim(int64(len(b.kept)+len(data))):
		b.kept = append(b.kept, data...)
		r.offset = len(b.kept)
	default:
		b.stopKeepingLocked()
		b.lost = true
	}
	return len(data), err
}

func (r *replayReader) Trailer() message.Header { return r.body.source.Trailer() }

func (r *replayReader) Ready() bool {
	b := r.body
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.current != r || r.offset < len(b.kept) || b.err != nil {
		return true
	}
	if !b.reading.TryLock() {
		return false
	}
	defer b.reading.Unlock()
	return b.source.Ready()
}
