package h2

import (
	"fmt"
	"sync"
	"time"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// endPatience is how long a closed stream may wait for an END_STREAM that comes in a frame of its own, to spare a reset.
const endPatience = time.Second

// A Stream is one request and its response. One goroutine may send while another reads, and any may Close it.
// The connection's mutex guards its fields.
type Stream struct {
	c            *Conn
	id           uint32
	method       string
	opened       time.Time
	headOffset   int64 // where on the connection its head begins
	stopWatching func() bool
	abandoned    error // why the caller wants no more of it

	givesUpOnSilence bool

	upload         message.MeteredBody
	sendBalance    int64 // the credit that WINDOW_UPDATE has given, less the data sent
	reservedCredit int64 // its part of the connection's
	sendErr        error // why no more can be sent; errUploadEnded if all has been

	readable     sync.Cond
	interim      []interimHead
	interimSize  int
	final        *message.Response // until it is read
	answered     bool              // the final head has arrived
	wantsContent bool
	meter        message.Meter
	window       window
	content      chunkQueue
	trailer      message.Header
	receiveErr   error // what follows the heads and content that are queued; io.EOF if the response is whole
}

func newStream(c *Conn, req *message.Request, reservedCredit int64) *Stream {
	s := &Stream{c: c, method: req.Method, opened: time.Now(), reservedCredit: reservedCredit, window: newWindow()}
	s.upload.Meter.Length = req.Length
	s.readable.L = &c.mu
	return s
}

// Close resets the stream, unless both directions have ended, and frees what it holds. It may be called again.
func (s *Stream) Close() {
	s.stopWatching()
	s.abandon(errStreamClosed)
}

// abandon ends the stream for a caller that wants no more of it.
func (s *Stream) abandon(cause error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if s.abandoned != nil {
		return
	}
	s.abandoned, s.interim, s.final = cause, nil, nil
	s.content.clear()
	s.readable.Broadcast()
	onlyEndIsMissing := s.sendErr != nil && s.receiveErr == nil && s.hasAllContent()
	if !onlyEndIsMissing {
		s.reset(http2.ErrCodeCancel, cause)
		return
	}
	time.AfterFunc(endPatience, func() {
		s.c.mu.Lock()
		defer s.c.mu.Unlock()
		s.reset(http2.ErrCodeCancel, cause)
	})
}

// hasAllContent reports whether the response's length, or its kind, shows that no more content is to come.
func (s *Stream) hasAllContent() bool { return s.answered && s.meter.Seen() == s.meter.Length }

// reset fails the stream, and tells the origin if it still takes the stream for open.
func (s *Stream) reset(code http2.ErrCode, cause error) {
	if s.sendErr == nil || s.receiveErr == nil {
		s.c.writeReset(s.id, code)
		s.fail(cause)
	}
}

// fail ends the directions that are still open. What has arrived can still be read.
func (s *Stream) fail(cause error) {
	s.stopReceiving(cause)
	s.stopSending(cause)
}

func (s *Stream) stopSending(cause error) {
	if s.sendErr != nil {
		return
	}
	s.sendErr = cause
	s.c.releaseCredit(s.reservedCredit)
	s.reservedCredit = 0
	s.c.sendable.Broadcast()
	if s.receiveErr != nil {
		delete(s.c.streams, s.id)
	}
}

func (s *Stream) stopReceiving(cause error) {
	if s.receiveErr != nil {
		return
	}
	s.receiveErr = cause
	s.readable.Broadcast()
	if s.sendErr != nil {
		delete(s.c.streams, s.id)
	}
}

func (s *Stream) onReset(code http2.ErrCode) {
	err := fmt.Errorf("the origin reset the HTTP/2 stream with %v", code)
	switch {
	case s.answered:
		// Some servers say NO_ERROR in place of END_STREAM. Only a length can show that nothing is missing.
		if code == http2.ErrCodeNo && s.hasAllContent() {
			s.endResponse()
		}
	case code == http2.ErrCodeRefusedStream:
		err = notProcessed(err)
	case code == http2.ErrCodeHTTP11Required:
		err = fmt.Errorf("%w: %w", message.ErrHTTP1Required, err)
	}
	s.fail(err)
}

// explain adds to the end of the connection what the origin has said about it.
func (s *Stream) explain(cause error) error {
	switch notice := s.c.goAway; {
	case notice == nil:
		return cause
	case s.answered: // so it must not look as if it could be sent again
		return fmt.Errorf("%s, and then %w", notice.Error(), cause)
	default:
		return fmt.Errorf("%w, and then %w", notice, cause)
	}
}
