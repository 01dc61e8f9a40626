package h3

import (
	"errors"
	"fmt"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// sendHead fails only if the origin cannot have the whole head.
func (s *Stream) sendHead(req *message.Request) error {
	b := newFrameBuilder()
	defer b.free()
	message.RequestFields(req, "https", b.addField)
	head := b.frame(frameHeaders)
	err := s.quic.TryWriteAll(head)
	if errors.Is(err, quic.ErrWouldBlock) {
		// Unlike in HTTP/2, a head needs credit. It must not wait for credit that other streams hold.
		if s.c.starveIfShared() {
			return errors.New("other streams have used up the HTTP/3 connection's window")
		}
		_, err = s.quic.Write(head)
	}
	if reset, ok := errors.AsType[*quic.StreamError](err); ok && reset.Remote {
		return nil // the origin has heard enough, and ReadResponse will tell why
	}
	if err != nil {
		return s.explain(err)
	}
	s.c.mu.Lock()
	s.sentHead = true
	s.c.mu.Unlock()
	if req.Body == nil {
		_ = s.endUpload() // likewise
	}
	return nil
}

// starveIfShared reports whether there is more than one stream, and if so stops reservations until one has ended.
func (c *Conn) starveIfShared() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	shared := len(c.streams) > 1
	if shared {
		c.starved = true
	}
	return shared
}

// SendBody sends body and its trailer, and ends the request. It goes on after the response has ended, unless the origin
// stops it. An error of the origin's side is a [message.WriteError], and ReadResponse has the last word on it.
// An error of body is returned as it is, after the stream has been reset. Nothing interrupts a Read of body.
func (s *Stream) SendBody(body message.Body) error {
	s.upload.Body = body
	err := message.Copy((*dataWriter)(s), &s.upload)
	if err == nil {
		return message.AsWriteError(s.sendEnd(message.TrailerFields(body.Trailer())))
	}
	if !message.IsWriteError(err) {
		s.failUpload(err)
	}
	return err
}

// failUpload resets the stream for a body that has failed. A response that is already whole stays so.
func (s *Stream) failUpload(err error) {
	if s.source.finalSize.Load() != unknownSize {
		s.quic.CancelWrite(quic.StreamErrorCode(http3.ErrCodeRequestCanceled))
		return
	}
	s.abort(http3.ErrCodeRequestCanceled, fmt.Errorf("the request's body failed: %w", err))
}

func (s *Stream) sendEnd(trailer message.Header) error {
	if len(trailer) > 0 {
		b := newFrameBuilder()
		defer b.free()
		for _, f := range trailer {
			b.addField(f.Name, f.Value)
		}
		if _, err := s.quic.Write(b.frame(frameHeaders)); err != nil {
			return s.explain(err)
		}
	}
	if err := s.endUpload(); err != nil {
		return s.explain(err)
	}
	return nil
}

func (s *Stream) endUpload() error {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	// Close would not tell why the stream has failed, or that the connection has.
	if err := s.quic.TryWriteAll(nil); err != nil {
		return err
	}
	s.uploadEnded = true
	if s.upload.Body != nil {
		s.c.lastUpload = time.Now()
	}
	return s.quic.Close()
}

// A dataWriter is a Stream as the [message.Sink] of its request's body.
type dataWriter Stream

func (w *dataWriter) Write(p []byte) (int, error) {
	b := newFrameBuilder()
	defer b.free()
	b.buf.Write(p)
	if _, err := w.quic.Write(b.frame(frameData)); err != nil {
		return 0, (*Stream)(w).explain(err)
	}
	return len(p), nil
}

// Flush only reports a stream that has failed, before SendBody waits for more of a body that is of no use.
func (w *dataWriter) Flush() error {
	if err := w.quic.TryWriteAll(nil); err != nil {
		return (*Stream)(w).explain(err)
	}
	return nil
}
