package h1

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// spareFields is room for what a proxy adds to a head, such as Date and Via.
const spareFields = 2

// errNoEmptyLine says that the connection was closed after a whole line of a head or trailer.
var errNoEmptyLine = fmt.Errorf("the head has no end: %w", io.ErrUnexpectedEOF)

// A headReader reads the lines of one head or trailer. All lines that have arrived are copied into one string, of which
// the fields are slices, so a head usually costs one allocation.
type headReader struct {
	in     *bufio.Reader
	budget int    // how many more bytes may be taken from in
	text   string // whole lines that have been taken, and not yet returned

	lenient  bool // repair or drop a bad line, as in a response, where a request would be refused
	repaired bool // a line was repaired or dropped
	bareLF   bool // a line ended without CR (RFC 9112 §2.2)
}

// readLine returns the next line without its end.
func (r *headReader) readLine() (string, error) {
	if r.text == "" {
		if err := r.takeLines(); err != nil {
			return "", err
		}
	}
	line, rest, _ := strings.Cut(r.text, "\n")
	r.text = rest
	line, hadCR := strings.CutSuffix(line, "\r")
	r.bareLF = r.bareLF || !hadCR
	if r.lenient && strings.HasSuffix(line, "\r") { // CRLF that was written in the text mode of Windows
		line, r.repaired = strings.TrimRight(line, "\r"), true
	}
	return line, nil
}

// readStartLine skips the empty lines that some peers leave after a body (RFC 9112 §2.2).
func (r *headReader) readStartLine() (string, error) {
	for {
		line, err := r.readLine()
		if line != "" || err != nil {
			return line, err
		}
	}
}

// takeLines consumes at least one line, and none past the first empty one.
func (r *headReader) takeLines() error {
	if _, err := r.in.Peek(1); err != nil {
		return err
	}
	unread := peekBuffered(r.in)
	size := wholeLines(unread)
	if size == 0 {
		return r.takeSplitLine()
	}
	if size > r.budget {
		return ErrHeadTooLarge
	}
	r.budget -= size
	r.text = string(unread[:size])
	r.in.Discard(size)
	return nil
}

// wholeLines returns the size of the whole lines at the start of data, up to and with the first empty one.
func wholeLines(data []byte) (size int) {
	for {
		length := bytes.IndexByte(data[size:], '\n')
		if length < 0 {
			return size
		}
		empty := length == 0 || data[size] == '\r' && len(bytes.TrimRight(data[size:][:length], "\r")) == 0
		size += length + 1
		if empty {
			return size
		}
	}
}

// takeSplitLine consumes a line whose end has not arrived, or lies beyond the buffer.
func (r *headReader) takeSplitLine() error {
	var line strings.Builder
	for {
		if _, err := r.in.Peek(1); err != nil {
			return unexpected(err)
		}
		part := peekBuffered(r.in)
		end := bytes.IndexByte(part, '\n')
		if end >= 0 {
			part = part[:end+1]
		}
		if len(part) > r.budget {
			return ErrHeadTooLarge
		}
		r.budget -= len(part)
		line.Write(part)
		r.in.Discard(len(part))
		if end >= 0 {
			r.text = line.String()
			return nil
		}
	}
}

// readFields appends the fields up to the empty line to header. No error repeats what was sent, which may hold a secret.
func (r *headReader) readFields(header message.Header) (message.Header, error) {
	header = slices.Grow(header, strings.Count(r.text, "\n")+spareFields)
	var folded []string // the lines that continue the last field
	continuable := false
	for {
		line, err := r.readLine()
		if err == io.EOF && folded == nil {
			return header, errNoEmptyLine
		}
		if err != nil {
			return header, unexpected(err)
		}
		if line, err = r.withoutLineBreaks(line); err != nil {
			return header, err
		}
		if continuable && startsWithSpace(line) {
			folded = append(folded, line)
			continue
		}
		if folded != nil {
			if err := r.unfold(&header[len(header)-1], folded); err != nil {
				return header, err
			}
			folded = nil
		}
		if line == "" {
			return header, nil
		}
		var field message.Field
		if field, continuable, err = r.parseField(line); err != nil {
			return header, err
		}
		if continuable {
			header = append(header, field)
		}
	}
}

// repair notes a fault that only a lenient reader puts up with. For a strict one it returns the error.
func (r *headReader) repair(fault string) error {
	if !r.lenient {
		return errors.New(fault)
	}
	r.repaired = true
	return nil
}

var lineBreaks = strings.NewReplacer("\r", " ", "\x00", " ")

// withoutLineBreaks deals with the bytes at which another parser might end the line (RFC 9110 §5.5).
func (r *headReader) withoutLineBreaks(line string) (string, error) {
	if strings.IndexByte(line, '\r') < 0 && strings.IndexByte(line, 0) < 0 {
		return line, nil
	}
	return lineBreaks.Replace(line), r.repair("a header field holds a CR or a NUL")
}

// unfold joins the lines of a field with spaces (RFC 9112 §5.2).
func (r *headReader) unfold(field *message.Field, lines []string) error {
	var value strings.Builder
	value.WriteString(field.Value)
	for _, line := range lines {
		value.WriteByte(' ')
		value.WriteString(message.TrimSpace(line))
	}
	field.Value = message.TrimSpace(value.String())
	if field.Is(contentLength) || field.Is(transferEncoding) {
		return r.repair("Content-Length or Transfer-Encoding is folded over several lines")
	}
	return nil
}

// parseField reports whether the line is a field. A lenient reader drops one that is not, as browsers do.
func (r *headReader) parseField(line string) (field message.Field, ok bool, err error) {
	name, value, hasColon := strings.Cut(line, ":")
	field = message.Field{Name: name, Value: message.TrimSpace(value)}
	if hasColon && isFieldName(name) {
		return field, true, nil
	}
	field.Name = strings.TrimRight(name, " \t")
	if hasColon && isFieldName(field.Name) {
		return field, true, r.repair("a header field has white space before its colon") // RFC 9112 §5.1
	}
	return field, false, r.repair("malformed header field: want NAME: VALUE")
}

// isFieldName takes any visible ASCII, and not only tokens: no parser mistakes such a name for another.
func isFieldName(name string) bool {
	for i := range len(name) {
		if name[i] <= ' ' || name[i] > '~' {
			return false
		}
	}
	return name != ""
}

func startsWithSpace(line string) bool { return line != "" && (line[0] == ' ' || line[0] == '\t') }

// cutWord returns the first word of a start line, and what follows the white space after it (RFC 9112 §3).
func cutWord(line string) (word, rest string) {
	for i := range len(line) {
		if line[i] == ' ' || line[i] == '\t' {
			return line[:i], message.TrimSpace(line[i:])
		}
	}
	return line, ""
}

// hasPrefixFold compares with an ASCII prefix, in any letter case.
func hasPrefixFold(s, prefix string) bool {
	return len(s) >= len(prefix) && strings.EqualFold(s[:len(prefix)], prefix)
}

func isDigit(b byte) bool { return '0' <= b && b <= '9' }
