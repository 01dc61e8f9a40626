package h2

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"sync"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
)

const (
	// maxQueuedData is the size of the queue at which uploads wait, and maxBacklog that at which Reserve refuses.
	maxQueuedData = 64 << 10
	maxBacklog    = 512 << 10
	// maxReplies bounds the frames that an origin can make us queue while it reads none.
	maxReplies = 10000

	// closePatience is how long the last frames may take to leave, or to be read after a write has failed.
	closePatience = time.Second
	// lingerPatience takes its place when they may be the end of an upload.
	lingerPatience = 30 * time.Second
)

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// A sendQueue holds whole frames until the write loop takes them. Writing to it cannot fail or block, which is why
// the errors of the framer and the encoder are ignored.
type sendQueue struct {
	frames  *bytes.Buffer // nil while empty, so that an idle connection holds none
	filled  sync.Cond     // the write loop waits here
	taken   int64         // how many bytes it has taken so far
	replies int           // how many of the frames answer one of the origin's
	err     error         // why it has stopped writing
}

func (q *sendQueue) Write(p []byte) (int, error) {
	if q.frames == nil {
		q.frames = buffers.Get().(*bytes.Buffer)
	}
	return q.frames.Write(p)
}

func (q *sendQueue) size() int {
	if q.frames == nil {
		return 0
	}
	return q.frames.Len()
}

// end returns the position on the connection of the next frame.
func (q *sendQueue) end() int64 { return q.taken + int64(q.size()) }

func (q *sendQueue) flush()   { q.filled.Signal() }
func (q *sendQueue) discard() { q.frames = nil }

func (c *Conn) writeLoop(readEnded <-chan struct{}) {
	defer c.conn.Close()
	if err := c.writeFrames(); err != nil {
		// The read loop ends the connection, once it has read what has arrived: that may be a response, or a GOAWAY.
		c.conn.SetReadDeadline(time.Now().Add(closePatience))
		<-readEnded
		return
	}
	c.mu.Lock()
	linger := c.lingers
	c.mu.Unlock()
	// A frame that reaches a closed socket makes the kernel reset it, and drop what it has not yet sent.
	if conn, ok := c.conn.(interface{ CloseWrite() error }); ok && linger {
		conn.CloseWrite()
		<-readEnded
	}
}

// writeFrames sends what is queued until a write fails, or the connection has ended and nothing is left.
func (c *Conn) writeFrames() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	q := &c.queue
	for {
		for q.frames == nil {
			if c.err != nil {
				return nil
			}
			q.filled.Wait()
		}
		frames := q.frames
		q.frames, q.taken, q.replies = nil, q.end(), 0
		c.sendable.Broadcast()

		c.mu.Unlock()
		n, err := c.conn.Write(frames.Bytes())
		if frames.Cap() <= maxBacklog {
			frames.Reset()
			buffers.Put(frames)
		}
		c.mu.Lock()

		if err != nil {
			q.err = fmt.Errorf("writing to the HTTP/2 connection: %w", err)
			return err
		}
		// A ping waits behind an upload, so on a slow path the upload's progress has to stand in for the answer.
		c.active = c.active || n >= frameSize
	}
}

// startClosing wakes the write loop, and bounds the time that both loops have left.
func (c *Conn) startClosing() {
	patience := closePatience
	if c.lingers {
		patience = lingerPatience
	}
	c.conn.SetDeadline(time.Now().Add(patience))
	c.queue.flush()
}

func (c *Conn) writePreface() {
	_, _ = c.queue.Write([]byte(http2.ClientPreface))
	_ = c.framer.WriteSettings(
		http2.Setting{ID: http2.SettingEnablePush, Val: 0},
		http2.Setting{ID: http2.SettingInitialWindowSize, Val: minWindow},
	)
	c.writeWindowUpdate(0, connWindow-defaultWindow)
}

func (c *Conn) encodeField(name, value string) {
	// Callers share the table, so one could otherwise guess another's secret from the sizes of frames (RFC 7541 §7.1).
	secret := name == "authorization" || name == "cookie"
	_ = c.encoder.WriteField(hpack.HeaderField{Name: name, Value: value, Sensitive: secret})
}

// writeBlock queues the fields that have been encoded.
func (c *Conn) writeBlock(id uint32, endStream bool) {
	first := c.block.Next(frameSize)
	whole := c.block.Len() == 0
	_ = c.framer.WriteHeaders(http2.HeadersFrameParam{StreamID: id, BlockFragment: first, EndStream: endStream, EndHeaders: whole})
	for c.block.Len() > 0 {
		next := c.block.Next(frameSize)
		_ = c.framer.WriteContinuation(id, c.block.Len() == 0, next)
	}
	c.block.Reset()
	c.queue.flush()
}

func (c *Conn) writeWindowUpdate(id uint32, increment int64) {
	_ = c.framer.WriteWindowUpdate(id, uint32(increment))
	c.queue.replies++
	c.queue.flush()
}

func (c *Conn) writePing(id uint64) {
	var data [8]byte
	binary.BigEndian.PutUint64(data[:], id)
	_ = c.framer.WritePing(false, data)
	c.queue.flush()
}

func (c *Conn) writeReset(id uint32, code http2.ErrCode) {
	_ = c.framer.WriteRSTStream(id, code)
	c.queue.flush()
	if time.Since(c.resetsSince) > resetPeriod {
		c.resets, c.resetsSince = 0, time.Now()
	}
	c.resets++
	c.retired = c.retired || c.resets >= maxResets
}

func (c *Conn) writeGoAway(code http2.ErrCode) {
	_ = c.framer.WriteGoAway(0, code, nil)
}
