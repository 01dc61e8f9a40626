package h3

import (
	"bufio"
	"bytes"
	"io"
	"sync"

	"github.com/quic-go/qpack"
	"github.com/quic-go/quic-go/quicvarint"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// The types of frames (RFC 9114 §7.2).
const (
	frameData       = 0x00
	frameHeaders    = 0x01
	frameCancelPush = 0x03
	frameSettings   = 0x04
	frameGoAway     = 0x07
	frameMaxPushID  = 0x0d
)

// maxFrameHeader is the most that a type and a length take.
const maxFrameHeader = 16

// isExtension reports whether frames of a type are to be skipped. Those that only HTTP/2 has are not (RFC 9114 §7.2.8).
func isExtension(kind uint64) bool { return kind > 0x09 && kind != frameMaxPushID }

func appendFrameHeader(b []byte, kind uint64, length int) []byte {
	return quicvarint.Append(quicvarint.Append(b, kind), uint64(length))
}

// readFrameHeader returns io.EOF only if the stream ends between frames.
func readFrameHeader(r *bufio.Reader) (kind, length uint64, err error) {
	if _, err := r.Peek(1); err != nil {
		return 0, 0, err
	}
	kind, err = quicvarint.Read(r)
	if err == nil {
		length, err = quicvarint.Read(r)
	}
	return kind, length, withinFrame(err)
}

// nextFrame returns the header of the next frame that is not an extension.
func nextFrame(r *bufio.Reader) (kind, length uint64, err error) {
	for {
		kind, length, err = readFrameHeader(r)
		if err != nil || !isExtension(kind) {
			return kind, length, err
		}
		if err := skip(r, length); err != nil {
			return 0, 0, err
		}
	}
}

func skip(r *bufio.Reader, length uint64) error {
	_, err := io.CopyN(io.Discard, r, int64(length))
	return withinFrame(err)
}

// withinFrame returns the error of a read at a place where the stream may not end.
func withinFrame(err error) error {
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	return err
}

// readSection decodes the payload of a HEADERS frame. We allow no dynamic table, so a bad one harms no other stream.
func readSection(r *bufio.Reader, length uint64, section *message.Section) error {
	if length > uint64(section.Limit) {
		return message.Malformed("a head or trailer of more than %d bytes", section.Limit)
	}
	var block []byte
	var err error
	if int(length) <= r.Size() {
		block, err = r.Peek(int(length))
		r.Discard(len(block))
	} else {
		block = make([]byte, length)
		_, err = io.ReadFull(r, block)
	}
	if err != nil {
		return withinFrame(err)
	}
	for decode := qpack.NewDecoder().Decode(block); ; {
		f, err := decode()
		if err == io.EOF {
			return nil
		}
		if err != nil {
			return message.Malformed("QPACK: %v", err)
		}
		if !section.Add(f.Name, f.Value) {
			return nil
		}
	}
}

// A frameBuilder puts a frame together, so that it takes one write.
type frameBuilder struct {
	buf     bytes.Buffer // room for the header, and then the payload
	encoder *qpack.Encoder
}

var builders = sync.Pool{New: func() any {
	b := new(frameBuilder)
	b.encoder = qpack.NewEncoder(&b.buf)
	return b
}}

func newFrameBuilder() *frameBuilder {
	b := builders.Get().(*frameBuilder)
	var room [maxFrameHeader]byte
	b.buf.Write(room[:])
	return b
}

func (b *frameBuilder) addField(name, value string) {
	_ = b.encoder.WriteField(qpack.HeaderField{Name: name, Value: value}) // a bytes.Buffer does not fail
}

// frame returns the frame, which is valid until free.
func (b *frameBuilder) frame(kind uint64) []byte {
	var room [maxFrameHeader]byte
	header := appendFrameHeader(room[:0], kind, b.buf.Len()-maxFrameHeader)
	frame := b.buf.Bytes()[maxFrameHeader-len(header):]
	copy(frame, header)
	return frame
}

func (b *frameBuilder) free() {
	b.buf.Reset()
	b.encoder.Close()
	builders.Put(b)
}
