// Package message is an HTTP request and response as a proxy needs them: the same on every HTTP version, with the
// target and the fields kept as they were sent, and the framing kept apart from the fields.
package message

import (
	"errors"
	"net/http"
	"strings"
)

// Unknown is the Length of a message that declares none.
const Unknown = -1

// A Request is an HTTP request.
//
// Host, Content-Length and Transfer-Encoding may stand in Header, but only as placeholders that keep their place and
// spelling. Whoever writes a message takes their values from Host, Length and Body, so no field can change its framing.
type Request struct {
	Method  string
	Target  string
	Host    string
	Version string // as in Via: "1.0", "1.1", "2" or "3"
	Header  Header
	Length  int64
	Body    Body // nil if there is none
}

// A Response is an HTTP response, final or interim. Its Header has placeholders as a Request's does.
type Response struct {
	Status  int
	Reason  string
	Version string // empty if the proxy made it
	Header  Header
	Length  int64  // which an answer to HEAD has without a Body
	Codings string // the transfer codings, other than chunked, that Body is still in
	Body    Body

	// AwaitsBody says that what is left of the request's body will be read, so the connection can carry another request.
	AwaitsBody bool
}

// DeclinesBody reports whether the response tells its client to stop sending. The origin may read on all the same.
func (r *Response) DeclinesBody() bool {
	return r.Status >= http.StatusMultipleChoices && !r.AwaitsBody
}

// What an origin can say of a request that it did not act on. Such a request may be sent again, whatever its method.
var (
	ErrNotProcessed  = errors.New("the origin did not process the request")
	ErrHTTP1Required = errors.New("the origin wants this request over HTTP/1.1")
)

// ErrMalformed marks a response that arrived and cannot be passed on, as opposed to a connection that was lost.
var ErrMalformed = errors.New("malformed response")

// Local returns a response made by the proxy, which no cache may keep.
func Local(status int, contentType, content string) *Response {
	return &Response{
		Status: status,
		Header: Header{
			{"Cache-Control", "no-store"},
			{"Content-Type", contentType},
			{"X-Content-Type-Options", "nosniff"},
			{"Date", Now()},
		},
		Length: int64(len(content)),
		Body:   textBody{strings.NewReader(content)},
	}
}

// Text returns a Local response of one line.
func Text(status int, line string) *Response {
	return Local(status, "text/plain; charset=utf-8", line+"\n")
}

// HasBody reports whether a response with this status to this method has content (RFC 9112 §6.3).
func HasBody(method string, status int) bool {
	bodiless := status < http.StatusOK || status == http.StatusNoContent || status == http.StatusNotModified
	return method != http.MethodHead && !bodiless
}

// ValidTarget reports whether a request target can be written on an HTTP/1 request line.
func ValidTarget(target string) bool {
	for i := range len(target) {
		if target[i] <= ' ' || target[i] == 0x7f {
			return false
		}
	}
	return target != ""
}
