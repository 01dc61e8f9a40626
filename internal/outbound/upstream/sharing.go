package upstream

import (
	"net/http"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// This file decides which requests may share a connection, at once or one after the other.

const (
	// A head over these may make an HTTP/2 server end the whole connection (RFC 9113 §10.5). They are half of what nginx takes.
	usualField     = 4 << 10
	usualHead      = 8 << 10
	usualFieldsMax = 100

	// trustedIdle is how long a connection may idle before it is doubted. No server closes one sooner that it has not yet
	// served, and no NAT forgets one.
	trustedIdle = time.Second
)

// needs is what a request asks of its connection.
type needs struct {
	repeatable bool  // it may be sent again after the origin could have acted on it
	fresh      bool  // only a connection that has carried nothing will do
	alone      bool  // it could stall or break a multiplexed connection, so it shares none with another client
	credit     int64 // the flow-control credit to reserve for its body
	login      bool  // its connection is logged in as its client
	logsIn     bool  // it has the credentials for that
	http1      bool  // only HTTP/1.1 will do
	grpc       bool
	warming    bool // it is no request, and only makes sure that there is a connection
}

func needsOf(req *Request) needs {
	size, kept := req.content.wholeSize(req.Length)
	n := needs{
		repeatable: kept && idempotent(req.Method),
		alone:      !kept || hasUnusualHead(&req.Request) || hasTrailer(req),
		grpc:       (req.Secure || req.H2C) && req.Header.IsGRPC(),
	}
	if kept {
		n.credit = size
	}
	if req.OwnPool {
		hasKey := req.Header.Has("Idempotency-Key") || req.Header.Has("X-Idempotency-Key") // as in net/http
		n.repeatable = (kept || req.GetBody != nil) && (idempotent(req.Method) || hasKey)
		n.alone = false
		return n
	}
	// No gRPC body has a length. Its calls stay together on their client's connection, as they would without a proxy.
	n.fresh = req.Switch || !kept && !n.grpc
	return n
}

// suits reports whether a request may take the connection now. The pool's mutex is held.
func (c *conn) suits(req *Request, now time.Time) bool {
	needs := req.needs
	idle := c.inFlight == 0
	switch {
	case !idle && !c.multiplexed(), idle && c.expired(now), c.refused.Load():
		return false
	case idle && !c.used && now.Sub(c.idleSince) < trustedIdle:
		return true
	case needs.login && (!needs.logsIn || c.inMidLogin() || c.multiplexed()): // there is no other that would do
		return true
	case needs.fresh:
		return false
	case !c.multiplexed():
		// The origin may be closing it, and would not say whether it had acted on the request (RFC 9112 §9.3.1).
		return req.OwnPool || needs.repeatable && !c.mayHoldAnothersBytes(req, now)
	case c.Protocol == "h3" && !needs.repeatable && !req.OwnPool && c.inDoubt(req, now): // HTTP/2 can be asked with a ping
		return false
	case c.tenant != nil:
		return c.tenant == req.Client
	}
	return idle || !needs.alone
}

// mayHoldAnothersBytes reports whether an origin could still send content for another client's request, as some do after
// the head of their answer to HEAD.
func (c *conn) mayHoldAnothersBytes(req *Request, now time.Time) bool {
	client := c.transport.(*http1Conn).contentDeclaredTo
	return client != nil && client != req.Client && now.Sub(c.idleSince) < trustedIdle
}

// mayHangUpOn reports whether the request's head could make the origin end the connection under other requests.
func (c *conn) mayHangUpOn(req *Request) bool {
	http2, isHTTP2 := c.transport.(http2Conn)
	return isHTTP2 && http2.MayHangUpOn(&req.Request)
}

// inDoubt reports whether the connection has idled, and shown no sign of life since. Some HTTP/2 servers close after a
// response without a GOAWAY, and a ping is cheap, so there a moment of idleness is enough for a proxy.
func (c *conn) inDoubt(req *Request, now time.Time) bool {
	if c.inFlight > 0 {
		return c.doubted
	}
	return c.used && c.Protocol == "h2" && !req.OwnPool || now.Sub(c.idleSince) >= trustedIdle
}

// expired reports whether an idle connection is near the time-out that its origin has announced.
func (c *conn) expired(now time.Time) bool {
	http1, isHTTP1 := c.transport.(*http1Conn)
	return isHTTP1 && http1.maxIdle > 0 && now.Sub(c.idleSince) >= http1.maxIdle
}

func idempotent(method string) bool {
	switch method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace, http.MethodPut, http.MethodDelete,
		"QUERY", "PROPFIND", "REPORT", "SEARCH":
		return true
	}
	return false
}

func hasUnusualHead(req *message.Request) bool {
	total, longest := req.Header.Size()
	return max(longest, len(req.Target)) > usualField || total+len(req.Target) > usualHead || len(req.Header) > usualFieldsMax
}

// hasTrailer matters because net/http ends the whole connection if a trailer crosses its reset of the stream, as after an
// early answer.
func hasTrailer(req *Request) bool {
	return req.content != nil && (req.Header.Has("Trailer") || req.content.endedWithTrailer())
}
