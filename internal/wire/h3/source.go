package h3

import (
	"io"
	"sync"
	"sync/atomic"

	"github.com/quic-go/quic-go"
)

const unknownSize = -1

// A source is the bytes of a response. When a connection closes, quic-go drops what has not been read, even of streams that
// have arrived whole; an origin that closes after its last response would cut it off for a slow reader. So once the
// origin has ended a stream, a goroutine moves the rest here. The receive window bounds it.
type source struct {
	stream    *quic.Stream
	finalSize atomic.Int64
	abandoned atomic.Bool
	offset    int64 // how much Read has returned
	ended     bool  // Read has returned an error

	mu   sync.Mutex // held while stream is read
	rest []byte
	err  error // what follows rest
}

func (s *source) start(stream *quic.Stream) {
	s.stream = stream
	s.finalSize.Store(unknownSize)
	stream.SetReceiveFinalSizeCallback(func(size int64) {
		s.finalSize.Store(size)
		go s.saveRest()
	})
}

func (s *source) saveRest() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.err != nil {
		return
	}
	s.rest, s.err = io.ReadAll(s.stream)
	if s.err == nil {
		s.err = io.EOF
	}
}

func (s *source) Read(p []byte) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.abandoned.Load():
		s.rest, s.err = nil, errStreamClosed
	case s.err == nil:
		n, s.err = s.stream.Read(p)
	default:
		n = copy(p, s.rest)
		s.rest = s.rest[n:]
	}
	s.offset += int64(n)
	if len(s.rest) > 0 {
		return n, nil
	}
	s.ended = s.err != nil
	return n, s.err
}

// drained reports whether the stream has no more bytes, so that Read would return its end at once.
func (s *source) drained() bool { return s.ended || s.offset == s.finalSize.Load() }
