package h2

import (
	"errors"
	"fmt"
	"time"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

var errUploadEnded = errors.New("the request has already ended")

// SendBody sends body and its trailer, and ends the request. It goes on after the response has ended, unless the origin
// resets the stream. An error of the origin's side is a [message.WriteError], and ReadResponse has the last word on it.
// An error of body is returned as it is, after the stream has been reset. Nothing interrupts a Read of body.
func (s *Stream) SendBody(body message.Body) error {
	s.upload.Body = body
	err := message.Copy((*dataWriter)(s), &s.upload)
	var trailer message.Header
	if err == nil {
		trailer = message.TrailerFields(body.Trailer())
	}

	c := s.c
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err != nil:
		s.reset(http2.ErrCodeCancel, fmt.Errorf("the request's body failed: %w", err))
		return err
	case s.sendErr != nil:
		return message.AsWriteError(s.sendErr)
	case len(trailer) > 0:
		for _, f := range trailer {
			c.encodeField(f.Name, f.Value)
		}
		c.writeBlock(s.id, true)
	default:
		_ = c.framer.WriteData(s.id, true, nil)
		c.queue.flush()
	}
	c.lastUpload = time.Now()
	s.stopSending(errUploadEnded)
	return nil
}

func (s *Stream) sendWindow() int64 { return s.c.streamWindow + s.sendBalance }

// A dataWriter is a Stream as the [message.Sink] of its request's body.
type dataWriter Stream

func (w *dataWriter) Write(p []byte) (int, error) {
	s, c := (*Stream)(w), w.c
	c.mu.Lock()
	defer c.mu.Unlock()
	for sent := 0; sent < len(p); {
		if s.sendErr != nil {
			return sent, s.sendErr
		}
		credit := min(s.sendWindow(), c.sendWindow, s.reservedCredit+c.spareCredit())
		if credit <= 0 || c.queue.size() >= maxQueuedData {
			c.queue.flush()
			c.sendable.Wait()
			continue
		}
		n := min(credit, int64(len(p)-sent), frameSize)
		_ = c.framer.WriteData(s.id, false, p[sent:][:n])
		sent += int(n)
		s.sendBalance -= n
		c.sendWindow -= n
		reserved := min(n, s.reservedCredit)
		s.reservedCredit -= reserved
		c.reservedCredit -= reserved
	}
	return len(p), nil
}

// Flush also reports a stream that has failed, before SendBody waits for more of a body that is of no use.
func (w *dataWriter) Flush() error {
	w.c.mu.Lock()
	defer w.c.mu.Unlock()
	if w.c.queue.size() > 0 {
		w.c.queue.flush()
	}
	return w.sendErr
}
