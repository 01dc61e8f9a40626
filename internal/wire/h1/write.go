package h1

import (
	"cmp"
	"net/http"
	"net/http/httputil"
	"slices"
	"strconv"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// WriteRequestHead buffers a request's head. WriteContent sends it.
func (c *Conn) WriteRequestHead(req *message.Request) (chunked bool) {
	c.write(req.Method, " ", req.Target, " HTTP/1.1\r\nHost: ", req.Host, "\r\n")
	chunked = needsChunks(req.Header, req.Length, req.Body)
	c.finishHead(req.Header, req.Length, chunked)
	return chunked
}

// WriteResponse sends the response to req. It reports whether the connection may be used again, which keepAlive can
// forbid.
func (c *Conn) WriteResponse(req *Request, resp *message.Response, keepAlive bool) (reusable bool, err error) {
	body := resp.Body
	if !message.HasBody(req.Method, resp.Status) {
		body = nil
	}
	chunked := needsChunks(resp.Header, resp.Length, body) && req.Version == "1.1"
	endsAtClose := body != nil && !chunked && resp.Length == message.Unknown
	reusable = keepAlive && req.KeepAlive && !endsAtClose
	c.writeStatus(resp)
	if !reusable {
		c.write("Connection: close\r\n")
	} else if req.Version == "1.0" {
		c.write("Connection: keep-alive\r\n")
	}
	c.finishHead(resp.Header, resp.Length, chunked)
	err = c.WriteContent(body, chunked)
	return reusable && err == nil, err
}

// WriteInterim sends a 1xx response.
func (c *Conn) WriteInterim(resp *message.Response) error {
	c.writeStatus(resp)
	c.finishHead(resp.Header, message.Unknown, false)
	return c.out.Flush()
}

// needsChunks is also true for a known length if a trailer is announced, since only chunks can carry one.
func needsChunks(header http.Header, length int64, body message.Body) bool {
	return body != nil && (length == message.Unknown || header["Trailer"] != nil)
}

func (c *Conn) writeStatus(resp *message.Response) {
	c.write("HTTP/1.1 ")
	c.writeInt(int64(resp.Status))
	c.write(" ", cmp.Or(resp.Reason, http.StatusText(resp.Status)), "\r\n")
}

func (c *Conn) finishHead(header http.Header, length int64, chunked bool) {
	var space [32]string
	names := space[:0]
	for name := range header {
		names = append(names, name)
	}
	slices.Sort(names)
	for _, name := range names {
		c.writeField(name, header[name])
	}
	if chunked {
		c.write("Transfer-Encoding: chunked\r\n")
	} else if length != message.Unknown {
		c.write("Content-Length: ")
		c.writeInt(length)
		c.write("\r\n")
	}
	c.write("\r\n")
}

// WriteContent sends the buffered head and the body, if any. A body that fails is left without its end.
func (c *Conn) WriteContent(body message.Body, chunked bool) (err error) {
	switch {
	case chunked:
		err = c.writeChunks(body)
	case body != nil:
		err = message.Copy(c.out, c.out.Flush, body)
	}
	if err != nil {
		return err
	}
	return message.Written(c.out.Flush())
}

func (c *Conn) writeChunks(body message.Body) error {
	if err := message.Copy(httputil.NewChunkedWriter(c.out), c.out.Flush, body); err != nil {
		return err
	}
	c.write("0\r\n")
	for name, values := range body.Trailer() {
		if message.AllowedInTrailer(name) {
			c.writeField(name, values)
		}
	}
	c.write("\r\n")
	return nil
}

func (c *Conn) writeField(name string, values []string) {
	for _, value := range values {
		c.write(name, ": ", value, "\r\n")
	}
}

// write leaves errors to the next flush, which repeats them.
func (c *Conn) write(parts ...string) {
	for _, part := range parts {
		_, _ = c.out.WriteString(part)
	}
}

func (c *Conn) writeInt(n int64) {
	_, _ = c.out.Write(strconv.AppendInt(c.out.AvailableBuffer(), n, 10))
}
