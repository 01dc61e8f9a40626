package h1

import (
	"errors"
	"fmt"
	"net/http"
	"net/textproto"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A Request is a request that was read, with what it says about the connection.
type Request struct {
	message.Request
	KeepAlive bool
	body      *body
}

// Consumed reports whether the request has been read to its end. Any goroutine may ask.
func (r *Request) Consumed() bool { return r.body.consumed() }

// A Response is a response that was read, with what it says about the connection.
type Response struct {
	message.Response
	KeepAlive bool
	body      *body
}

// Consumed reports whether the response has been read to its end.
func (r *Response) Consumed() bool { return r.body.consumed() }

// ReadRequest reads a request's head. No error repeats what was sent, which may hold a secret.
func (c *Conn) ReadRequest() (*Request, error) {
	c.limit()
	defer c.unlimit()
	line, err := c.readFirstLine()
	if err != nil {
		return nil, err
	}
	req := new(Request)
	method, rest, _ := strings.Cut(line, " ")
	target, protocol, _ := strings.Cut(rest, " ")
	req.Method, req.Target, req.Version = method, target, version(protocol)
	wellFormed := httpguts.ValidHeaderFieldName(method) && ValidTarget(target) && req.Version != ""
	if !wellFormed {
		return nil, c.unlessCutShort(errors.New("malformed request line: want METHOD TARGET HTTP/1.1"))
	}
	if req.Header, err = c.readFields(); err != nil {
		return nil, err
	}
	if err := checkNames(req.Header); err != nil {
		return nil, err
	}
	if err := req.takeHost(); err != nil {
		return nil, err
	}
	var chunked bool
	if req.Length, chunked, err = takeFraming(req.Header, req.Version); err != nil {
		return nil, err
	}
	if chunked && req.Length != message.Unknown {
		return nil, errors.New("both Content-Length and Transfer-Encoding")
	}
	req.KeepAlive = keepAlive(req.Header, req.Version)
	// What follows a CONNECT belongs to the tunnel, whatever the fields say (RFC 9110 §9.3.6).
	if (chunked || req.Length > 0) && method != http.MethodConnect {
		req.body = c.newBody(req.Length, chunked)
		req.Body = req.body
	}
	return req, nil
}

// takeHost moves the Host field from the header to r.Host.
func (r *Request) takeHost() error {
	hosts := r.Header["Host"]
	switch {
	case len(hosts) > 1:
		return errors.New("more than one Host field")
	case len(hosts) == 1:
		r.Host = hosts[0]
		originForm := strings.HasPrefix(r.Target, "/") // in any other form the target names the host
		if originForm && !httpguts.ValidHostHeader(r.Host) {
			return errors.New("malformed Host field")
		}
		delete(r.Header, "Host")
	case r.Version == "1.1" && r.Method != http.MethodConnect:
		return errors.New("the Host field is missing")
	}
	return nil
}

// ValidTarget reports whether a request target can be written on a request line.
func ValidTarget(target string) bool {
	for i := range len(target) {
		if target[i] <= ' ' || target[i] == 0x7f {
			return false
		}
	}
	return target != ""
}

// ReadResponse reads the head of a response to a request with that method.
func (c *Conn) ReadResponse(method string) (*Response, error) {
	c.limit()
	defer c.unlimit()
	line, err := c.readFirstLine()
	if err != nil {
		return nil, err
	}
	resp := new(Response)
	protocol, rest, _ := strings.Cut(line, " ")
	code, reason, _ := strings.Cut(strings.TrimLeft(rest, " "), " ")
	resp.Version, resp.Reason = version(protocol), reason
	resp.Status, _ = strconv.Atoi(code)
	validCode := len(code) == 3 && resp.Status >= 100
	if resp.Version == "" || !validCode || !httpguts.ValidHeaderFieldValue(reason) {
		return nil, c.unlessCutShort(errors.New("malformed status line"))
	}
	if resp.Header, err = c.readFields(); err != nil {
		return nil, err
	}
	repaired, err := repairNames(resp.Header)
	if err != nil {
		return nil, err
	}
	var chunked bool
	if resp.Length, chunked, err = takeFraming(resp.Header, resp.Version); err != nil {
		return nil, err
	}
	resp.KeepAlive = keepAlive(resp.Header, resp.Version) && !repaired
	if chunked && resp.Length != message.Unknown {
		// Transfer-Encoding overrides Content-Length, and the connection is not reused (RFC 9112 §6.3).
		resp.Length, resp.KeepAlive = message.Unknown, false
	}
	if message.HasBody(method, resp.Status) && resp.Length != 0 {
		endsAtClose := !chunked && resp.Length == message.Unknown
		resp.KeepAlive = resp.KeepAlive && !endsAtClose
		resp.body = c.newBody(resp.Length, chunked)
		resp.Body = resp.body
	}
	return resp, nil
}

// readFirstLine skips the empty lines that some peers leave after a body (RFC 9112 §2.2).
func (c *Conn) readFirstLine() (string, error) {
	for {
		line, err := (&textproto.Reader{R: c.Reader}).ReadLine()
		if line != "" || err != nil {
			return line, err
		}
	}
}

// unlessCutShort blames the limit or the deadline for a line that it cut in two, which bufio returns as if whole.
func (c *Conn) unlessCutShort(err error) error {
	if c.source.err != nil && c.Buffered() == 0 {
		return c.source.err
	}
	return err
}

func (c *Conn) readFields() (http.Header, error) {
	fields, err := (&textproto.Reader{R: c.Reader}).ReadMIMEHeader()
	if _, malformed := errors.AsType[textproto.ProtocolError](err); malformed {
		return nil, c.unlessCutShort(errors.New("malformed header field"))
	}
	return http.Header(fields), unexpected(err)
}

func checkNames(header http.Header) error {
	for name := range header {
		if !httpguts.ValidHeaderFieldName(name) {
			return errors.New("malformed header field name")
		}
	}
	return nil
}

// repairNames is checkNames that first removes any spaces before a colon, as a proxy must in a response (RFC 9112 §5.1).
func repairNames(header http.Header) (repaired bool, err error) {
	if checkNames(header) == nil {
		return false, nil
	}
	for name, values := range header {
		if strings.HasSuffix(name, " ") {
			delete(header, name)
			name = http.CanonicalHeaderKey(strings.TrimRight(name, " "))
			header[name] = append(header[name], values...)
		}
	}
	return true, checkNames(header)
}

func version(protocol string) string {
	if protocol == "HTTP/1.1" || protocol == "HTTP/1.0" {
		return protocol[len("HTTP/"):]
	}
	return ""
}

// takeFraming removes the framing fields, and returns what they said.
func takeFraming(header http.Header, version string) (length int64, chunked bool, err error) {
	length = message.Unknown
	for i, value := range header["Content-Length"] {
		n, err := strconv.ParseUint(value, 10, 63)
		conflicts := i > 0 && value != header["Content-Length"][0]
		if err != nil || conflicts {
			return 0, false, errors.New("malformed or conflicting Content-Length")
		}
		length = int64(n)
	}
	codings, chunked := header["Transfer-Encoding"]
	supported := version == "1.1" && isOnlyChunked(codings)
	if chunked && !supported {
		return 0, false, fmt.Errorf("unsupported Transfer-Encoding in HTTP/%s: only chunked is, in HTTP/1.1", version)
	}
	delete(header, "Content-Length")
	delete(header, "Transfer-Encoding")
	return length, chunked, nil
}

// isOnlyChunked also compares lengths, because EqualFold alone takes the Kelvin sign for a "k".
func isOnlyChunked(codings []string) bool {
	return len(codings) == 1 && len(codings[0]) == len("chunked") && strings.EqualFold(codings[0], "chunked")
}

func keepAlive(header http.Header, version string) bool {
	says := func(token string) bool {
		return httpguts.HeaderValuesContainsToken(header["Connection"], token) ||
			httpguts.HeaderValuesContainsToken(header["Proxy-Connection"], token)
	}
	return !says("close") && (version == "1.1" || says("keep-alive"))
}
