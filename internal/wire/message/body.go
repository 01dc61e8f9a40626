package message

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
)

// A Body is a message's content. Read returns io.EOF only if the content was complete.
type Body interface {
	io.Reader
	// Trailer returns the trailer fields, once Read has returned io.EOF.
	Trailer() Header
	// Ready reports whether the next Read is known not to wait. If it might, what was read so far should be sent on.
	Ready() bool
}

type textBody struct{ *strings.Reader }

func (textBody) Trailer() Header { return nil }
func (textBody) Ready() bool     { return true }

// Stream returns the Body for a net/http body, whose trailer is filled in by the time it ends. It holds the content
// to its length, since an HTTP/1 reader would take any excess for the next message.
func Stream(r io.Reader, length int64, trailer *http.Header) Body {
	return &MeteredBody{Body: &stream{r, trailer}, Meter: Meter{Length: length}}
}

type stream struct {
	io.Reader
	trailer *http.Header
}

func (s *stream) Trailer() Header { return FromHTTP(*s.trailer) }
func (s *stream) Ready() bool     { return false }

// A WriteError is an error on the side that a body is written to, as opposed to one of the body itself.
type WriteError struct{ error }

func (e WriteError) Unwrap() error { return e.error }

// AsWriteError marks an error, if there is one, as a WriteError.
func AsWriteError(err error) error {
	if err == nil {
		return nil
	}
	return WriteError{err}
}

// IsWriteError reports whether err is or wraps a WriteError.
func IsWriteError(err error) bool {
	_, is := errors.AsType[WriteError](err)
	return is
}

// A Sink is where Copy writes. It may hold bytes back until Flush.
type Sink interface {
	io.Writer
	Flush() error
}

const copyBufferSize = 32 << 10

var copyBuffers = sync.Pool{New: func() any { return new([copyBufferSize]byte) }}

// Copy streams body to sink, and flushes whenever it might have to wait. It does not flush at the end.
func Copy(sink Sink, body Body) error {
	buf := copyBuffers.Get().(*[copyBufferSize]byte)
	defer copyBuffers.Put(buf)
	for {
		if !body.Ready() {
			if err := sink.Flush(); err != nil {
				return WriteError{err}
			}
		}
		n, err := body.Read(buf[:])
		if n > 0 {
			if _, err := sink.Write(buf[:n]); err != nil {
				return WriteError{err}
			}
		}
		if err == io.EOF {
			return nil
		}
		if err != nil {
			_ = sink.Flush() // what did arrive is still the reader's
			return err
		}
	}
}
