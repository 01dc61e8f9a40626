package h2

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"math"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// maxExcess is how far a field block may exceed Config.MaxHead and fail only its own stream. It must be decoded to its
// end, for the sake of the table that all streams share.
const maxExcess = 4 << 20

// A goAway is the origin's notice that it is closing the connection.
type goAway struct {
	code  http2.ErrCode
	debug string
}

func (g *goAway) Error() string {
	if g.debug == "" {
		return fmt.Sprintf("the origin sent GOAWAY with %v", g.code)
	}
	return fmt.Sprintf("the origin sent GOAWAY with %v (%q)", g.code, g.debug)
}

func (g *goAway) Is(target error) bool {
	return target == message.ErrHTTP1Required && g.code == http2.ErrCodeHTTP11Required
}

// A violation is a breach of the protocol that ends the connection.
type violation struct {
	code http2.ErrCode
	what string
}

func (v violation) Error() string {
	return fmt.Sprintf("the origin broke the rules of HTTP/2 (%v): %s", v.code, v.what)
}

// A reader is the state that only the read loop touches.
type reader struct {
	c       *Conn
	framer  *http2.Framer
	decoder *hpack.Decoder
	section message.Section
	owed    int64 // credit for the connection's window
}

func (c *Conn) readLoop(ended chan<- struct{}) {
	defer close(ended)
	in := bufio.NewReader(c.conn)
	r := &reader{c: c, framer: http2.NewFramer(nil, in)}
	r.framer.SetMaxReadFrameSize(frameSize)
	r.framer.SetReuseFrames()
	r.decoder = hpack.NewDecoder(tableSize, func(f hpack.HeaderField) {
		wantsMore := r.section.Add(f.Name, f.Value)
		r.decoder.SetEmitEnabled(wantsMore)
	})
	err := r.checkProtocol(in)
	for err == nil {
		err = r.readFrame()
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	if v, ok := errors.AsType[violation](err); ok {
		c.writeGoAway(v.code)
	} else if c.queue.err != nil && !errors.Is(err, message.ErrHTTP1Required) {
		err = c.queue.err
	}
	c.end(err)
}

// checkProtocol recognises an HTTP/1 server behind a TLS terminator that offers HTTP/2. It has refused the preface, and so
// has read no request.
func (r *reader) checkProtocol(in *bufio.Reader) error {
	const http1 = "HTTP/1"
	start, err := in.Peek(len(http1))
	if err != nil {
		return r.describe(err)
	}
	if string(start) == http1 {
		return fmt.Errorf("it chose HTTP/2 and answered in HTTP/1: %w", message.ErrHTTP1Required)
	}
	return nil
}

// readFrame reads and handles one frame, or one field block. An error ends the connection.
func (r *reader) readFrame() error {
	header, err := r.framer.ReadFrameHeader()
	if err != nil {
		return r.describe(err)
	}
	frame, err := r.framer.ReadFrameForHeader(header)
	if _, ok := errors.AsType[http2.StreamError](err); ok && header.Type == http2.FrameWindowUpdate {
		return nil // an increment of zero, which does no harm
	}
	if err != nil {
		return r.describe(err)
	}
	if headers, ok := frame.(*http2.HeadersFrame); ok {
		if err := r.readBlock(headers); err != nil {
			return err
		}
	}

	c := r.c
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return nil // the write loop is closing the socket
	}
	if c.queue.replies > maxReplies {
		return violation{http2.ErrCodeEnhanceYourCalm, "it asks for replies and does not read them"}
	}
	c.active = true
	return r.handle(frame)
}

// describe names the cause of an error of the framer.
func (r *reader) describe(err error) error {
	if code, ok := errors.AsType[http2.ConnectionError](err); ok {
		if detail := r.framer.ErrorDetail(); detail != nil {
			return violation{http2.ErrCode(code), detail.Error()}
		}
		return violation{http2.ErrCode(code), "a malformed frame"}
	}
	if _, ok := errors.AsType[http2.StreamError](err); ok {
		return violation{http2.ErrCodeProtocol, "a field block with bad padding"}
	}
	if errors.Is(err, http2.ErrFrameTooLarge) {
		return violation{http2.ErrCodeFrameSize, err.Error()}
	}
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("the origin closed the HTTP/2 connection: %w", io.ErrUnexpectedEOF)
	}
	return fmt.Errorf("reading from the HTTP/2 connection: %w", err)
}

// readBlock decodes into r.section the field block that begins with first.
func (r *reader) readBlock(first *http2.HeadersFrame) error {
	r.section = message.Section{Limit: r.c.cfg.MaxHead}
	r.decoder.SetEmitEnabled(true)
	fragment, ended := first.HeaderBlockFragment(), first.HeadersEnded()
	for size := 0; ; {
		size += len(fragment) + message.FieldOverhead // so that empty frames count too
		if size > r.c.cfg.MaxHead+maxExcess {
			return violation{http2.ErrCodeEnhanceYourCalm, "a field block without end"}
		}
		if _, err := r.decoder.Write(fragment); err != nil {
			return violation{http2.ErrCodeCompression, err.Error()}
		}
		if ended {
			break
		}
		frame, err := r.framer.ReadFrame()
		if err != nil {
			return r.describe(err)
		}
		next := frame.(*http2.ContinuationFrame) // the framer lets nothing else follow
		fragment, ended = next.HeaderBlockFragment(), next.HeadersEnded()
	}
	if err := r.decoder.Close(); err != nil {
		return violation{http2.ErrCodeCompression, err.Error()}
	}
	return nil
}

// handle acts on a frame, under the mutex. Frames for streams that are not open are dropped without a word: they have
// crossed a reset.
func (r *reader) handle(frame http2.Frame) error {
	c := r.c
	s := c.streams[frame.Header().StreamID]
	switch f := frame.(type) {
	case *http2.HeadersFrame:
		if s != nil {
			s.onFields(&r.section, f.StreamEnded())
		}
	case *http2.DataFrame:
		r.returnCredit(f.Length)
		if s != nil {
			s.onData(f)
		}
	case *http2.RSTStreamFrame:
		if s != nil {
			s.onReset(f.ErrCode)
		}
	case *http2.WindowUpdateFrame:
		return c.onWindowUpdate(s, f)
	case *http2.SettingsFrame:
		return c.onSettings(f)
	case *http2.PingFrame:
		c.onPing(f)
	case *http2.GoAwayFrame:
		c.onGoAway(f)
	case *http2.PushPromiseFrame:
		return violation{http2.ErrCodeProtocol, "a push, which was not allowed"}
	}
	return nil
}

// returnCredit refills the connection's window as data arrives, whether or not it is read. The windows of the streams
// bound the memory; this one would only let paused streams stall the rest.
func (r *reader) returnCredit(n uint32) {
	r.owed += int64(n)
	if r.owed >= connWindow/4 {
		r.c.writeWindowUpdate(0, r.owed)
		r.owed = 0
	}
}

func (c *Conn) onWindowUpdate(s *Stream, f *http2.WindowUpdateFrame) error {
	switch {
	case f.StreamID == 0:
		c.sendWindow += int64(f.Increment)
		if c.sendWindow > largestWindow {
			return violation{http2.ErrCodeFlowControl, "the connection's window overflowed"}
		}
	case s != nil:
		s.sendBalance += int64(f.Increment)
		if s.sendWindow() > largestWindow {
			s.reset(http2.ErrCodeFlowControl, violation{http2.ErrCodeFlowControl, "the stream's window overflowed"})
		}
	}
	c.sendable.Broadcast()
	return nil
}

func (c *Conn) onSettings(f *http2.SettingsFrame) error {
	if f.IsAck() {
		c.sampleRTT(c.began)
		return nil
	}
	for i := range f.NumSettings() {
		setting := f.Setting(i)
		switch setting.ID {
		case http2.SettingMaxConcurrentStreams:
			c.streamLimit = int(min(setting.Val, maxStreams))
		case http2.SettingMaxHeaderListSize:
			c.headLimit = int(min(setting.Val, math.MaxInt32))
		case http2.SettingHeaderTableSize:
			c.encoder.SetMaxDynamicTableSize(setting.Val)
		case http2.SettingInitialWindowSize:
			if setting.Val > largestWindow {
				return violation{http2.ErrCodeFlowControl, "the initial window is too large"}
			}
			c.streamWindow = int64(setting.Val)
			c.sendable.Broadcast()
		default:
		}
	}
	_ = c.framer.WriteSettingsAck()
	c.queue.replies++
	c.queue.flush()
	return nil
}

func (c *Conn) onPing(f *http2.PingFrame) {
	if f.IsAck() {
		c.pingAnswered(f.Data)
		return
	}
	_ = c.framer.WritePing(true, f.Data)
	c.queue.replies++
	c.queue.flush()
}

func (c *Conn) onGoAway(f *http2.GoAwayFrame) {
	const maxDebug = 100
	debug := f.DebugData()
	c.goAway = &goAway{code: f.ErrCode, debug: string(debug[:min(len(debug), maxDebug)])}
	c.endPings()
	for id, s := range c.streams {
		// An origin that has begun to answer has acted, whatever it says now, and may well finish.
		if id > f.LastStreamID && !s.answered {
			s.fail(notProcessed(c.goAway))
		}
	}
}
