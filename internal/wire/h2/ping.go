package h2

import (
	"context"
	"encoding/binary"
	"fmt"
	"time"

	"golang.org/x/net/http2"
)

// keepAlivePeriod is how long a connection may be silent before it is tested, and then before it is retired.
const keepAlivePeriod = 10 * time.Second

var errSilent = fmt.Errorf("the origin did not answer an HTTP/2 ping in %v", keepAlivePeriod)

// Ping makes a round trip. It returns nil only if the connection is still Usable after it.
func (c *Conn) Ping(ctx context.Context) error {
	c.mu.Lock()
	if err := c.refusal(); err != nil {
		c.mu.Unlock()
		return err
	}
	c.lastPing++
	id, answered, began := c.lastPing, make(chan struct{}), time.Now()
	c.pings[id] = answered
	c.writePing(id)
	c.mu.Unlock()

	var err error
	select {
	case <-answered:
	case <-ctx.Done():
		err = context.Cause(ctx)
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.pings, id)
	switch {
	case c.refusal() != nil:
		return c.refusal()
	case err != nil:
		return fmt.Errorf("no answer to an HTTP/2 ping: %w", err)
	case !c.usable():
		return errRetired
	}
	c.sampleRTT(began)
	return nil
}

func (c *Conn) pingAnswered(data [8]byte) {
	id := binary.BigEndian.Uint64(data[:])
	if answered, ok := c.pings[id]; ok {
		close(answered)
		delete(c.pings, id)
	}
}

func (c *Conn) endPings() {
	for _, answered := range c.pings {
		close(answered)
	}
	clear(c.pings)
}

// sampleRTT notes that the origin has answered what was queued at that time. Every sample includes some waiting, which
// must not inflate the windows, so the shortest counts.
func (c *Conn) sampleRTT(asked time.Time) {
	sample := max(time.Since(asked), time.Microsecond)
	if c.rtt == 0 || sample < c.rtt {
		c.rtt = sample
	}
}

// checkAlive runs once in each keepAlivePeriod.
func (c *Conn) checkAlive() {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case c.err != nil:
		return
	case c.active:
		c.active, c.testing = false, false
	case c.testing:
		c.onSilence()
	case len(c.streams) > 0:
		c.testing = true
		c.writePing(0)
	}
	c.keepAlive.Reset(keepAlivePeriod)
}

// onSilence leaves the connection open under its streams, since an origin that is busy with one may answer no ping.
func (c *Conn) onSilence() {
	c.retired = true
	for _, s := range c.streams {
		if s.givesUpOnSilence && !s.answered {
			s.reset(http2.ErrCodeCancel, errSilent)
		}
	}
}

// GiveUpOnSilence fails the stream if the origin leaves a keep-alive ping unanswered before the response has begun.
func (s *Stream) GiveUpOnSilence() {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.givesUpOnSilence = true
}
