package svcbhttp

// This file turns the origin's answer into a response of net/http, as http.Transport would give it.

import (
	"net/http"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// newResponse takes in over, and with it the duty to end the exchange.
func (x *exchange) newResponse(in *upstream.Response) *http.Response {
	resp := &http.Response{
		Status:        statusLine(&in.Response),
		StatusCode:    in.Status,
		Proto:         protoOf[in.Version],
		Header:        in.Header.ToHTTP(),
		ContentLength: in.Length,
		Close:         in.EndsConnection(),
		Request:       x.req,
		TLS:           in.TLS(),
	}
	resp.ProtoMajor, resp.ProtoMinor, _ = http.ParseHTTPVersion(resp.Proto)
	moveFraming(resp, in.Header)
	if in.Body == nil && x.out.Method != http.MethodHead {
		resp.ContentLength = 0
	}

	switch {
	case in.Switched != nil:
		resp.Body = sock.WithPrefix(in.Switched, in.Early)
		x.finish(in)
	case in.Body == nil:
		resp.Body = http.NoBody
		x.finish(in)
	case x.wantsGzip && strings.EqualFold(resp.Header.Get("Content-Encoding"), "gzip"):
		resp.Header.Del("Content-Encoding")
		resp.Header.Del("Content-Length")
		resp.ContentLength, resp.Uncompressed = message.Unknown, true
		resp.Body = &gzipBody{compressed: newDownload(x, in, resp)}
	default:
		resp.Body = newDownload(x, in, resp)
	}
	return resp
}

var protoOf = map[string]string{"1.0": "HTTP/1.0", "1.1": "HTTP/1.1", "2": "HTTP/2.0", "3": "HTTP/3.0"}

func statusLine(in *message.Response) string {
	reason := in.Reason
	if !strings.HasPrefix(in.Version, "1.") { // no other version has one
		reason = http.StatusText(in.Status)
	}
	return strings.TrimSpace(strconv.Itoa(in.Status) + " " + reason)
}

// moveFraming takes the fields out of the header that a Response has members for.
func moveFraming(resp *http.Response, header message.Header) {
	resp.Header.Del("Transfer-Encoding")
	isChunked := header.HasToken("Transfer-Encoding", "chunked")
	if isChunked {
		resp.TransferEncoding = []string{"chunked"}
		resp.Header.Del("Content-Length")
	}
	if resp.Proto == "HTTP/1.1" && header.HasToken("Connection", "close") {
		resp.Header.Del("Connection")
	}

	mayHaveTrailer := isChunked || resp.ProtoMajor > 1
	if !mayHaveTrailer || !header.Has("Trailer") {
		return
	}
	resp.Header.Del("Trailer")
	resp.Trailer = http.Header{}
	for name := range header.Tokens("Trailer") {
		resp.Trailer[http.CanonicalHeaderKey(name)] = nil
	}
}
