package zonefile

import (
	"errors"
	"strings"
	"unicode"
	"unicode/utf8"
)

// An entry is one record or directive, which parentheses may spread over several lines.
type entry struct {
	line     int
	indented bool
	fields   []string // with their quotes and escapes
}

// scanner splits a zone file into entries (RFC 1035 §5.1). It also takes "#" at the start of a line as a comment.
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
		case c == ';', c == '#' && len(e.fields) == 0:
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
			if size, err = s.fieldLength(); err != nil {
				return err
			}
			e.fields = append(e.fields, s.rest[:size])
			s.line += strings.Count(s.rest[:size], "\n")
		}
		s.rest = s.rest[size:]
	}
	if depth > 0 {
		return errors.New(`"(" is never closed`)
	}
	return nil
}

// fieldLength returns the length in bytes of the field at the start of s.rest.
func (s *scanner) fieldLength() (int, error) {
	var quoted, escaped bool
	for i, c := range s.rest {
		switch {
		case escaped:
			escaped = false
		case c == '\\':
			escaped = true
		case c == '"':
			quoted = !quoted
		case quoted && c == '\n':
			return 0, errors.New("a quote is never closed")
		case !quoted && endsField(c):
			return i, nil
		}
	}
	if quoted {
		return 0, errors.New("a quote is never closed")
	}
	return len(s.rest), nil
}

func endsField(c rune) bool { return unicode.IsSpace(c) || c == ';' || c == '(' || c == ')' }
