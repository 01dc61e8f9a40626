// Package altsvc reads and writes the Alt-Svc field (RFC 7838 §3).
package altsvc

import (
	"errors"
	"fmt"
	"math"
	"net/url"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// DefaultMaxAge is the lifetime, in seconds, of an alternative without "ma".
const DefaultMaxAge = 86400

// An Alternative is one value of the field.
type Alternative struct {
	ALPN   string
	Host   string // normalised, or empty for the origin's own
	Port   uint16
	MaxAge uint32
	Params []Param // all but "ma"
}

// A Param is a parameter of an alternative. Its name is in lower case.
type Param struct{ Name, Value string }

// Parse reads a field value. "clear" gives no alternatives, even beside others.
func Parse(field string) ([]Alternative, error) {
	var list []Alternative
	var cleared bool
	in := scanner(field)
	for {
		in.skip(whitespace + ",")
		if in == "" {
			break
		}
		id := in.token()
		if id == "clear" && !strings.HasPrefix(string(in), "=") {
			cleared = true
			continue
		}
		alt, err := in.alternative(id)
		if err != nil {
			return nil, fmt.Errorf("alternative %d: %w", len(list)+1, err)
		}
		list = append(list, alt)
	}
	if cleared {
		return nil, nil
	}
	if list == nil {
		return nil, errors.New("the value is empty")
	}
	return list, nil
}

const whitespace = " \t"

// A scanner is the part of a field value that has not been read yet.
type scanner string

// atEndOfAlternative reports whether the field ends here, or a comma follows.
func (s *scanner) atEndOfAlternative() bool { return *s == "" || (*s)[0] == ',' }

func (s *scanner) skip(set string) { *s = scanner(strings.TrimLeft(string(*s), set)) }

// accept consumes prefix if it comes next, and reports whether it did.
func (s *scanner) accept(prefix string) bool {
	rest, ok := strings.CutPrefix(string(*s), prefix)
	*s = scanner(rest)
	return ok
}

func (s *scanner) token() string {
	rest := strings.TrimLeftFunc(string(*s), httpguts.IsTokenRune)
	token := string(*s)[:len(*s)-len(rest)]
	*s = scanner(rest)
	return token
}

// value reads "=" and a token or a quoted string. Like curl, it allows spaces around the "=".
func (s *scanner) value() (string, error) {
	s.skip(whitespace)
	if !s.accept("=") {
		return "", errors.New(`"=" is missing`)
	}
	s.skip(whitespace)
	if !s.accept(`"`) {
		return s.token(), nil
	}
	var value []byte
	for !s.accept(`"`) {
		s.accept(`\`) // the byte after a backslash stands for itself
		if *s == "" {
			return "", errors.New("a quote is never closed")
		}
		value = append(value, (*s)[0])
		*s = (*s)[1:]
	}
	return string(value), nil
}

// alternative reads what follows a protocol id: the authority and the parameters.
func (s *scanner) alternative(id string) (alt Alternative, err error) {
	alt.ALPN, err = url.PathUnescape(id)
	if err != nil || alt.ALPN == "" {
		return alt, errors.New(`want a protocol id, as in h3=":443"`)
	}
	authority, err := s.value()
	if err != nil {
		return alt, err
	}
	alt.Host, alt.Port, err = parseAuthority(authority)
	if err != nil {
		return alt, err
	}
	alt.MaxAge = DefaultMaxAge
	if err := s.params(&alt); err != nil {
		return alt, err
	}
	if !s.atEndOfAlternative() {
		return alt, fmt.Errorf("unexpected %.20q", string(*s))
	}
	return alt, nil
}

// parseAuthority reads [HOST]:PORT.
func parseAuthority(authority string) (host string, port uint16, err error) {
	if authority == "" {
		return "", 0, errors.New(`want a quoted authority, as in h3=":443"`)
	}
	if digits, ok := strings.CutPrefix(authority, ":"); ok {
		port, err = hostname.ParsePort(digits)
		return "", port, err
	}
	return hostname.Split(authority, 0)
}

// params reads any number of ";" NAME=VALUE, and tolerates a ";" at the end.
func (s *scanner) params(alt *Alternative) error {
	for {
		s.skip(whitespace)
		if !s.accept(";") {
			return nil
		}
		s.skip(whitespace)
		if s.atEndOfAlternative() {
			return nil
		}
		if err := s.param(alt); err != nil {
			return err
		}
	}
}

func (s *scanner) param(alt *Alternative) error {
	name := strings.ToLower(s.token())
	value, err := s.value()
	if err != nil {
		return fmt.Errorf("parameter %q: %w", name, err)
	}
	if name != "ma" {
		alt.Params = append(alt.Params, Param{name, value})
		return nil
	}
	seconds, err := strconv.ParseUint(value, 10, 64)
	if err != nil && !errors.Is(err, strconv.ErrRange) {
		return fmt.Errorf("bad ma %.20q", value)
	}
	alt.MaxAge = uint32(min(seconds, math.MaxInt32))
	return nil
}

// String returns the alternative as it is written in the field, without its Params.
func (a Alternative) String() string {
	var id strings.Builder
	for _, c := range []byte(a.ALPN) {
		if c != '%' && httpguts.IsTokenRune(rune(c)) {
			id.WriteByte(c)
		} else {
			fmt.Fprintf(&id, "%%%02X", c)
		}
	}
	return fmt.Sprintf(`%s="%s"; ma=%d`, id.String(), hostname.Join(a.Host, a.Port), a.MaxAge)
}
