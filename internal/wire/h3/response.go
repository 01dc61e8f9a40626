package h3

import (
	"bufio"
	"errors"
	"io"
	"net/http"

	"github.com/quic-go/quic-go/http3"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// readAhead holds the first packet of a response. Larger reads pass it by.
const readAhead = 1536

func (s *Stream) startReading() {
	s.source.start(s.quic)
	s.frames = bufio.NewReaderSize(&s.source, readAhead)
}

// ReadResponse returns the next head, interim or final. A final one has no Body if it ended the stream, or if its
// status or the method allow none. Heads that wait for the caller are bounded by the stream's window.
func (s *Stream) ReadResponse() (*message.Response, error) {
	if s.answered { // which only this goroutine sets
		return nil, errors.New("the final response has already been read")
	}
	resp, err := s.readHead()
	if err != nil {
		return nil, s.failResponse(err)
	}
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	if s.aborted != nil {
		return nil, s.aborted
	}
	s.answered = resp.Status >= http.StatusOK
	s.responseEnded = s.answered && resp.Body == nil
	s.endUnread = s.responseEnded && !s.atEnd()
	return resp, nil
}

func (s *Stream) readHead() (*message.Response, error) {
	kind, length, err := nextFrame(s.frames)
	if err != nil {
		return nil, err
	}
	if kind != frameHeaders {
		return nil, message.Malformed("a frame of type %#x before the final head", kind)
	}
	section := message.Section{Limit: s.c.cfg.MaxHead}
	if err := readSection(s.frames, length, &section); err != nil {
		return nil, err
	}
	// The end of a stream can come a packet later than the head. That is worth waiting for only when the head is also the
	// trailer of a gRPC call, which has to end the stream again when it is passed on.
	ended := false
	if s.atEnd() || section.Has("grpc-status") {
		_, err := s.frames.Peek(1)
		ended = err == io.EOF
	}
	resp, err := section.Response(s.method, ended)
	if err != nil {
		return nil, err
	}
	resp.Version = "3"
	if !ended && message.HasBody(s.method, resp.Status) {
		s.meter.Length = resp.Length
		resp.Body = (*responseBody)(s)
	}
	return resp, nil
}

func (s *Stream) atEnd() bool { return s.frames.Buffered() == 0 && s.source.drained() }

// failResponse resets the stream for a response that cannot go on, and returns the error for the caller.
func (s *Stream) failResponse(err error) error {
	err = s.explain(err)
	code := http3.ErrCodeRequestCanceled
	if errors.Is(err, message.ErrMalformed) {
		code = http3.ErrCodeMessageError
	}
	s.abort(code, err)
	return err
}

// readContent reads from the DATA frames. It returns io.EOF at the end of the stream.
func (s *Stream) readContent(p []byte) (int, error) {
	if s.source.abandoned.Load() {
		return 0, errStreamClosed
	}
	for s.frameLeft == 0 {
		kind, length, err := nextFrame(s.frames)
		switch {
		case err != nil:
			return 0, err
		case kind == frameData:
			s.frameLeft = length
		case kind == frameHeaders:
			return 0, s.readTrailer(length)
		default:
			return 0, message.Malformed("a frame of type %#x in the content", kind)
		}
	}
	n, err := s.frames.Read(p[:min(uint64(len(p)), s.frameLeft)])
	s.frameLeft -= uint64(n)
	n, excess := s.meter.Add(n)
	switch {
	case excess != nil:
		return n, message.Malformed("%w", excess)
	case s.frameLeft > 0:
		return n, withinFrame(err)
	}
	return n, err
}

// readTrailer returns io.EOF if the stream ends after the trailer, as it should.
func (s *Stream) readTrailer(length uint64) error {
	section := message.Section{Limit: s.c.cfg.MaxHead}
	if err := readSection(s.frames, length, &section); err != nil {
		return err
	}
	trailer, err := section.Trailer()
	if err != nil {
		return err
	}
	s.trailer = trailer
	kind, _, err := nextFrame(s.frames)
	if err != nil {
		return err
	}
	return message.Malformed("a frame of type %#x after the trailer", kind)
}

// endResponse returns io.EOF if the response may end here.
func (s *Stream) endResponse() error {
	if err := s.meter.End(); err != nil {
		return s.failResponse(message.Malformed("%w", err))
	}
	s.c.mu.Lock()
	defer s.c.mu.Unlock()
	s.responseEnded = true
	return io.EOF
}

// A responseBody is a Stream as the [message.Body] of its response.
type responseBody Stream

func (b *responseBody) Read(p []byte) (int, error) {
	s := (*Stream)(b)
	if s.bodyErr != nil {
		return 0, s.bodyErr
	}
	n, err := s.readContent(p)
	if err == io.EOF {
		s.bodyErr = s.endResponse()
	} else if err != nil {
		s.bodyErr = s.failResponse(err)
	}
	return n, s.bodyErr
}

// Ready knows only what has been read ahead, because quic-go does not tell what it holds.
func (b *responseBody) Ready() bool {
	if b.bodyErr != nil || b.source.drained() {
		return true
	}
	ahead, _ := b.frames.Peek(b.frames.Buffered())
	if b.frameLeft > 0 || len(ahead) == 0 {
		return len(ahead) > 0
	}
	length, size, err := quicvarint.Parse(ahead[1:])
	return ahead[0] == frameData && err == nil && length > 0 && len(ahead) > 1+size
}

func (b *responseBody) Trailer() message.Header { return b.trailer }
