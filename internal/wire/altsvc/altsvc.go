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

// DefaultMaxAge is the life, in seconds, of an alternative without "ma".
const DefaultMaxAge = 86400

// An Alternative is one value of the field.
type Alternative struct {
	ALPN   string
	Host   string // normal, or empty for the origin's own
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
	for in.skip(" \t,"); in != ""; in.skip(" \t,") {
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

type scanner string

func (s *scanner) skip(set string) { *s = scanner(strings.TrimLeft(string(*s), set)) }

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

// value reads "=" and a token or a quoted string.
func (s *scanner) value() (string, error) {
	if !s.accept("=") {
		return "", errors.New(`"=" is missing`)
	}
	if !s.accept(`"`) {
		return s.token(), nil
	}
	var value []byte
	for !s.accept(`"`) {
		if s.accept(`\`); *s == "" {
			return "", errors.New("a quote is never closed")
		}
		value, *s = append(value, (*s)[0]), (*s)[1:]
	}
	return string(value), nil
}

func (s *scanner) alternative(id string) (alt Alternative, err error) {
	if alt.ALPN, err = url.PathUnescape(id); err != nil || alt.ALPN == "" {
		return alt, errors.New(`want a protocol id, as in h3=":443"`)
	}
	authority, err := s.value()
	if err != nil {
		return alt, err
	}
	if digits, ownHost := strings.CutPrefix(authority, ":"); ownHost {
		alt.Port, err = hostname.ParsePort(digits)
	} else if authority == "" {
		err = errors.New(`want a quoted authority, as in h3=":443"`)
	} else {
		alt.Host, alt.Port, err = hostname.Split(authority, 0)
	}
	if err != nil {
		return alt, err
	}
	alt.MaxAge = DefaultMaxAge
	for s.skip(" \t"); s.accept(";"); s.skip(" \t") {
		if s.skip(" \t"); *s == "" || (*s)[0] == ',' {
			break
		}
		if err := s.param(&alt); err != nil {
			return alt, err
		}
	}
	if *s != "" && (*s)[0] != ',' {
		return alt, fmt.Errorf("unexpected %.20q", string(*s))
	}
	return alt, nil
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
