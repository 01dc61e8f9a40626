package h1

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// A framing is what a head that is written says about the end of its message.
type framing struct {
	length  int64
	chunked bool
	codings string // before chunked
}

// frame chooses the framing for a message that arrived in that version of HTTP. A known length gives way to chunks if
// an HTTP/2 or HTTP/3 message announces a trailer, since only chunks can carry one.
func frame(version string, header message.Header, length int64, body message.Body) framing {
	mayHaveTrailer := isMultiplexed(version) && header.Has("Trailer")
	return framing{length: length, chunked: body != nil && (length == message.Unknown || mayHaveTrailer)}
}

func isMultiplexed(version string) bool { return version == "2" || version == "3" }

// WriteRequestHead buffers a request's head. WriteContent sends it.
func (c *Conn) WriteRequestHead(req *message.Request) (chunked bool) {
	c.write(req.Method, " ", req.Target, " HTTP/1.1\r\n")
	if !req.Header.Has("Host") {
		c.writeField("Host", req.Host)
	}
	framing := frame(req.Version, req.Header, req.Length, req.Body)
	c.writeFields(req.Header, req.Version, req.Host, framing)
	c.write("\r\n")
	return framing.chunked
}

// WriteResponse sends the response to req. It reports whether the connection may be used again, which keepAlive can
// forbid.
func (c *Conn) WriteResponse(req *Request, resp *message.Response, keepAlive bool) (reusable bool, err error) {
	body := resp.Body
	if !message.HasBody(req.Method, resp.Status) {
		body = nil
	}
	framing := frame(resp.Version, resp.Header, resp.Length, body)
	framing.codings = resp.Codings
	// HTTP/2 and HTTP/3 need not announce a trailer, so a client that asks for one gets chunks in any case.
	wantsTrailer := body != nil && isMultiplexed(resp.Version) && req.TakesTrailer
	framing.chunked = framing.chunked || wantsTrailer
	// An answer to HEAD says how the answer to GET would be framed.
	wouldBeChunked := body == nil && resp.Length == message.Unknown && resp.Header.HasToken(transferEncoding, "chunked")
	framing.chunked = (framing.chunked || wouldBeChunked) && req.Version == "1.1"
	endsAtClose := body != nil && !framing.chunked && resp.Length == message.Unknown
	reusable = keepAlive && req.KeepAlive && !endsAtClose

	c.writeStatusLine(resp)
	if !reusable {
		c.writeField("Connection", "close")
	} else if req.Version == "1.0" {
		c.writeField("Connection", "keep-alive")
	}
	c.writeFields(resp.Header, resp.Version, "", framing)
	c.write("\r\n")
	err = c.WriteContent(body, framing.chunked)
	return reusable && err == nil, err
}

// WriteInterim sends a 1xx response.
func (c *Conn) WriteInterim(resp *message.Response) error {
	c.writeStatusLine(resp)
	c.writeFields(resp.Header, resp.Version, "", framing{length: message.Unknown})
	c.write("\r\n")
	err := c.out.Flush()
	if resp.Status != http.StatusSwitchingProtocols {
		c.probe.offer(responseStart)
	}
	return err
}

func (c *Conn) writeStatusLine(resp *message.Response) {
	reason := resp.Reason
	if !strings.HasPrefix(resp.Version, "1.") { // no other version has one
		reason = http.StatusText(resp.Status)
	}
	if sent := c.probe.withdraw(); !sent {
		c.write(responseStart)
	}
	c.write("TTP/1.1 ")
	c.writeInt(int64(resp.Status), 10)
	c.write(" ", reason, "\r\n")
}

// writeFields writes a header in its order. The host and the framing are each written once, where their placeholders
// stand. host is empty in a response, where a Host field is like any other.
func (c *Conn) writeFields(header message.Header, version, host string, framing framing) {
	framingName := contentLength
	if framing.chunked {
		framingName = transferEncoding
	}
	hostDue, framingDue := true, true
	for _, field := range header {
		switch {
		case host != "" && field.Is("Host"):
			if hostDue {
				c.writeField(field.Name, host)
			}
			hostDue = false
		case framingDue && field.Is(framingName):
			c.writeFraming(spelling(field.Name, version), framing)
			framingDue = false
		case field.Is(contentLength), field.Is(transferEncoding):
		default:
			c.writeField(spelling(field.Name, version), field.Value)
		}
	}
	if framingDue {
		c.writeFraming(framingName, framing)
	}
}

// spelling returns how to write a field name that arrived in that version of HTTP. HTTP/2 and HTTP/3 have only lower
// case, and a peer that compares bytes expects the capitals that it would have got over HTTP/1.
func spelling(name, version string) string {
	if !isMultiplexed(version) {
		return name
	}
	for _, irregular := range [...]string{"ETag", "WWW-Authenticate", "TE", "Content-MD5"} {
		if strings.EqualFold(name, irregular) {
			return irregular
		}
	}
	return http.CanonicalHeaderKey(name)
}

func (c *Conn) writeFraming(name string, framing framing) {
	switch {
	case framing.chunked && framing.codings != "":
		c.write(name, ": ", framing.codings, ", chunked\r\n")
	case framing.chunked:
		c.writeField(name, "chunked")
	case framing.length != message.Unknown:
		c.write(name, ": ")
		c.writeInt(framing.length, 10)
		c.write("\r\n")
	}
}

// WriteContent sends the buffered head and the body, if any. A body that fails is left without its end.
func (c *Conn) WriteContent(body message.Body, chunked bool) (err error) {
	switch {
	case body == nil:
	case chunked:
		err = c.writeChunks(body)
	default:
		err = message.Copy(c.out, body)
	}
	if err != nil {
		return err
	}
	return message.AsWriteError(c.out.Flush())
}

func (c *Conn) writeChunks(body message.Body) error {
	err := message.Copy(chunkWriter{c}, body)
	c.probe.withdraw()
	if err != nil {
		return err
	}
	c.write("0\r\n")
	for _, field := range body.Trailer() {
		if field.AllowedInTrailer() {
			c.writeField(field.Name, field.Value)
		}
	}
	c.write("\r\n")
	return nil
}

// A chunkWriter makes a chunk of each write.
type chunkWriter struct{ conn *Conn }

func (w chunkWriter) Write(p []byte) (int, error) {
	w.conn.probe.withdraw()
	w.conn.writeInt(int64(len(p)), 16)
	w.conn.write("\r\n")
	n, err := w.conn.out.Write(p)
	w.conn.write("\r\n")
	return n, err
}

func (w chunkWriter) Flush() error {
	w.conn.probe.withdraw()
	defer w.conn.probe.offer(chunkSizeStart)
	return w.conn.out.Flush()
}

func (c *Conn) writeField(name, value string) { c.write(name, ": ", value, "\r\n") }

// write leaves errors to the next flush, which repeats them.
func (c *Conn) write(parts ...string) {
	for _, part := range parts {
		_, _ = c.out.WriteString(part)
	}
}

func (c *Conn) writeInt(n int64, base int) {
	_, _ = c.out.Write(strconv.AppendInt(c.out.AvailableBuffer(), n, base))
}
