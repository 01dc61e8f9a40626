package dnsmsg

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// Bounds on what a server can put into the cache, the log and error messages.
const (
	maxExtendedErrors = 3
	maxExtraText      = 100 // characters
)

// An ExtendedError is a server's reason for its reply (RFC 8914).
type ExtendedError struct {
	Code uint16
	Text string // printable
}

func (e ExtendedError) String() string {
	text := fmt.Sprintf("EDE %d", e.Code)
	if name, ok := dns.ExtendedErrorCodeToString[e.Code]; ok {
		text += " " + name
	}
	if e.Text != "" {
		text += ": " + e.Text
	}
	return text
}

// ExtendedErrors are the reasons that came with one reply.
type ExtendedErrors []ExtendedError

// Suffix returns the reasons in parentheses after a space, or "" if there are none.
func (list ExtendedErrors) Suffix() string {
	if len(list) == 0 {
		return ""
	}
	texts := make([]string, len(list))
	for i, e := range list {
		texts[i] = e.String()
	}
	return " (" + strings.Join(texts, "; ") + ")"
}

// ShowFiltering reports whether the server says that its own policy made the reply.
func (list ExtendedErrors) ShowFiltering() bool {
	return slices.ContainsFunc(list, func(e ExtendedError) bool {
		switch e.Code {
		case dns.ExtendedErrorCodeForgedAnswer, dns.ExtendedErrorCodeBlocked,
			dns.ExtendedErrorCodeCensored, dns.ExtendedErrorCodeFiltered:
			return true
		}
		return false
	})
}

// parseExtendedErrors reads the RDATA of an OPT record, as far as it is well formed.
func parseExtendedErrors(options []byte) ExtendedErrors {
	var list ExtendedErrors
	in := reader{msg: options}
	for len(list) < maxExtendedErrors && in.offset < len(options) {
		fixed, err := in.take(4) // OPTION-CODE and OPTION-LENGTH
		if err != nil {
			break
		}
		value, err := in.take(int(binary.BigEndian.Uint16(fixed[2:])))
		if err != nil {
			break
		}
		if binary.BigEndian.Uint16(fixed) == dns.EDNS0EDE && len(value) >= 2 {
			text := strings.TrimRight(string(value[2:]), "\x00") // it may or may not end in NUL (RFC 8914 §2)
			text = textfile.Printable(fmt.Sprintf("%.*s", maxExtraText, text))
			list = append(list, ExtendedError{Code: binary.BigEndian.Uint16(value), Text: text})
		}
	}
	return list
}
