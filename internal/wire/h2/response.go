package h2

import (
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// maxInterimSize bounds the interim heads that wait for a slow caller. Flow control does not cover them.
const maxInterimSize = 64 << 10

type interimHead struct {
	*message.Response
	size int
}

// ReadResponse returns the next head, interim or final. A final one has no Body if it ended the stream, or if its
// status or the method allow none. While the caller is far behind, interim heads other than a 100 are dropped.
func (s *Stream) ReadResponse() (*message.Response, error) {
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	for {
		switch {
		case s.abandoned != nil:
			return nil, s.abandoned
		case len(s.interim) > 0:
			head := s.interim[0]
			s.interim = slices.Delete(s.interim, 0, 1)
			s.interimSize -= head.size
			return head.Response, nil
		case s.final != nil:
			resp := s.final
			s.final = nil
			return resp, nil
		case s.receiveErr != nil && s.receiveErr != io.EOF:
			return nil, s.receiveErr
		case s.answered:
			return nil, errors.New("the final response has already been read")
		}
		s.readable.Wait()
	}
}

func (s *Stream) onFields(section *message.Section, ended bool) {
	var err error
	switch {
	case s.receiveErr != nil:
		return
	case !s.answered:
		err = s.onHead(section, ended)
	case ended:
		s.trailer, err = section.Trailer()
	default:
		err = message.Malformed("a second head, or a trailer that does not end the stream")
	}
	switch {
	case err != nil:
		s.reject(err, ended)
	case ended:
		s.endResponse()
	}
}

func (s *Stream) onHead(section *message.Section, ended bool) error {
	s.c.sampleRTT(s.opened)
	resp, err := section.Response(s.method, ended)
	if err != nil {
		return err
	}
	resp.Version = "2"
	s.readable.Broadcast()
	if resp.Status < http.StatusOK {
		s.queueInterim(interimHead{resp, section.Size()})
		return nil
	}
	s.final, s.answered = resp, true
	s.wantsContent = !ended && message.HasBody(s.method, resp.Status)
	if s.wantsContent {
		s.meter.Length = resp.Length
		resp.Body = (*responseBody)(s)
	}
	return nil
}

func (s *Stream) queueInterim(head interimHead) {
	isContinue := func(h interimHead) bool { return h.Status == http.StatusContinue }
	hasRoom := s.interimSize < maxInterimSize
	awaited := isContinue(head) && !slices.ContainsFunc(s.interim, isContinue)
	if hasRoom || awaited {
		s.interim = append(s.interim, head)
		s.interimSize += head.size
	}
}

func (s *Stream) onData(f *http2.DataFrame) {
	switch {
	case s.receiveErr != nil:
		return
	case !s.answered:
		s.reject(message.Malformed("content before the final head"), f.StreamEnded())
		return
	case int64(f.Length) > s.window.credit:
		s.reset(http2.ErrCodeFlowControl, violation{http2.ErrCodeFlowControl, "more data than the stream's window"})
		return
	}
	if refilled, ok := s.window.spend(int64(f.Length)); ok {
		s.c.sampleRTT(refilled)
	}
	if s.wantsContent {
		n, err := s.meter.Add(len(f.Data()))
		s.content.write(f.Data()[:n])
		s.readable.Broadcast()
		if err != nil {
			s.reject(message.Malformed("%w", err), f.StreamEnded())
			return
		}
	}
	if f.StreamEnded() {
		s.endResponse()
	} else if s.content.size == 0 { // it was padding, or dropped, so no Read will return its credit
		s.refill()
	}
}

func (s *Stream) endResponse() {
	if err := s.meter.End(); err != nil {
		s.reject(message.Malformed("%w", err), true)
		return
	}
	s.stopReceiving(io.EOF)
}

// reject fails the stream for a malformed response. If that has ended, there may be nothing left to reset.
func (s *Stream) reject(err error, ended bool) {
	if ended {
		s.stopReceiving(err)
	}
	s.reset(http2.ErrCodeProtocol, err)
}

func (s *Stream) refill() {
	if increment := s.window.refill(s.content.size); increment > 0 {
		s.c.writeWindowUpdate(s.id, increment)
	}
}

// A responseBody is a Stream as the [message.Body] of its response.
type responseBody Stream

func (b *responseBody) Read(p []byte) (int, error) {
	s := (*Stream)(b)
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	for !b.ready() {
		s.readable.Wait()
	}
	if s.abandoned != nil {
		return 0, s.abandoned
	}
	n := s.content.read(p)
	if s.receiveErr == nil {
		s.window.tune(n, time.Now(), s.c.rtt)
		s.refill()
	}
	if s.content.size > 0 {
		return n, nil
	}
	return n, s.receiveErr
}

func (b *responseBody) Ready() bool {
	b.c.mu.Lock()
	defer b.c.mu.Unlock()
	return b.ready()
}

func (b *responseBody) ready() bool {
	return b.content.size > 0 || b.receiveErr != nil || b.abandoned != nil
}

func (b *responseBody) Trailer() message.Header {
	b.c.mu.Lock()
	defer b.c.mu.Unlock()
	return b.trailer
}
