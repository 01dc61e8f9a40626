package h3

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// maxSilence, with a few round trips, is how long a request may go without even an acknowledgement. After that the
// path is taken for dead, as when a NAT has forgotten it; QUIC by itself would wait for half a minute.
const maxSilence = 2 * time.Second

// readPatience is how long an origin has to read an upload that it has answered.
const readPatience = 30 * time.Second

// A Stream is one request and its response. One goroutine may send while another reads, and any may Close it.
type Stream struct {
	c             *Conn
	quic          *quic.Stream
	method        string
	credit        int64
	unreserved    bool // it has a body beyond its credit
	opened        time.Time
	packetsBefore uint64
	stopWatching  func() bool

	// The sending goroutine's.
	upload message.MeteredBody

	// The reading goroutine's.
	source    source
	frames    *bufio.Reader // of source
	frameLeft uint64        // of the DATA frame that is being read
	meter     message.Meter
	trailer   message.Header
	bodyErr   error

	// Under the connection's mutex.
	aborted       error // why we have reset the stream
	sentHead      bool
	answered      bool // the final head has been read
	uploadEnded   bool
	responseEnded bool
	endUnread     bool          // the response has no content, and the stream had not ended with its head
	originDone    chan struct{} // set while awaitOrigin runs, and closed after it
	silence       *time.Timer
}

// GiveUpOnSilence fails the stream if no packet at all arrives in the first seconds after Open. The connection is then not
// Usable, but stays open under its other streams, since QUIC outlasts a short outage.
func (s *Stream) GiveUpOnSilence() {
	c := s.c
	patience := maxSilence + 4*c.quic.ConnectionStats().SmoothedRTT
	c.mu.Lock()
	defer c.mu.Unlock()
	if s.silence != nil || s.aborted != nil {
		return
	}
	s.silence = time.AfterFunc(patience-time.Since(s.opened), func() {
		if c.quic.ConnectionStats().PacketsReceived != s.packetsBefore {
			return
		}
		err := fmt.Errorf("no packet from the HTTP/3 origin in %v", patience.Round(100*time.Millisecond))
		c.mu.Lock()
		defer c.mu.Unlock()
		c.refuse(err)
		s.abortLocked(http3.ErrCodeRequestCanceled, err)
	})
}

// Close resets the stream, unless both directions have ended, and frees what it holds. It may be called again.
func (s *Stream) Close() {
	s.stopWatching()
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	originMayBeReading := s.endUnread && s.uploadEnded && s.upload.Body != nil && s.aborted == nil
	switch {
	case s.originDone != nil:
	case originMayBeReading:
		s.originDone = make(chan struct{})
		go s.awaitOrigin()
	default:
		s.abortLocked(http3.ErrCodeRequestCanceled, errStreamClosed)
	}
}

// awaitOrigin keeps the connection open until the origin ends its half of the stream. A response without content does not
// show that it has read the upload, and closing would drop what it has not.
func (s *Stream) awaitOrigin() {
	defer close(s.originDone)
	s.quic.SetReadDeadline(time.Now().Add(readPatience))
	_, _ = s.frames.Peek(1) // whatever comes is its last word
	s.abort(http3.ErrCodeRequestCanceled, errStreamClosed)
}

// abort ends both directions, and makes the calls that wait on them return cause.
func (s *Stream) abort(code http3.ErrCode, cause error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.abortLocked(code, cause)
}

func (s *Stream) abortLocked(code http3.ErrCode, cause error) {
	if s.aborted != nil {
		return
	}
	s.aborted = cause
	s.source.abandoned.Store(true)
	s.quic.CancelRead(quic.StreamErrorCode(code)) // which sends nothing if the end has been read
	if !s.uploadEnded || !s.responseEnded {
		s.quic.CancelWrite(quic.StreamErrorCode(code))
	}
	if s.silence != nil {
		s.silence.Stop()
	}
	s.c.release(s)
}

// explain returns the error for the caller, when a read or a write has failed.
func (s *Stream) explain(err error) error {
	if s.c.quic.Context().Err() != nil {
		<-s.c.controlEnded // which may be about to act on a GOAWAY
	}
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	switch {
	case s.aborted != nil:
		return s.aborted
	case errors.Is(err, message.ErrMalformed):
		return err
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return fmt.Errorf("the origin ended the HTTP/3 stream early: %w", io.ErrUnexpectedEOF)
	case s.answered:
		return describe(err)
	}
	var code http3.ErrCode
	if reset, ok := errors.AsType[*quic.StreamError](err); ok {
		code = http3.ErrCode(reset.ErrorCode)
		if code == http3.ErrCodeRequestRejected {
			return notProcessed(describe(err))
		}
	}
	if closed, ok := errors.AsType[*quic.ApplicationError](err); ok {
		code = http3.ErrCode(closed.ErrorCode)
	}
	if code == http3.ErrCodeVersionFallback {
		return fmt.Errorf("%w: %w", message.ErrHTTP1Required, describe(err))
	}
	return describe(err)
}
