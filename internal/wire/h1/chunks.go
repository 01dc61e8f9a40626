package h1

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strconv"
)

// A chunk's extensions are dropped. Its size line may be as long as its data and sizeLineSlack, and over a whole body
// maxChunkExcess longer.
const (
	sizeLineSlack  = 64
	maxChunkExcess = 16 << 10
)

var errMalformedChunk = errors.New("malformed chunked encoding")

// A chunkReader returns the data of chunks as soon as any has arrived, and io.EOF before the trailer (RFC 9112 §7.1).
type chunkReader struct {
	in     *bufio.Reader
	left   int64 // of this chunk's data
	begun  bool  // so the next size follows a line end
	excess int64
	err    error
}

func (c *chunkReader) Read(p []byte) (n int, err error) {
	// Small chunks that have all arrived go on as one.
	for c.err == nil && n < len(p) && (n == 0 || c.ready()) {
		if c.left == 0 {
			c.err = c.nextChunk()
			continue
		}
		read, err := c.in.Read(p[n:][:min(int64(len(p)-n), c.left)])
		n += read
		c.left -= int64(read)
		c.err = unexpected(err)
	}
	if n > 0 {
		return n, nil // the end waits for the next call, since reading the trailer may block
	}
	return 0, c.err
}

// ready reports whether what has arrived holds data, and not just framing.
func (c *chunkReader) ready() bool {
	unread, _ := c.in.Peek(c.in.Buffered())
	if c.left == 0 {
		_, unread, _ = bytes.Cut(bytes.TrimLeft(unread, "\r\n"), []byte("\n"))
	}
	return c.err == nil && len(unread) > 0
}

func (c *chunkReader) nextChunk() error {
	if c.begun {
		rest, err := c.readLine()
		if err != nil {
			return err
		}
		if len(rest) > 0 {
			return errMalformedChunk
		}
	}
	line, err := c.readLine()
	if err != nil {
		return err
	}
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(bytes.TrimRight(digits, " \t")), 16, 63)
	c.begun, c.left = true, int64(size)
	c.excess = max(0, c.excess+int64(len(line)-sizeLineSlack)-c.left)
	if err != nil || c.excess > maxChunkExcess {
		return errMalformedChunk
	}
	if size == 0 {
		return io.EOF
	}
	return nil
}

// readLine accepts only CRLF as a line end. Parsers that disagree on line ends allow request smuggling.
func (c *chunkReader) readLine() ([]byte, error) {
	line, err := c.in.ReadSlice('\n')
	if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
		return nil, unexpected(err)
	}
	line, ok := bytes.CutSuffix(line, []byte("\r\n"))
	if !ok || bytes.IndexByte(line, '\r') >= 0 {
		return nil, errMalformedChunk
	}
	return line, nil
}

func unexpected(err error) error {
	if err == io.EOF {
		return io.ErrUnexpectedEOF
	}
	return err
}
