// Package h3 is an HTTP/3 client connection (RFC 9114) that many callers can share without feeling each other. It frames
// HTTP/3 itself, because quic-go's client reorders fields, rewrites targets and refuses responses that are only sloppy.
//
// A Conn owns a goroutine that accepts the origin's unidirectional streams, and one for each of those; all end with the
// QUIC connection. A Stream is read and written in its caller's goroutines, and owns a short-lived one: see [source].
// Receive windows and keep-alives are QUIC's, and are set in the quic.Config.
package h3

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	// maxStreams is never exceeded, whatever the origin allows.
	maxStreams = 100
	// sharedCredit is what the bodies of open streams may add up to. quic-go does not tell the origin's window, so this is
	// well below the usual ones; quic-go's own is 768 KiB.
	sharedCredit = 128 << 10
	// Close leaves QUIC lingerTrips round trips, each with a delayed acknowledgement, to deliver the end of an upload.
	// Its response may have come first, and so does not show that it has arrived.
	lingerTrips = 8
	ackDelay    = 25 * time.Millisecond
)

var (
	errClosed       = errors.New("the HTTP/3 connection was closed")
	errStreamClosed = errors.New("the HTTP/3 stream was closed")
	errGoAway       = errors.New("the origin sent GOAWAY")
)

// Config is how a connection behaves.
type Config struct {
	MaxHead   int  // of a response head or trailer
	KeepAlive bool // has no effect: QUIC's own pings, which no HTTP server sees, do this work
}

// A Conn is an HTTP/3 connection to an origin. Its methods may be called from any goroutine.
type Conn struct {
	quic         *quic.Conn
	cfg          Config
	controlEnded chan struct{} // closed when the connection's goroutines have ended

	// mu also guards part of each Stream. It is never held during a call that waits.
	mu           sync.Mutex
	streams      map[*Stream]struct{}
	unused       []*quic.Stream // opened for reservations, and unknown to the origin so far; lowest first
	fresh        bool           // nothing has been reserved yet
	reservations int
	credit       int64     // of sharedCredit, held by reservations and streams
	unreserved   int       // how many streams have a body beyond their reservation
	starved      bool      // a head has found no credit, and no stream that took some has ended since
	refusal      error     // why no stream can be opened
	hasControl   bool      // the origin has opened its control stream
	lastUpload   time.Time // when one last ended
}

// NewConn starts HTTP/3 on conn, which it owns from now on. It does not wait for the origin.
func NewConn(conn *quic.Conn, cfg Config) *Conn {
	c := &Conn{quic: conn, cfg: cfg, controlEnded: make(chan struct{}), streams: map[*Stream]struct{}{}, fresh: true}
	go c.serveControl()
	return c
}

// Usable reports whether the connection takes new streams, now or when it has room.
func (c *Conn) Usable() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.usable()
}

func (c *Conn) usable() bool { return c.refusal == nil && c.quic.Context().Err() == nil }

// Reserve claims a stream, and send credit for a body of that length. It reports false if there is no room now, or the
// connection is not Usable. The first Reserve(0) always succeeds. It never blocks.
func (c *Conn) Reserve(bodyLength int64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	bodyLength = max(bodyLength, 0)
	inUse := len(c.streams) + c.reservations
	bodyFits := bodyLength == 0 || c.unreserved == 0 && bodyLength <= sharedCredit-c.credit
	hasCredit := bodyFits && !c.starved || inUse == 0
	granted := c.usable() && inUse < maxStreams && hasCredit && c.claimStream()
	promised := c.fresh && bodyLength == 0
	if !granted && !promised {
		return false
	}
	c.fresh = false
	c.reservations++
	c.credit += bodyLength
	return true
}

// claimStream sees to a QUIC stream for one more reservation. Only opening one tells whether the origin allows it.
func (c *Conn) claimStream() bool {
	for len(c.unused) <= c.reservations {
		stream, err := c.quic.OpenStream()
		if err != nil {
			return false
		}
		c.unused = append(c.unused, stream)
	}
	return true
}

// Unreserve gives back what Reserve claimed.
func (c *Conn) Unreserve(bodyLength int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reservations--
	c.credit -= max(bodyLength, 0)
}

// Open uses up a reservation, also if it fails, and sends the head of req. It does not read req.Body; if that is nil, the
// head ends the request. When ctx ends, the stream is reset and its calls return. The caller must Close the stream.
func (c *Conn) Open(ctx context.Context, req *message.Request, reservedLength int64) (*Stream, error) {
	if err := message.CheckRequest(req); err != nil {
		c.Unreserve(reservedLength)
		return nil, err
	}
	if ctx.Err() != nil {
		c.Unreserve(reservedLength)
		return nil, notProcessed(context.Cause(ctx))
	}
	s, err := c.newStream(req, max(reservedLength, 0))
	if err != nil {
		c.Unreserve(reservedLength)
		return nil, notProcessed(err)
	}
	s.stopWatching = context.AfterFunc(ctx, func() { s.abort(http3.ErrCodeRequestCanceled, context.Cause(ctx)) })
	if err := s.sendHead(req); err != nil {
		s.Close()
		return nil, notProcessed(err)
	}
	return s, nil
}

// newStream turns a reservation into a stream, unless it fails.
func (c *Conn) newStream(req *message.Request, credit int64) (*Stream, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.refusal != nil:
		return nil, c.refusal
	case c.quic.Context().Err() != nil:
		return nil, describe(context.Cause(c.quic.Context()))
	case len(c.unused) == 0:
		return nil, errors.New("the origin allows no HTTP/3 stream now")
	}
	s := &Stream{c: c, quic: c.unused[0], method: req.Method, credit: credit, opened: time.Now()}
	s.packetsBefore = c.quic.ConnectionStats().PacketsReceived
	s.upload.Meter.Length = req.Length
	s.unreserved = req.Body != nil && (req.Length == message.Unknown || req.Length > credit)
	s.startReading()
	c.unused = slices.Delete(c.unused, 0, 1)
	c.reservations--
	c.streams[s] = struct{}{}
	if s.unreserved {
		c.unreserved++
	}
	return s, nil
}

// release frees what a stream held of the connection. It may be called again.
func (c *Conn) release(s *Stream) {
	if _, open := c.streams[s]; !open {
		return
	}
	delete(c.streams, s)
	c.credit -= s.credit
	if s.unreserved {
		c.unreserved--
	}
	c.starved = c.starved && len(c.streams) > 0 && !s.sentHead
}

// refuse makes the connection take no more streams.
func (c *Conn) refuse(cause error) {
	if c.refusal == nil {
		c.refusal = cause
	}
}

// Close ends the connection and the streams that are still open. An upload that has just ended gets some time to arrive.
func (c *Conn) Close() error {
	c.mu.Lock()
	c.refuse(errClosed)
	var reading []chan struct{}
	for s := range c.streams {
		if s.originDone != nil {
			reading = append(reading, s.originDone)
		} else if !s.responseEnded || !s.uploadEnded {
			s.abortLocked(http3.ErrCodeRequestCanceled, errClosed)
		}
	}
	linger := lingerTrips * (c.quic.ConnectionStats().SmoothedRTT + ackDelay)
	wait := linger - time.Since(c.lastUpload)
	c.mu.Unlock()

	hangUp := func() {
		for _, done := range reading {
			<-done
		}
		c.hangUp(http3.ErrCodeNoError, "")
	}
	if wait > 0 || len(reading) > 0 {
		time.AfterFunc(wait, hangUp)
	} else {
		hangUp()
	}
	return nil
}

func (c *Conn) hangUp(code http3.ErrCode, reason string) {
	c.quic.CloseWithError(quic.ApplicationErrorCode(code), reason)
}

func notProcessed(cause error) error { return fmt.Errorf("%w: %w", message.ErrNotProcessed, cause) }

// describe names the cause of an error of quic-go, which knows HTTP/3's codes only as numbers.
func describe(err error) error {
	if reset, ok := errors.AsType[*quic.StreamError](err); ok && reset.Remote {
		return fmt.Errorf("the origin reset the HTTP/3 stream with %v", http3.ErrCode(reset.ErrorCode))
	}
	closed, ok := errors.AsType[*quic.ApplicationError](err)
	switch {
	case !ok:
		return fmt.Errorf("the HTTP/3 connection failed: %w", err)
	case closed.Remote:
		return fmt.Errorf("the origin closed the HTTP/3 connection with %v %.100q", http3.ErrCode(closed.ErrorCode), closed.ErrorMessage)
	case closed.ErrorMessage != "":
		return fmt.Errorf("the origin broke the rules of HTTP/3 (%v): %s", http3.ErrCode(closed.ErrorCode), closed.ErrorMessage)
	}
	return errClosed
}
