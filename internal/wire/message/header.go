package message

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
)

// A Field is one line of a head or a trailer. Its value has no CR, LF or NUL, and no white space at either end.
type Field struct{ Name, Value string }

// Is reports whether the field has that name, in any letter case.
func (f Field) Is(name string) bool { return equalFold(f.Name, name) }

// A Header is fields in the order and the spelling in which they were received. Its methods ignore the case of names.
type Header []Field

func (h Header) index(name string) int {
	for i := range h {
		if h[i].Is(name) {
			return i
		}
	}
	return -1
}

// Has reports whether there is a field of that name.
func (h Header) Has(name string) bool { return h.index(name) >= 0 }

// Get returns the value of the first field of that name, or nothing.
func (h Header) Get(name string) string {
	if i := h.index(name); i >= 0 {
		return h[i].Value
	}
	return ""
}

// Values returns the values of the fields of that name, or nil.
func (h Header) Values(name string) []string {
	var values []string
	for _, f := range h {
		if f.Is(name) {
			values = append(values, f.Value)
		}
	}
	return values
}

// Tokens yields the members of a field that is a comma-separated list, over all its lines.
func (h Header) Tokens(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, f := range h {
			if !f.Is(name) {
				continue
			}
			for token := range strings.SplitSeq(f.Value, ",") {
				token = TrimSpace(token)
				if token != "" && !yield(token) {
					return
				}
			}
		}
	}
}

// HasToken reports whether a field that is a list has that member, in any letter case.
func (h Header) HasToken(name, token string) bool {
	for member := range h.Tokens(name) {
		if equalFold(member, token) {
			return true
		}
	}
	return false
}

// Add appends a field.
func (h *Header) Add(name, value string) { *h = append(*h, Field{name, value}) }

// Set leaves one field of that name, with that value. If there was one, it keeps its place and its spelling.
func (h *Header) Set(name, value string) {
	i := h.index(name)
	if i < 0 {
		h.Add(name, value)
		return
	}
	(*h)[i].Value = value
	rest := (*h)[i+1:]
	rest.Del(name)
	*h = (*h)[:i+1+len(rest)]
}

// Del removes the fields of that name.
func (h *Header) Del(name string) {
	*h = slices.DeleteFunc(*h, func(f Field) bool { return f.Is(name) })
}

// Size returns about how many bytes the fields take on the wire, and how many the longest one does.
func (h Header) Size() (total, longest int) {
	for _, f := range h {
		size := len(f.Name) + len(": ") + len(f.Value) + len("\r\n")
		total += size
		longest = max(longest, size)
	}
	return total, longest
}

// FromHTTP returns the fields of one of net/http's headers. Their order is lost there, so they are sorted.
func FromHTTP(header http.Header) Header {
	var h Header
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			h.Add(name, TrimSpace(value))
		}
	}
	return h
}

// ToHTTP returns the fields as one of net/http's headers.
func (h Header) ToHTTP() http.Header {
	header := make(http.Header, len(h))
	for _, f := range h {
		header.Add(f.Name, f.Value)
	}
	return header
}

// TrimSpace removes the white space that HTTP allows around a value: spaces and tabs.
func TrimSpace(s string) string {
	for s != "" && (s[0] == ' ' || s[0] == '\t') {
		s = s[1:]
	}
	for s != "" && (s[len(s)-1] == ' ' || s[len(s)-1] == '\t') {
		s = s[:len(s)-1]
	}
	return s
}

// equalFold compares with an ASCII string. Equal lengths keep out the letters that Unicode folds to ASCII ones, such as
// the Kelvin sign, and make most comparisons end at once.
func equalFold(a, b string) bool { return len(a) == len(b) && strings.EqualFold(a, b) }

// IsGRPC reports whether the fields are those of a gRPC call. One of gRPC-Web is not.
func (h Header) IsGRPC() bool {
	mediaType := h.Get("Content-Type")
	if end := strings.IndexAny(mediaType, "+;"); end >= 0 {
		mediaType = mediaType[:end]
	}
	return mediaType == "application/grpc"
}
