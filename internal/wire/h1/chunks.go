package h1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strconv"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A chunk's extensions are dropped. Its size line may be as long as its data and sizeLineSlack, and over a whole body
// maxChunkExcess longer. The slack has room for a signature on each chunk.
const (
	sizeLineSlack  = 256
	maxChunkExcess = 16 << 10
)

var errMalformedChunk = errors.New("malformed chunked encoding")

// A chunkReader returns the data of chunks as soon as any has arrived, and io.EOF before the trailer (RFC 9112 §7.1).
//
// In a request only CRLF ends a line, since parsers that disagree on line ends allow request smuggling.
type chunkReader struct {
	lenient  bool  // take what browsers take in a response
	repaired bool  // it had to
	left     int64 // of this chunk's data
	begun    bool  // so the next size follows a line end
	excess   int64
	err      error
}

func (c *chunkReader) read(in *bufio.Reader, p []byte) (n int, err error) {
	// Small chunks that have all arrived go on as one.
	for c.err == nil && n < len(p) && (n == 0 || c.ready(in)) {
		if c.left == 0 {
			c.err = c.nextChunk(in)
			continue
		}
		read, err := in.Read(p[n:][:min(int64(len(p)-n), c.left)])
		n += read
		c.left -= int64(read)
		c.err = unexpected(err)
	}
	if n > 0 {
		return n, nil // the end waits for the next call, since reading the trailer may block
	}
	return 0, c.err
}

// ready reports whether what has arrived holds data or the body's very end, and not just framing.
func (c *chunkReader) ready(in *bufio.Reader) bool {
	unread := peekBuffered(in)
	switch {
	case c.err == io.EOF:
		return endsTrailer(unread)
	case c.err != nil:
		return false
	case c.left > 0:
		return len(unread) > 0
	}
	sizeLine, rest, _ := bytes.Cut(bytes.TrimLeft(unread, "\r\n"), []byte("\n"))
	if size, _ := parseChunkSize(sizeLine); size == 0 {
		return endsTrailer(rest)
	}
	return len(rest) > 0
}

func endsTrailer(data []byte) bool {
	return bytes.HasPrefix(data, []byte("\r\n")) || bytes.Contains(data, []byte("\r\n\r\n"))
}

func (c *chunkReader) nextChunk(in *bufio.Reader) error {
	if c.begun {
		rest, err := c.readLine(in)
		if err != nil {
			return err
		}
		if len(rest) > 0 {
			return errMalformedChunk
		}
	}
	line, err := c.readLine(in)
	if err != nil {
		return err
	}
	if c.lenient {
		line = c.withoutPadding(line)
	}
	size, ok := parseChunkSize(line)
	c.begun, c.left = true, size
	c.excess = max(0, c.excess+int64(len(line)-sizeLineSlack)-c.left)
	if !ok || c.excess > maxChunkExcess {
		return errMalformedChunk
	}
	if size == 0 {
		return io.EOF
	}
	return nil
}

// withoutPadding drops the white space before a size, and whatever follows the white space after it.
func (c *chunkReader) withoutPadding(line []byte) []byte {
	line = bytes.Trim(line, " \t")
	if end := bytes.IndexAny(line, "; \t"); end >= 0 && line[end] != ';' {
		line, c.repaired = line[:end], true
	}
	return line
}

func parseChunkSize(line []byte) (size int64, ok bool) {
	digits, _, _ := bytes.Cut(line, []byte(";"))
	n, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t\r")), 16, 63)
	return int64(n), err == nil
}

func (c *chunkReader) readLine(in *bufio.Reader) ([]byte, error) {
	line, err := in.ReadSlice('\n')
	if errors.Is(err, bufio.ErrBufferFull) {
		line, err = readLongLine(in, line)
	}
	if err != nil {
		return nil, unexpected(err)
	}
	line, hadCR := bytes.CutSuffix(line[:len(line)-1], []byte("\r"))
	if c.lenient && bytes.HasSuffix(line, []byte("\r")) {
		line, c.repaired = bytes.TrimRight(line, "\r"), true
	}
	if !hadCR && !c.lenient || bytes.IndexByte(line, '\r') >= 0 {
		return nil, errMalformedChunk
	}
	c.repaired = c.repaired || !hadCR
	return line, nil
}

// readLongLine finishes a line whose start has filled the buffer.
func readLongLine(in *bufio.Reader, start []byte) ([]byte, error) {
	line := bytes.Clone(start)
	for len(line) <= maxChunkExcess {
		part, err := in.ReadSlice('\n')
		line = append(line, part...)
		if !errors.Is(err, bufio.ErrBufferFull) {
			return line, err
		}
	}
	return nil, errMalformedChunk
}

// readTrailer reads what follows the last chunk.
func (c *chunkReader) readTrailer(in *bufio.Reader, limit int) (message.Header, error) {
	next, err := in.Peek(1)
	if err == io.EOF && c.lenient { // the last chunk has shown that the content is whole
		c.repaired = true
		return nil, nil
	}
	if err != nil {
		return nil, unexpected(err)
	}
	if next[0] == '\r' && bytes.HasPrefix(peekBuffered(in), []byte("\r\n")) {
		in.Discard(len("\r\n"))
		return nil, nil
	}
	head := headReader{in: in, budget: limit, lenient: c.lenient}
	trailer, err := head.readFields(nil)
	if err == nil && head.bareLF {
		err = head.repair(errMalformedChunk.Error())
	}
	c.repaired = c.repaired || head.repaired
	if err != nil {
		c.err = err // so that another Read does not start a trailer in the middle of this one
	}
	return trailer, err
}
