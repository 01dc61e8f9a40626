package message

import (
	"iter"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// hopByHop are the fields that speak of one connection (RFC 9110 §7.6.1), and those of proxy authentication.
var hopByHop = []string{
	"Connection", "Proxy-Connection", "Keep-Alive", "TE", "Upgrade", "HTTP2-Settings",
	"Proxy-Authorization", "Proxy-Authenticate", "Proxy-Authentication-Info",
}

func (f Field) isHopByHop() bool { return slices.ContainsFunc(hopByHop, f.Is) }

// ofConnection reports whether HTTP/2 and HTTP/3 forbid the field (RFC 9113 §8.2.2).
func (f Field) ofConnection() bool {
	return f.Is("Connection") || f.Is("Proxy-Connection") || f.Is("Keep-Alive") || f.Is("Upgrade") || f.Is("Transfer-Encoding")
}

// isPlaceholder reports whether the field only marks a place: see [Request].
func (f Field) isPlaceholder() bool {
	return f.Is("Host") || f.Is("Content-Length") || f.Is("Transfer-Encoding")
}

// RemoveHopByHop removes the fields that must not pass a proxy, and those that Connection names, except the ones in keep.
func (h *Header) RemoveHopByHop(keep ...string) {
	named := h.connectionOptions()
	*h = slices.DeleteFunc(*h, func(f Field) bool {
		if f.isPlaceholder() || slices.ContainsFunc(keep, f.Is) {
			return false
		}
		return f.isHopByHop() || named != nil && named[strings.ToLower(f.Name)]
	})
}

// connectionOptions returns the field names in Connection, in lower case. It is nil for the usual values.
func (h Header) connectionOptions() map[string]bool {
	var options map[string]bool
	for option := range h.Tokens("Connection") {
		if equalFold(option, "close") || (Field{Name: option}).isHopByHop() {
			continue
		}
		if options == nil {
			options = map[string]bool{}
		}
		options[strings.ToLower(option)] = true
	}
	return options
}

// AllowedInTrailer reports whether a field may be passed on in a trailer (RFC 9110 §6.5.1).
func (f Field) AllowedInTrailer() bool {
	return httpguts.ValidHeaderFieldName(f.Name) && httpguts.ValidTrailerHeader(f.Name) && !f.isHopByHop()
}

// ForStream yields the fields as HTTP/2 and HTTP/3 can carry them (RFC 9113 §8.2), still in their own letter case. It
// leaves out the placeholders, the fields of a connection and names that are no tokens, and turns control bytes into spaces.
func (h Header) ForStream() iter.Seq[Field] {
	return func(yield func(Field) bool) {
		for _, f := range h {
			if f.ofConnection() || f.isPlaceholder() || !httpguts.ValidHeaderFieldName(f.Name) {
				continue
			}
			f.Value = WithoutControls(f.Value)
			if !yield(f) {
				return
			}
		}
	}
}

// WithoutControls returns a value with a space for each control byte other than a tab.
func WithoutControls(value string) string {
	if httpguts.ValidHeaderFieldValue(value) {
		return value
	}
	cleaned := []byte(value)
	for i, b := range cleaned {
		if b < ' ' && b != '\t' || b == 0x7f {
			cleaned[i] = ' '
		}
	}
	return TrimSpace(string(cleaned))
}
