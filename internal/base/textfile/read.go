package textfile

import (
	"bufio"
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
	return k.readFile(path, k.readText)
}

// ReadBytes returns a file that need not be text. Only the limit on its size applies.
func (k Kind) ReadBytes(path string) ([]byte, error) {
	raw, err := k.readFile(path, func(r io.Reader, size int) (string, error) { return k.collect(r, size, nil) })
	return []byte(raw), err
}

// ReadStream is Read for an open stream, such as standard input. It waits for as long as the stream takes.
func (k Kind) ReadStream(name string, r io.Reader) (string, error) {
	text, err := k.readText(r, 0)
	return text, withName(name, err)
}

// A readFunc reads r to its end. The size is what to expect, or zero if that is not known.
type readFunc func(r io.Reader, size int) (string, error)

func (k Kind) readFile(path string, read readFunc) (content string, err error) {
	info, err := os.Stat(path)
	if err == nil && !info.Mode().IsRegular() {
		content, err = readSpecial(path, info, read)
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
	content, err = read(file, int(info.Size()))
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
	r = buffered
	if enc := detectEncoding(start); enc != nil {
		r, size = transform.NewReader(r, enc.NewDecoder()), size/2
	}
	lines := lineMeter{kind: k}
	text, err := k.collect(r, size, lines.check)
	return tidy(text), err
}

// collect reads r to its end, and shows each piece to check, if there is one. What goes beyond the expected size is
// kept in pieces and joined once, since a growing buffer would take several times the limit.
func (k Kind) collect(r io.Reader, size int, check func(piece []byte) error) (string, error) {
	var expected strings.Builder
	expected.Grow(size)
	var further []string
	var total int64
	buffer := make([]byte, pieceSize)
	for {
		n, readErr := r.Read(buffer)
		piece := buffer[:n]
		total += int64(n)
		if err := k.checkSize(total); err != nil {
			return "", err
		}
		if check != nil {
			if err := check(piece); err != nil {
				return "", err
			}
		}
		if total <= int64(size) {
			expected.Write(piece)
		} else if n > 0 {
			further = append(further, string(piece))
		}
		if errors.Is(readErr, io.EOF) {
			return strings.Join(append([]string{expected.String()}, further...), ""), nil
		}
		if readErr != nil {
			return "", readErr
		}
	}
}
