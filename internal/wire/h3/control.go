package h3

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"
)

// The types of unidirectional streams (RFC 9114 §6.2, RFC 9204 §4.2).
const (
	streamControl = 0x00
	streamPush    = 0x01
	streamEncoder = 0x02
	streamDecoder = 0x03
)

// A violation is a breach of the protocol that ends the connection.
type violation struct {
	code http3.ErrCode
	what string
}

func (v violation) Error() string { return v.what }

// serveControl opens our control stream and serves the origin's unidirectional streams, whose number
// quic.Config.MaxIncomingUniStreams bounds.
func (c *Conn) serveControl() {
	defer close(c.controlEnded)
	var streams sync.WaitGroup
	defer streams.Wait()
	streams.Go(c.sendSettings)
	for {
		stream, err := c.quic.AcceptUniStream(c.quic.Context())
		if err != nil {
			return
		}
		streams.Go(func() {
			err := c.readUnidirectional(stream)
			if v, ok := errors.AsType[violation](err); ok {
				c.hangUp(v.code, v.what)
			}
		})
	}
}

// sendSettings sends none, since the defaults are right: no dynamic table, and no push.
func (c *Conn) sendSettings() {
	stream, err := c.quic.OpenUniStreamSync(c.quic.Context())
	if err == nil {
		_, _ = stream.Write(appendFrameHeader([]byte{streamControl}, frameSettings, 0)) // requests will see the same error
	}
}

func (c *Conn) readUnidirectional(stream *quic.ReceiveStream) error {
	kind, err := quicvarint.Read(quicvarint.NewReader(stream))
	if err != nil {
		return err
	}
	switch kind {
	case streamControl:
		c.mu.Lock()
		second := c.hasControl
		c.hasControl = true
		c.mu.Unlock()
		if second {
			return violation{http3.ErrCodeStreamCreationError, "a second control stream"}
		}
		return c.readControl(stream)
	case streamPush:
		return violation{http3.ErrCodeIDError, "a push, which was not allowed"}
	case streamEncoder, streamDecoder: // they have nothing to say without a dynamic table, but may not be closed
		_, err := io.Copy(io.Discard, stream)
		return err
	default:
		stream.CancelRead(quic.StreamErrorCode(http3.ErrCodeStreamCreationError))
		return nil
	}
}

func (c *Conn) readControl(stream io.Reader) error {
	err := readControlFrames(bufio.NewReaderSize(stream, 64), c.onGoAway)
	_, reset := errors.AsType[*quic.StreamError](err)
	if reset || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		// Servers do this as they shut down. No GOAWAY could reach us any more, but the open streams may yet finish.
		c.mu.Lock()
		defer c.mu.Unlock()
		c.refuse(errors.New("the origin closed its HTTP/3 control stream"))
	}
	return err
}

// readControlFrames reads a control stream until it fails. No setting matters to a client without extensions.
func readControlFrames(r *bufio.Reader, goAway func(firstRefused quic.StreamID)) error {
	for {
		kind, length, err := nextFrame(r)
		if err != nil {
			return err
		}
		switch kind {
		case frameSettings, frameCancelPush:
		case frameGoAway:
			payload, err := r.Peek(int(min(length, 8)))
			if err != nil {
				return err
			}
			id, size, err := quicvarint.Parse(payload)
			if err != nil || uint64(size) != length {
				return violation{http3.ErrCodeFrameError, "a malformed GOAWAY"}
			}
			if id%4 != 0 {
				return violation{http3.ErrCodeIDError, "a GOAWAY that names no request stream"}
			}
			goAway(quic.StreamID(id))
		default:
			return violation{http3.ErrCodeFrameUnexpected, fmt.Sprintf("a frame of type %#x on the control stream", kind)}
		}
		if err := skip(r, length); err != nil {
			return err
		}
	}
}

func (c *Conn) onGoAway(firstRefused quic.StreamID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.refuse(errGoAway)
	for s := range c.streams {
		// An origin that has begun to answer has acted, whatever it says now, and may well finish.
		if s.quic.StreamID() >= firstRefused && !s.answered {
			s.abortLocked(http3.ErrCodeRequestCanceled, notProcessed(errGoAway))
		}
	}
}
