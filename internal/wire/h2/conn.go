// Package h2 is an HTTP/2 client connection (RFC 9113) that many callers can share without feeling each other.
//
// A Conn owns two goroutines, which end soon after it has failed or been closed. The read loop files what arrives under
// its stream and waits only for the socket. The write loop sends the frames that others have queued, and closes the
// socket. One mutex guards a connection and all its streams. It is never held during I/O or a call to a caller's code,
// and frames are queued whole under it, so a caller that gives up cannot leave half a frame or a broken HPACK table.
package h2

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	// The protocol's defaults and limits. Larger frames would only make other streams wait.
	frameSize     = 16 << 10
	tableSize     = 4096
	defaultWindow = 65535
	largestWindow = math.MaxInt32
	lastStreamID  = math.MaxInt32

	// maxStreams is assumed until the origin names its limit, and is never exceeded.
	maxStreams = 100

	// Servers take many resets for an attack, and hang up on all streams; Netty does at 200 in 30 s. So a connection
	// that has sent maxResets in one period takes no more streams. Those that it has may add maxStreams.
	maxResets   = 90
	resetPeriod = 30 * time.Second
)

var (
	errClosed       = errors.New("the HTTP/2 connection was closed")
	errStreamClosed = errors.New("the HTTP/2 stream was closed")
	errRetired      = errors.New("the HTTP/2 connection takes no more streams")
)

// Config is how a connection behaves.
type Config struct {
	MaxHead   int  // of a response head or trailer
	KeepAlive bool // test a silent connection that has open streams with pings (off for gRPC, whose servers hang up on pings)
	Cleartext bool // the connection has no TLS, so its requests are for http
}

func (cfg Config) scheme() string {
	if cfg.Cleartext {
		return "http"
	}
	return "https"
}

// A Conn is an HTTP/2 connection to an origin. Its methods may be called from any goroutine.
type Conn struct {
	conn net.Conn
	cfg  Config

	mu      sync.Mutex
	streams map[uint32]*Stream // those that count against the origin's limit
	nextID  uint32
	err     error   // why the connection has ended
	goAway  *goAway // the origin's latest
	retired bool    // it takes no more reservations, for a reason of ours

	fresh          bool // nothing has been reserved yet
	reservations   int
	reservedCredit int64 // of sendWindow, for reservations and their streams
	sendWindow     int64
	streamWindow   int64     // the origin's SETTINGS_INITIAL_WINDOW_SIZE
	streamLimit    int       // the origin's SETTINGS_MAX_CONCURRENT_STREAMS
	headLimit      int       // the origin's SETTINGS_MAX_HEADER_LIST_SIZE, or 0
	sendable       sync.Cond // uploads wait here for credit, or for room in the queue

	queue   sendQueue
	framer  *http2.Framer  // writes to queue
	encoder *hpack.Encoder // writes to block
	block   bytes.Buffer

	resets      int
	resetsSince time.Time

	began time.Time
	rtt   time.Duration // the shortest seen, or 0

	pings     map[uint64]chan struct{}
	lastPing  uint64
	keepAlive *time.Timer
	active    bool // there has been a sign of life in this keep-alive period
	testing   bool // a keep-alive ping is out

	lastUpload time.Time // when one last ended. Its response may have come first, and so does not show that it has arrived
	lingers    bool      // Close has left time for that
}

// NewConn starts HTTP/2 on conn, which it owns from now on. It does not wait for the origin.
func NewConn(conn net.Conn, cfg Config) *Conn {
	c := &Conn{
		conn: conn, cfg: cfg, streams: map[uint32]*Stream{}, nextID: 1, fresh: true, began: time.Now(),
		sendWindow: defaultWindow, streamWindow: defaultWindow, streamLimit: maxStreams, pings: map[uint64]chan struct{}{},
	}
	c.sendable.L, c.queue.filled.L = &c.mu, &c.mu
	c.framer = http2.NewFramer(&c.queue, nil)
	c.encoder = hpack.NewEncoder(&c.block)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.writePreface()
	if cfg.KeepAlive {
		c.keepAlive = time.AfterFunc(keepAlivePeriod, c.checkAlive)
	}
	readEnded := make(chan struct{})
	go c.readLoop(readEnded)
	go c.writeLoop(readEnded)
	return c
}

// Usable reports whether the connection takes new streams, now or when it has room. It stops doing so when it ends, at a
// GOAWAY, when it has run out of stream identifiers, and when it has reset too many streams.
func (c *Conn) Usable() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.usable()
}

func (c *Conn) usable() bool {
	idsLeft := int64(c.nextID)+2*int64(c.reservations) <= lastStreamID
	return c.refusal() == nil && !c.retired && idsLeft
}

// refusal returns why not even a reserved stream can be opened, if so.
func (c *Conn) refusal() error {
	switch {
	case c.goAway != nil:
		return c.goAway
	case c.err != nil:
		return c.err
	}
	return c.queue.err
}

// Reserve claims a stream, and send credit for a body of that length, which no other stream can then use up. It reports
// false if there is no room now, or the connection is not Usable. The first Reserve(0) always succeeds. It never blocks.
func (c *Conn) Reserve(bodyLength int64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	bodyLength = max(bodyLength, 0)
	inUse := len(c.streams) + c.reservations
	hasRoom := inUse < c.streamLimit && c.queue.size() < maxBacklog
	// The first body waits for nobody. A later one could wait for the origin to read what others have sent.
	isFirst := inUse == 0 && c.nextID == 1
	hasCredit := bodyLength <= c.spareCredit() || isFirst
	promised := c.fresh && bodyLength == 0
	granted := promised || c.usable() && hasRoom && hasCredit
	if granted {
		c.fresh = false
		c.reservations++
		c.reservedCredit += bodyLength
	}
	return granted
}

// MayHangUpOn reports whether the request's head is larger than the origin has said that it takes (RFC 9113 §10.5.1).
func (c *Conn) MayHangUpOn(req *message.Request) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	const pseudoFields = 5 // with content-length
	size, _ := req.Header.Size()
	size += len(req.Target) + len(req.Host) + (len(req.Header)+2*pseudoFields)*message.FieldOverhead // with their names
	return c.headLimit > 0 && size > c.headLimit
}

// Unreserve gives back what Reserve claimed.
func (c *Conn) Unreserve(bodyLength int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.reservations--
	c.releaseCredit(max(bodyLength, 0))
}

func (c *Conn) spareCredit() int64 { return max(c.sendWindow-c.reservedCredit, 0) }

func (c *Conn) releaseCredit(n int64) {
	if n > 0 {
		c.reservedCredit -= n
		c.sendable.Broadcast()
	}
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
	s := newStream(c, req, max(reservedLength, 0))

	c.mu.Lock()
	defer c.mu.Unlock()
	c.reservations--
	err := c.refusal()
	if err == nil && len(c.streams) >= c.streamLimit { // which has come down since Reserve
		err = fmt.Errorf("the origin allows %d HTTP/2 streams at a time", c.streamLimit)
	}
	if err != nil {
		c.releaseCredit(s.reservedCredit)
		return nil, notProcessed(err)
	}
	s.id, s.headOffset = c.nextID, c.queue.end()
	c.nextID += 2
	c.streams[s.id] = s
	message.RequestFields(req, c.cfg.scheme(), c.encodeField)
	c.writeBlock(s.id, req.Body == nil)
	if req.Body == nil {
		s.stopSending(errUploadEnded)
	}
	s.stopWatching = context.AfterFunc(ctx, func() { s.abandon(context.Cause(ctx)) })
	return s, nil
}

func notProcessed(cause error) error { return fmt.Errorf("%w: %w", message.ErrNotProcessed, cause) }

// Close ends the connection and the streams that are still open. Responses that have arrived whole can still be read,
// and uploads that have ended are still delivered. It does not block.
func (c *Conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.lingers = time.Since(c.lastUpload) < lingerPatience
		c.writeGoAway(http2.ErrCodeNo)
		c.end(errClosed)
	}
	return nil
}

// end fails what is still open, and has the write loop close the socket.
func (c *Conn) end(cause error) {
	if c.err != nil {
		return
	}
	c.err = cause
	for _, s := range c.streams {
		neverLeft := s.headOffset >= c.queue.taken && !s.answered
		if neverLeft && !c.lingers {
			c.queue.discard() // or the write loop could yet send the head
			s.fail(notProcessed(cause))
		} else {
			s.fail(s.explain(cause))
		}
	}
	c.endPings()
	if c.keepAlive != nil {
		c.keepAlive.Stop()
	}
	c.startClosing()
}
