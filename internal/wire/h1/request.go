package h1

import (
	"errors"
	"net/http"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A Request is a request that was read, with what it says about the connection.
type Request struct {
	message.Request
	KeepAlive    bool
	TakesTrailer bool
	body         *body
}

// Reset lets go of the request's text, and keeps the room for its fields.
func (r *Request) Reset() {
	*r = Request{Request: message.Request{Header: emptied(r.Header)}}
}

// emptied returns a header's room for use by the next message, unless that would keep an unusual amount alive.
func emptied(header message.Header) message.Header {
	const maxKept = 64
	if cap(header) > maxKept {
		return nil
	}
	clear(header[:cap(header)])
	return header[:0]
}

// ReadRequest reads a request's head into req. No error repeats what was sent, which may hold a secret.
func (c *Conn) ReadRequest(req *Request) error {
	req.Reset()
	head := headReader{in: c.Reader, budget: c.maxHead}
	line, err := head.readStartLine()
	if err != nil {
		return err
	}
	if err := req.parseRequestLine(line); err != nil {
		return err
	}
	if req.Header, err = head.readFields(req.Header); err != nil {
		return err
	}
	if err := req.findHost(); err != nil {
		return err
	}
	var chunked bool
	if req.Length, chunked, err = requestFraming(req.Header, req.Version); err != nil {
		return err
	}
	req.KeepAlive = keepAlive(req.Header, req.Version)
	req.TakesTrailer = req.Header.HasToken("TE", "trailers")
	c.probe.offer(responseStart)

	// What follows a CONNECT belongs to the tunnel, whatever the fields say (RFC 9110 §9.3.6).
	hasBody := (chunked || req.Length > 0) && req.Method != http.MethodConnect
	if hasBody {
		req.body = &body{conn: c, remaining: req.Length, chunked: chunked}
		req.Body = req.body
	}
	return nil
}

// Consumed reports whether the request has been read to its end. Any goroutine may ask.
func (r *Request) Consumed() bool { return r.body == nil || r.body.done.Load() }

func (r *Request) parseRequestLine(line string) error {
	method, rest := cutWord(line)
	target, protocol := cutWord(rest)
	if last := strings.LastIndexByte(protocol, ' '); last >= 0 { // the target has spaces, which go on encoded
		protocol = protocol[last+1:]
		target = strings.ReplaceAll(message.TrimSpace(strings.TrimSuffix(rest, protocol)), " ", "%20")
	}
	version := requestVersion(protocol)
	if !httpguts.ValidHeaderFieldName(method) || !message.ValidTarget(target) || version == "" {
		return errors.New("malformed request line: want METHOD TARGET HTTP/1.1")
	}
	r.Method, r.Target, r.Version = method, target, version
	return nil
}

// requestVersion takes a later minor version for the highest that it knows (RFC 9110 §2.5).
func requestVersion(protocol string) string {
	const prefix = "HTTP/1."
	switch {
	case len(protocol) != len(prefix)+1 || !hasPrefixFold(protocol, prefix) || !isDigit(protocol[len(prefix)]):
		return ""
	case protocol[len(prefix)] == '0':
		return "1.0"
	}
	return "1.1"
}

// findHost sets r.Host. Only a target in origin form depends on the field: in any other form the target names the host.
func (r *Request) findHost() error {
	found := false
	for _, field := range r.Header {
		if !field.Is("Host") {
			continue
		}
		if found && field.Value != r.Host {
			return errors.New("more than one Host field")
		}
		r.Host, found = field.Value, true
	}
	switch {
	case !strings.HasPrefix(r.Target, "/"):
		return nil
	case !found && r.Version == "1.1":
		return errors.New("the Host field is missing")
	case !httpguts.ValidHostHeader(r.Host):
		return errors.New("malformed Host field")
	}
	return nil
}
