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

// maxStreamSize bounds a pipe or a device. Its size is not known beforehand, so the refusal takes as long as reading that much.
const maxStreamSize = 128 * miB

// inStream returns the limits for a file of this kind that comes through a pipe or a device.
func (k Kind) inStream() Kind {
	if k.MaxSize > maxStreamSize {
		k.Name, k.MaxSize = k.Name+" in a pipe", maxStreamSize
	}
	return k
}

// binaryFormats are the first bytes of what is often downloaded in place of text, and what to do about it.
var binaryFormats = []struct{ magic, advice string }{
	{"\x1f\x8b", "compressed with gzip; unpack it first"},
	{"PK\x03\x04", "a zip archive or an office document; unpack it, or save it as text"},
	{"\xfd7zXZ", "compressed with xz; unpack it first"},
	{"\x28\xb5\x2f\xfd", "compressed with zstd; unpack it first"},
	{"7z\xbc\xaf", "a 7-Zip archive; unpack it first"},
	{"SQLite format 3\x00", "an SQLite database; export it as text"},
	{"\x00\x00\x00\x02\x00\x00\x00\x01", rawZoneAdvice},
	{"\x00\x00\x00\x02\x00\x00\x00\x00", rawZoneAdvice},
}

// rawZoneAdvice is for the format in which BIND keeps its secondary and signed zones.
const rawZoneAdvice = "a zone in BIND's raw format; convert it with: named-compilezone -f raw -F text -o NEW ZONE FILE"

func checkNotBinary(start []byte) error {
	for _, format := range binaryFormats {
		if bytes.HasPrefix(start, []byte(format.magic)) {
			return errors.New("not a text file: it is " + format.advice)
		}
	}
	return nil
}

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
	piece = m.skipShortLines(piece)
	for len(piece) > 0 {
		end := indexLineEnd(piece)
		if end < 0 {
			m.length += len(piece)
			m.afterCR = false
			break
		}
		m.length += end
		if m.length > m.kind.MaxLine {
			break
		}
		completesCRLF := piece[end] == '\n' && end == 0 && m.afterCR
		if !completesCRLF {
			m.ended++
		}
		m.length, m.afterCR = 0, piece[end] == '\r'
		piece = piece[end+1:]
	}
	switch {
	case m.length > m.kind.MaxLine:
		return fmt.Errorf("line %d is longer than %s, the limit for %s", m.ended+1, formatSize(m.kind.MaxLine), m.kind.Name)
	case m.ended > m.kind.MaxLines:
		return fmt.Errorf("more than %d lines, the limit for %s", m.kind.MaxLines, m.kind.Name)
	}
	return nil
}

// skipShortLines counts the whole lines of a piece at once if none can be too long, and returns the rest.
func (m *lineMeter) skipShortLines(piece []byte) []byte {
	end := bytes.LastIndexByte(piece, '\n') + 1
	hasCR := m.afterCR || bytes.IndexByte(piece, '\r') >= 0
	if end == 0 || hasCR || m.length+end > m.kind.MaxLine {
		return piece
	}
	m.ended += bytes.Count(piece, []byte{'\n'})
	m.length = 0
	return piece[end:]
}

// indexLineEnd is bytes.IndexAny(text, "\r\n"), several times as fast. It searches short stretches, so that text with only
// one of the two is not searched to its end for every line.
func indexLineEnd(text []byte) int {
	const stretch = 256
	for start := 0; start < len(text); start += stretch {
		part := text[start:min(start+stretch, len(text))]
		lf := bytes.IndexByte(part, '\n')
		if lf >= 0 {
			part = part[:lf]
		}
		cr := bytes.IndexByte(part, '\r')
		switch {
		case cr >= 0:
			return start + cr
		case lf >= 0:
			return start + lf
		}
	}
	return -1
}
