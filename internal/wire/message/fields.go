package message

import (
	"iter"
	"net/http"
	"net/textproto"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// Tokens yields the members of a field that is a comma-separated list.
func Tokens(values []string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, value := range values {
			for token := range strings.SplitSeq(value, ",") {
				token = textproto.TrimString(token)
				if token != "" && !yield(token) {
					return
				}
			}
		}
	}
}

// RemoveHopByHop removes the fields that speak of one connection (RFC 9110 §7.6.1), and proxy credentials.
func RemoveHopByHop(header http.Header) {
	for name := range Tokens(header["Connection"]) {
		header.Del(name)
	}
	for name := range header {
		if isHopByHop(name) {
			delete(header, name)
		}
	}
}

func isHopByHop(name string) bool {
	switch name {
	case "Connection", "Proxy-Connection", "Keep-Alive", "Te", "Transfer-Encoding", "Upgrade", "Http2-Settings",
		"Proxy-Authorization", "Proxy-Authenticate", "Proxy-Authentication-Info":
		return true
	}
	return false
}

// AllowedInTrailer reports whether a field, by its canonical name, may be passed on in a trailer.
func AllowedInTrailer(name string) bool {
	return httpguts.ValidHeaderFieldName(name) && httpguts.ValidTrailerHeader(name) && !isHopByHop(name)
}
