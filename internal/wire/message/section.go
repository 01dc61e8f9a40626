package message

// This file is how a message maps to the field sections of HTTP/2 and HTTP/3 (RFC 9113 §8, RFC 9114 §4).

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// FieldOverhead is what a field counts for beside its name and value (RFC 9113 §6.5.2).
const FieldOverhead = 32

// CheckRequest returns an error for a request that an origin could take for a reason to hang up on all streams.
func CheckRequest(req *Request) error {
	switch {
	case !httpguts.ValidHeaderFieldName(req.Method):
		return errors.New("the request's method is not a token")
	case req.Target == "" || !httpguts.ValidHeaderFieldValue(req.Target) || !httpguts.ValidHeaderFieldValue(req.Host):
		return errors.New("the request's target is empty, or it or the host has a control byte")
	case req.Body == nil && req.Length > 0:
		return errors.New("the request declares a length and has no body")
	}
	return nil
}

// RequestFields passes the fields of a request's head to write, in order and in lower case.
func RequestFields(req *Request, scheme string, write func(name, value string)) {
	write(":method", req.Method)
	write(":scheme", scheme)
	write(":authority", req.Host)
	write(":path", req.Target)
	for f := range req.Header.ForStream() {
		switch {
		case !f.Is("TE"):
			write(lower(f.Name), f.Value)
		case Header{f}.HasToken("TE", "trailers"): // any other value makes the request malformed
			write("te", "trailers")
		}
	}
	if req.Length != Unknown {
		write("content-length", strconv.FormatInt(req.Length, 10))
	}
}

// TrailerFields returns the fields of a request's trailer that can be sent, in lower case.
func TrailerFields(trailer Header) Header {
	var fields Header
	for f := range trailer.ForStream() {
		if f.AllowedInTrailer() {
			fields.Add(lower(f.Name), f.Value)
		}
	}
	return fields
}

// usualNames spares an allocation for each field of most requests that came over HTTP/1.
var usualNames = func() map[string]string {
	names := map[string]string{}
	for name := range strings.FieldsSeq(`accept accept-encoding accept-language authorization cache-control content-encoding
		content-type cookie expect if-modified-since if-none-match origin pragma priority range referer sec-fetch-dest
		sec-fetch-mode sec-fetch-site upgrade-insecure-requests user-agent via`) {
		names[http.CanonicalHeaderKey(name)] = name
	}
	return names
}()

func lower(name string) string {
	if usual, ok := usualNames[name]; ok {
		return usual
	}
	return strings.ToLower(name)
}

// Malformed returns an error that is a [ErrMalformed].
func Malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrMalformed, fmt.Errorf(format, args...))
}

// A Section collects the decoded fields of a response's head or trailer. It cleans or drops those that are only sloppy.
type Section struct {
	Limit int // on the size of all fields

	size   int
	status string
	header Header
	err    error
}

// Add takes the next field. It reports whether there is any use in more.
func (s *Section) Add(name, value string) bool {
	s.size += len(name) + len(value) + FieldOverhead
	f := Field{Name: name, Value: TrimSpace(WithoutControls(value))}
	switch {
	case s.size > s.Limit:
		s.err = Malformed("a head or trailer of more than %d bytes", s.Limit)
	case name == ":status" && s.status != "" && s.status != f.Value:
		s.err = Malformed("conflicting :status fields")
	case name == ":status":
		s.status = f.Value
	case httpguts.ValidHeaderFieldName(name) && !f.ofConnection():
		if s.header == nil {
			s.header = make(Header, 0, 12) // enough for most heads
		}
		s.header = append(s.header, f)
	}
	return s.err == nil
}

// Size returns the size of the fields that have been added.
func (s *Section) Size() int { return s.size }

// Has reports whether there is a field of that name.
func (s *Section) Has(name string) bool { return s.header.Has(name) }

// Response returns the section as the head of an answer to method, without Version and Body. ended is whether the
// stream ended with it.
func (s *Section) Response(method string, ended bool) (*Response, error) {
	if s.err != nil {
		return nil, s.err
	}
	status, err := strconv.Atoi(s.status)
	switch {
	case err != nil || len(s.status) != 3 || status < http.StatusContinue:
		return nil, Malformed(":status %.16q is not a status code", s.status)
	case status == http.StatusSwitchingProtocols:
		return nil, Malformed("status 101 on a stream, which cannot switch protocols")
	case status < http.StatusOK && ended:
		return nil, Malformed("the stream ended with an interim response")
	case status < http.StatusOK:
		s.header.Del("Content-Length")
	}
	length, err := s.contentLength()
	if err != nil {
		return nil, err
	}
	switch {
	case status == http.StatusNoContent && length > 0:
		length = Unknown
	case ended && HasBody(method, status):
		if length > 0 {
			return nil, Malformed("content-length is %d, but the stream ended with the head", length)
		}
		length = 0
	}
	return &Response{Status: status, Header: s.header, Length: length}, nil
}

// contentLength returns the declared length, which may be repeated (RFC 9110 §8.6), and leaves one field for it.
func (s *Section) contentLength() (int64, error) {
	length, text := int64(Unknown), ""
	for member := range s.header.Tokens("Content-Length") {
		n, err := strconv.ParseUint(member, 10, 63)
		if err != nil {
			return 0, Malformed("content-length %.24q is not a length", member)
		}
		if text != "" && int64(n) != length {
			return 0, Malformed("conflicting content-length fields")
		}
		length, text = int64(n), member
	}
	if text != "" {
		s.header.Set("Content-Length", text)
	} else if s.header.Has("Content-Length") {
		return 0, Malformed("content-length is empty")
	}
	return length, nil
}

// Trailer returns the section as a trailer.
func (s *Section) Trailer() (Header, error) {
	if s.err != nil {
		return nil, s.err
	}
	return slices.DeleteFunc(s.header, func(f Field) bool { return !f.AllowedInTrailer() }), nil
}
