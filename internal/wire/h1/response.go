package h1

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// maxJunk is how many stray bytes, such as a BOM, may come before a status line. Chromium allows as many.
const maxJunk = 4

// ErrStatusLine is the error for bytes that are no response at all.
var ErrStatusLine = errors.New("malformed status line")

// A Response is a response that was read, with what it says about the connection.
type Response struct {
	message.Response
	KeepAlive bool // the sender means to keep the connection
	// OmitsContent says that the head declares content, which its status or its request's method rules out.
	OmitsContent bool
	repaired     bool // the sender may not mean the message to end where it was taken to
	body         body
}

// Reset lets go of the response's text, and keeps the room for its fields.
func (r *Response) Reset() {
	*r = Response{Response: message.Response{Header: emptied(r.Header)}}
}

// ReadResponse reads the head of a response to a request with that method into resp.
func (c *Conn) ReadResponse(resp *Response, method string) error {
	resp.Reset()
	head := headReader{in: c.Reader, budget: c.maxHead, lenient: true}
	line, err := head.readStartLine()
	if err != nil {
		return err
	}
	if err := resp.parseStatusLine(line); err != nil {
		return err
	}
	resp.Header, err = head.readFields(resp.Header)
	if errors.Is(err, errNoEmptyLine) && resp.Status >= http.StatusOK { // as from a script that redirects and exits
		err, resp.repaired = nil, true
	}
	if err != nil {
		return err
	}
	resp.repaired = resp.repaired || head.repaired
	resp.KeepAlive = keepAlive(resp.Header, resp.Version)

	opensTunnel := method == http.MethodConnect && resp.Status/100 == 2 // RFC 9112 §6.3
	if opensTunnel || !message.HasBody(method, resp.Status) {
		resp.frameWithoutBody()
		return nil
	}
	return resp.frameBody(c)
}

// Reusable reports whether the response has been read to its end, and the next can be trusted to start there.
func (r *Response) Reusable() bool {
	consumed := r.Body == nil || r.body.done.Load()
	return r.KeepAlive && consumed && !r.repaired && !r.body.chunks.repaired
}

// IdleTimeout returns how long the sender says that it keeps an idle connection (RFC 2068 §19.7.1.1).
func (r *Response) IdleTimeout() (timeout time.Duration, ok bool) {
	for parameter := range r.Header.Tokens("Keep-Alive") {
		name, value, _ := strings.Cut(parameter, "=")
		if !strings.EqualFold(message.TrimSpace(name), "timeout") {
			continue
		}
		value, _, _ = strings.Cut(value, ";")
		seconds, err := strconv.ParseUint(strings.Trim(value, " \t\""), 10, 31)
		return time.Duration(seconds) * time.Second, err == nil
	}
	return 0, false
}

func (r *Response) parseStatusLine(line string) error {
	if start := statusLineStart(line); start > 0 {
		line, r.repaired = line[start:], true
	}
	protocol, rest := cutWord(line)
	r.Version = responseVersion(protocol)
	hasCode := len(rest) >= 3 && (len(rest) == 3 || !isDigit(rest[3]))
	if r.Version == "" || !hasCode {
		return ErrStatusLine
	}
	status, err := strconv.ParseUint(rest[:3], 10, 16)
	if err != nil || status < http.StatusContinue {
		return ErrStatusLine
	}
	r.Status = int(status)
	r.Reason = message.WithoutControls(message.TrimSpace(rest[3:]))
	return nil
}

// statusLineStart returns how many stray bytes a status line starts with.
func statusLineStart(line string) int {
	for i := range min(maxJunk+1, len(line)) {
		if hasPrefixFold(line[i:], "HTTP") {
			return i
		}
	}
	return 0
}

// responseVersion reads a version as browsers do: whatever is not later than 1.0 is 1.0. ICY is what radio streams send.
func responseVersion(protocol string) string {
	switch {
	case protocol == "HTTP/1.1":
		return "1.1"
	case protocol == "ICY", strings.EqualFold(protocol, "HTTP"):
		return "1.0"
	case !hasPrefixFold(protocol, "HTTP/"):
		return ""
	}
	number, err := strconv.ParseFloat(protocol[len("HTTP/"):], 64)
	if err == nil && number > 1 {
		return "1.1"
	}
	return "1.0"
}

// frameWithoutBody is for a response that ends with its head, whatever its fields say.
func (r *Response) frameWithoutBody() {
	length, err := declaredLength(r.Header)
	r.Length = length
	r.OmitsContent = length > 0 || r.Header.Has(transferEncoding)
	promisesContent := r.Status == http.StatusNoContent && r.OmitsContent
	if promisesContent {
		r.Length = message.Unknown
		r.Header.Del(transferEncoding)
	}
	r.repaired = r.repaired || promisesContent || err != nil
}

// frameBody finds where the body ends (RFC 9112 §6.3).
func (r *Response) frameBody(c *Conn) error {
	length, badLength := declaredLength(r.Header)
	codings := parseCodings(r.Header)
	hasBoth := r.Header.Has(contentLength) && r.Header.Has(transferEncoding)
	switch {
	case codings.misordered:
		return errors.New("chunked is not the last Transfer-Encoding")
	case codings.chunked, codings.compression != "":
		length = message.Unknown
	case badLength != nil:
		var err error
		if length, err = salvageLength(r.Header); err != nil {
			return err
		}
		r.repaired = true
	case length == message.Unknown && r.Status == http.StatusResetContent: // which has no content (RFC 9110 §15.3.6)
		length, r.repaired = 0, true
	}
	r.Length, r.Codings = length, codings.compression
	r.repaired = r.repaired || hasBoth || codings.meaningless || codings.chunked && r.Version == "1.0" // §6.1
	endsAtClose := !codings.chunked && length == message.Unknown
	r.KeepAlive = r.KeepAlive && !endsAtClose
	if length != 0 {
		r.body = body{conn: c, remaining: length, chunked: codings.chunked, chunks: chunkReader{lenient: true}}
		r.Body = &r.body
	}
	return nil
}
