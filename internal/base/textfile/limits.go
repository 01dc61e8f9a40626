package textfile

import (
	"bytes"
	"errors"
	"fmt"
)

const (
	kiB = 1 << 10
	miB = 1 << 20
)

// A Kind is a kind of file, and its limits. They are far above real use, and keep a wrong path, such as that of a disk
// image or a device, from taking the machine's memory. docs/files.md states them.
type Kind struct {
	Name     string // with its article, for messages
	MaxSize  int    // bytes
	MaxLine  int    // bytes in one line
	MaxLines int
}

// The kinds of file that users give us.
var (
	Config    = Kind{Name: "a configuration file", MaxSize: 16 * miB, MaxLine: 16 * miB, MaxLines: 1_000_000} // JSON may be one line
	List      = Kind{Name: "a list", MaxSize: 256 * miB, MaxLine: miB, MaxLines: 10_000_000}
	Passwords = Kind{Name: "a password file", MaxSize: 64 * miB, MaxLine: 64 * kiB, MaxLines: 1_000_000}
	Keys      = Kind{Name: "a certificate or key file", MaxSize: 16 * miB, MaxLine: miB, MaxLines: 1_000_000}
	System    = Kind{Name: "a hosts or resolver file", MaxSize: 128 * miB, MaxLine: miB, MaxLines: 4_000_000}
	Zone      = Kind{Name: "a zone file", MaxSize: 64 * miB, MaxLine: miB, MaxLines: 2_000_000}
)

var errNotText = errors.New("not a text file: it holds NUL bytes")

func (k Kind) checkSize(size int64) error {
	if size > int64(k.MaxSize) {
		return fmt.Errorf("larger than %s, the limit for %s", formatSize(k.MaxSize), k.Name)
	}
	return nil
}

func formatSize(size int) string {
	switch {
	case size%miB == 0:
		return fmt.Sprintf("%d MiB", size/miB)
	case size%kiB == 0:
		return fmt.Sprintf("%d KiB", size/kiB)
	}
	return fmt.Sprintf("%d bytes", size)
}

// A lineMeter holds text to the limits on its lines, piece by piece.
type lineMeter struct {
	kind    Kind
	ended   int  // lines so far
	length  int  // of the line that has not ended
	afterCR bool // so an LF ends no further line
}

func (m *lineMeter) check(piece []byte) error {
	if bytes.IndexByte(piece, 0) >= 0 {
		return errNotText
	}
	for _, c := range piece {
		if c != '\n' && c != '\r' {
			m.length++
			m.afterCR = false
			continue
		}
		if m.length > m.kind.MaxLine {
			break
		}
		if c == '\r' || !m.afterCR {
			m.ended++
		}
		m.length, m.afterCR = 0, c == '\r'
	}
	switch {
	case m.length > m.kind.MaxLine:
		return fmt.Errorf("line %d is longer than %s, the limit for %s", m.ended+1, formatSize(m.kind.MaxLine), m.kind.Name)
	case m.ended > m.kind.MaxLines:
		return fmt.Errorf("more than %d lines, the limit for %s", m.kind.MaxLines, m.kind.Name)
	}
	return nil
}
