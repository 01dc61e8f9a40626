package textfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"golang.org/x/text/transform"
)

const pieceSize = 64 * kiB

// Read returns the text of a file, as [Decode] gives it. The file may be a pipe or a device. Every error names it.
func (k Kind) Read(path string) (string, error) {
	return k.readFile(path, Kind.readText)
}

// ReadBytes returns a file that need not be text. Only the limit on its size applies.
func (k Kind) ReadBytes(path string) ([]byte, error) {
	raw, err := k.readFile(path, func(k Kind, r io.Reader, size int) (string, error) { return k.collect(r, size, nil) })
	return []byte(raw), err
}

// ReadStream is Read for an open stream, such as standard input. It waits for as long as the stream takes.
func (k Kind) ReadStream(name string, r io.Reader) (string, error) {
	text, err := k.inStream().readText(r, 0)
	return text, withName(name, err)
}

// A readFunc reads r to its end. The size is what to expect, or zero if that is not known.
type readFunc func(k Kind, r io.Reader, size int) (string, error)

func (k Kind) readFile(path string, read readFunc) (content string, err error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		content, err = k.inStream().readSpecial(path, info, read)
		return content, withName(path, err)
	}

	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	if info, err = file.Stat(); err != nil {
		return "", err
	}
	if err := k.checkSize(info.Size()); err != nil {
		return "", withName(path, err)
	}
	content, err = read(k, file, int(info.Size()))
	return content, withName(path, err)
}

func withName(name string, err error) error {
	_, isNamed := errors.AsType[*fs.PathError](err)
	if err == nil || isNamed {
		return err
	}
	return fmt.Errorf("%s: %w", name, err)
}

// readText checks the text as it comes, so that a stream without an end is refused at the first limit that it passes.
func (k Kind) readText(r io.Reader, size int) (string, error) {
	buffered := bufio.NewReader(r)
	start, err := buffered.Peek(encodingMarkSize)
	switch {
	case errors.Is(err, io.EOF): // a terminal reports its end only once
		return Decode(start)
	case err != nil:
		return "", err
	}
	start, _ = buffered.Peek(buffered.Buffered())
	if err := checkNotBinary(start); err != nil {
		return "", err
	}
	r = buffered
	if enc := detectEncoding(start); enc != nil {
		r, size = transform.NewReader(r, enc.NewDecoder()), size/2
	}
	var endings endingFilter
	lines := lineMeter{kind: k}
	text, err := k.collect(r, size, func(piece []byte, isLast bool) ([]byte, error) {
		if err := lines.check(piece); err != nil {
			return nil, err
		}
		return endings.convert(piece, isLast), nil
	})
	return tidy(text), err
}

// A pieceFilter returns what to keep of the next piece of a file.
type pieceFilter func(piece []byte, isLast bool) ([]byte, error)

// collect reads r to its end, through the filter if there is one. What goes beyond the expected size is kept in pieces
// and joined once, since a growing buffer would take several times the limit.
func (k Kind) collect(r io.Reader, size int, filter pieceFilter) (string, error) {
	var expected strings.Builder
	expected.Grow(size)
	var further []string
	var total int64
	buffer := make([]byte, pieceSize)
	for {
		n, readErr := r.Read(buffer)
		piece, isLast := buffer[:n], errors.Is(readErr, io.EOF)
		total += int64(n)
		err := k.checkSize(total)
		if err == nil && filter != nil {
			piece, err = filter(piece, isLast)
		}
		if err != nil {
			return "", err
		}
		if total <= int64(size) {
			expected.Write(piece)
		} else if len(piece) > 0 {
			further = append(further, string(piece))
		}
		if isLast {
			return strings.Join(append([]string{expected.String()}, further...), ""), nil
		}
		if readErr != nil {
			return "", readErr
		}
	}
}

// An endingFilter converts line endings piece by piece, so that a large file from Windows is not held twice.
type endingFilter struct {
	heldCRs int // they ended the last piece, and an LF may follow
	out     []byte
}

// convert returns the piece with "\n" for each line ending, as lineEndings does. The result is valid until the next call.
func (f *endingFilter) convert(piece []byte, isLast bool) []byte {
	if f.heldCRs == 0 && bytes.IndexByte(piece, '\r') < 0 {
		return piece
	}
	f.out = f.out[:0]
	for len(piece) > 0 {
		if piece[0] == '\r' {
			f.heldCRs++
			piece = piece[1:]
			continue
		}
		if piece[0] == '\n' {
			f.heldCRs -= min(f.heldCRs, 2) // "\r\n" and "\r\r\n" are one ending
		}
		f.releaseCRs()
		end := bytes.IndexByte(piece, '\r')
		if end < 0 {
			end = len(piece)
		}
		f.out, piece = append(f.out, piece[:end]...), piece[end:]
	}
	if isLast {
		f.releaseCRs()
	}
	return f.out
}

func (f *endingFilter) releaseCRs() {
	for ; f.heldCRs > 0; f.heldCRs-- {
		f.out = append(f.out, '\n')
	}
}

// IsBlank reports whether path is a regular file with nothing but white space, which is what a failed download leaves
// after `curl URL >FILE` or `echo "$(curl URL)" >FILE`.
func IsBlank(path string) bool {
	const maxBlankSize = 4096
	info, err := os.Stat(path)
	if err != nil || !info.Mode().IsRegular() || info.Size() > maxBlankSize {
		return false
	}
	raw, err := os.ReadFile(path)
	if err != nil {
		return false
	}
	text, err := Decode(raw)
	return err == nil && strings.TrimSpace(text) == ""
}
