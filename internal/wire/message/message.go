// Package message is an HTTP request and response as a proxy needs them: the same on every HTTP version, with the
// target kept as it was sent, and the framing kept apart from the fields.
package message

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
)

// Unknown is the Length of a message that declares none.
const Unknown = -1

// A Request is an HTTP request. Its Header holds no Host, Content-Length or Transfer-Encoding.
type Request struct {
	Method  string
	Target  string
	Host    string
	Version string // as in Via: "1.0", "1.1", "2" or "3"
	Header  http.Header
	Length  int64
	Body    Body // nil if there is none
}

// A Response is an HTTP response. Its Header holds no Content-Length or Transfer-Encoding.
type Response struct {
	Status  int
	Reason  string
	Version string
	Header  http.Header
	Length  int64 // which an answer to HEAD has without a Body
	Body    Body
}

// A Body is a message's content. Read returns io.EOF only if the content was complete.
type Body interface {
	io.Reader
	// Trailer returns the trailer fields, once Read has returned io.EOF.
	Trailer() http.Header
	// Ready reports whether the next Read is known not to wait. If it might, what was read so far should be sent on.
	Ready() bool
}

// Local returns a response made by the proxy, which no cache may keep.
func Local(status int, contentType, content string) *Response {
	return &Response{
		Status: status,
		Header: http.Header{
			"Cache-Control":          {"no-store"},
			"Content-Type":           {contentType},
			"X-Content-Type-Options": {"nosniff"},
		},
		Length: int64(len(content)),
		Body:   textBody{strings.NewReader(content)},
	}
}

// Text returns a Local response of one line.
func Text(status int, line string) *Response {
	return Local(status, "text/plain; charset=utf-8", line+"\n")
}

type textBody struct{ *strings.Reader }

func (textBody) Trailer() http.Header { return nil }
func (textBody) Ready() bool          { return true }

// Stream returns the Body for a net/http body, whose trailer is filled in by the time it ends. It holds the content
// to its length, since an HTTP/1 reader would take any excess for the next message.
func Stream(r io.Reader, length int64, trailer *http.Header) Body {
	return &stream{r: r, length: length, trailer: trailer}
}

type stream struct {
	r            io.Reader
	length, read int64
	trailer      *http.Header
}

func (s *stream) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	s.read += int64(n)
	switch {
	case s.length == Unknown:
	case s.read > s.length:
		return 0, errors.New("more content than Content-Length declared")
	case s.read < s.length && err == io.EOF:
		return n, io.ErrUnexpectedEOF
	}
	return n, err
}

func (s *stream) Trailer() http.Header { return *s.trailer }
func (s *stream) Ready() bool          { return false }

// DeclareTrailer puts back the Trailer field that net/http turns into the keys of a map.
func DeclareTrailer(header, trailer http.Header) {
	for name := range trailer {
		header.Add("Trailer", name)
	}
}

// HasBody reports whether a response with this status to this method has content (RFC 9112 §6.3).
func HasBody(method string, status int) bool {
	emptyByStatus := status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified
	return method != http.MethodHead && !emptyByStatus
}

var buffers = sync.Pool{New: func() any { return new([32 << 10]byte) }}

// A WriteError is an error of Copy on the side that it writes to.
type WriteError struct{ error }

func (e WriteError) Unwrap() error { return e.error }

// Copy streams body to w, and flushes whenever it might have to wait. It does not flush at the end.
func Copy(w io.Writer, flush func() error, body Body) error {
	buf := buffers.Get().(*[32 << 10]byte)
	defer buffers.Put(buf)
	for {
		if !body.Ready() {
			if err := flush(); err != nil {
				return WriteError{err}
			}
		}
		n, err := body.Read(buf[:])
		if n > 0 {
			if _, err := w.Write(buf[:n]); err != nil {
				return WriteError{err}
			}
		}
		if err == io.EOF {
			return nil
		}
		if err != nil {
			_ = flush() // what did arrive is still the reader's
			return err
		}
	}
}

// Written marks an error, if there is one, as a WriteError.
func Written(err error) error {
	if err == nil {
		return nil
	}
	return WriteError{err}
}
