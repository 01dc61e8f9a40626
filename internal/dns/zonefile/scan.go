package zonefile

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// maxFields is enough for the longest record, written in hexadecimal with a space after each digit.
const maxFields = 2*math.MaxUint16 + 16

var errOpenQuote = errors.New("a quote is never closed")

// An entry is one record or directive, which parentheses may spread over several lines.
type entry struct {
	line     int
	indented bool
	fields   []string // with their quotes and escapes
}

// scanner splits a zone file into entries (RFC 1035 §5.1). It also takes "#" or a shell's prompt at the start of a line
// as a comment, and a backslash at the end of a line as a continuation, which is how documents fold their examples.
type scanner struct {
	rest string
	line int
}

// next returns the next entry, which has no fields at the end of the file.
func (s *scanner) next() (entry, error) {
	for s.rest != "" {
		s.line++
		e := entry{line: s.line, indented: s.rest[0] == ' ' || s.rest[0] == '\t'}
		err := s.readFields(&e)
		if err != nil || len(e.fields) > 0 {
			return e, err
		}
	}
	return entry{}, nil
}

// readFields reads the fields of e, up to the first end of line outside parentheses.
func (s *scanner) readFields(e *entry) error {
	depth := 0
	for s.rest != "" {
		c, size := utf8.DecodeRuneInString(s.rest)
		switch {
		case c == '\n' && depth == 0:
			s.rest = s.rest[size:]
			return nil
		case c == '\n':
			s.line++
		case c == '\\' && continuationLength(s.rest) > 0:
			size = continuationLength(s.rest)
			s.line++
		case c == ';', len(e.fields) == 0 && (c == '#' || strings.HasPrefix(s.rest, "$ ")):
			comment, _, _ := strings.Cut(s.rest, "\n")
			size = len(comment)
		case c == '(':
			depth++
		case c == ')':
			depth--
			if depth < 0 {
				return errors.New(`")" without "("`)
			}
		case !unicode.IsSpace(c):
			var err error
			size, err = s.readField(e)
			if err != nil {
				return err
			}
		}
		s.rest = s.rest[size:]
	}
	if depth > 0 {
		return errors.New(`"(" is never closed`)
	}
	return nil
}

// continuationLength returns the length of the backslash that starts text and the line's end, or 0 if the line goes on.
func continuationLength(text string) int {
	rest, ends := strings.CutPrefix(strings.TrimLeft(text[1:], " \t"), "\n")
	if !ends {
		return 0
	}
	return len(text) - len(rest)
}

// readField adds the field at the start of s.rest to e, and returns its length in bytes.
func (s *scanner) readField(e *entry) (int, error) {
	if len(e.fields) == maxFields {
		return 0, fmt.Errorf(`the record has more than %d fields: is a "(" never closed?`, maxFields)
	}
	size, closed := fieldLength(s.rest)
	field := s.rest[:size]
	s.line += strings.Count(field, "\n")
	if !closed {
		// The examples of draft-nygren-httpbis-httpssvc end with the inner quote, and lack the outer one.
		isDraftExample := strings.HasSuffix(field, `\"`) && slices.Contains(e.fields, typeHTTPSSVC)
		if !isDraftExample {
			return 0, errOpenQuote
		}
		field += `"`
	}
	e.fields = append(e.fields, field)
	return size, nil
}

// fieldLength returns the length in bytes of the field that starts text, and whether its quotes are closed.
func fieldLength(text string) (size int, closed bool) {
	var quoted, escaped bool
	for i, c := range text {
		switch {
		case escaped:
			escaped = false
		case !quoted && strings.HasPrefix(text[i:], "\\\n"):
			return i, true
		case c == '\\':
			escaped = true
		case c == '"':
			quoted = !quoted
		case c == '\n', !quoted && endsField(c):
			return i, !quoted
		}
	}
	return len(text), !quoted
}

func endsField(c rune) bool { return unicode.IsSpace(c) || c == ';' || c == '(' || c == ')' }
