// Package upstream sends HTTP requests to origins, over pooled HTTP/1.1, HTTP/2 and HTTP/3 connections.
package upstream

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxSends   = 4 // of one request
	maxInterim = 16
)

// A Request is a message and how to reach its origin.
type Request struct {
	message.Request
	// Dial has the plan, guard and parent. The pool fills in the protocols.
	Dial   dial.Request
	Secure bool
	// Switch is set if the request asks to switch protocols, which takes an HTTP/1.1 connection of its own.
	Switch bool
	// Inform is called with each interim response.
	Inform func(status int, header http.Header)
	// Client lasts as long as the client's connection, and tells it from every other.
	Client context.Context
	// Route is set to where the request last went, even if it failed there.
	Route dial.Route

	repeated bool // the origin may have acted on it once already
	needsNew bool // so the second time must not be lost to a connection as stale as the first
}

// A Response is an origin's answer. It must be closed.
type Response struct {
	message.Response
	Reused bool
	// Switched is the connection after a 101, which then belongs to the caller, and Early is what was read from it.
	Switched net.Conn
	Early    []byte

	finish func() (reusable bool)
	conn   *conn
}

// Close ends the exchange, and gives its connection back to the pool.
func (r *Response) Close() {
	if r.Switched == nil {
		r.conn.pool.release(r.conn, r.finish())
	}
}

// A transport is one connection that speaks one version of HTTP.
type transport interface {
	// reserve claims room for a request, given how many are in flight.
	reserve(inFlight int) bool
	alive() bool
	// roundTrip uses the reservation. It returns a *lostError if the request met no answer at all.
	roundTrip(ctx context.Context, req *Request) (*Response, error)
}

// A lostError is the failure of a connection under a request.
type lostError struct {
	error
	unprocessed bool // the origin is known not to have acted on it
}

func (e *lostError) Unwrap() error { return e.error }

// RoundTrip sends a request. It sends it again, on another connection, only when that cannot make anything happen twice.
func (p *Pool) RoundTrip(ctx context.Context, req *Request) (*Response, error) {
	p.prepare(ctx, req)
	content := req.Body
	for sends := 1; ; sends++ {
		var body *watchedBody
		if content != nil {
			body = &watchedBody{Body: content}
			req.Body = body
		}
		resp, again, err := p.send(ctx, req)
		mayRetry := again && sends < maxSends && ctx.Err() == nil
		if mayRetry && body.withdraw() {
			if resp != nil {
				resp.Close()
			}
			continue
		}
		if err != nil {
			return nil, blame(ctx, body, err)
		}
		return resp, nil
	}
}

func (p *Pool) send(ctx context.Context, req *Request) (resp *Response, again bool, err error) {
	c, route, reused, err := p.acquire(ctx, req)
	if err != nil {
		return nil, false, err
	}
	req.Route = route
	setAltUsed(req, route.Endpoint)
	resp, err = c.roundTrip(ctx, req)
	if err != nil {
		lost, isLost := errors.AsType[*lostError](err)
		unprocessed := isLost && lost.unprocessed
		repeatable := idempotent(req.Method) && !req.repeated // once only (RFC 9110 §9.2.2)
		p.release(c, c.multiplexed() && !unprocessed)
		switch {
		case unprocessed:
			again = true
		case isLost && reused && repeatable:
			again = true
			req.repeated = true
			req.needsNew = !c.multiplexed()
		case ctx.Err() == nil && route.Endpoint.Kind == kindAltSvc:
			p.markAltSvcBroken(req)
		}
		return nil, again, fault.From(fmt.Errorf("%s: %w", route.Authority(), err), fault.BadResponse)
	}
	resp.conn, resp.Reused = c, reused
	if resp.Status == http.StatusMisdirectedRequest && route.Endpoint.Kind == kindAltSvc { // RFC 7838 §6
		p.markAltSvcBroken(req)
		return resp, true, nil
	}
	p.learnAltSvc(req, resp)
	return resp, false, nil
}

// blame finds the first cause of a failure, which the connection only saw the effect of.
func blame(ctx context.Context, body *watchedBody, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if body != nil && body.err.Load() != nil {
		return fault.BadRequest.Errorf("reading the request's body: %w", *body.err.Load())
	}
	return err
}

func idempotent(method string) bool {
	return slices.Contains([]string{"GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE", "QUERY"}, method)
}

// logsConnectionIn reports whether a request's credentials would hold for whatever follows on its connection (RFC 4559).
func logsConnectionIn(header http.Header) bool {
	return slices.ContainsFunc(header["Authorization"], func(field string) bool {
		scheme, _, _ := strings.Cut(field, " ")
		return strings.EqualFold(scheme, "NTLM") || strings.EqualFold(scheme, "Negotiate")
	})
}

var (
	alpnAll   = []string{"h2", "http/1.1"}
	alpnHTTP1 = []string{"http/1.1"}
)

// prepare chooses the protocols. A record's ALPN set picks the transports, and on each we offer all that we speak
// there (RFC 9460 §7.1.2).
func (p *Pool) prepare(ctx context.Context, req *Request) {
	switch {
	case req.Secure && req.Switch:
		req.Dial.ALPN, req.Dial.Use = alpnHTTP1, overHTTP1
	case req.Secure:
		req.Dial.ALPN, req.Dial.Use = alpnAll, overAnyHTTP
		req.Dial.Alternatives = p.alternatives(ctx, req)
	case req.Dial.Parent != nil && req.Dial.Parent.SpeaksHTTP() && !req.Switch:
		// Few parents allow a CONNECT to port 80.
		req.Dial.Forward = true
		if req.Target == "*" {
			req.Target = ""
		}
		req.Target = "http://" + req.Host + req.Target
		req.Dial.Parent.Authorize(req.Header)
	}
}

func overHTTP1(e *svcbresolve.Endpoint) dial.Transports {
	if e.ALPN == nil || slices.Contains(e.ALPN, "http/1.1") {
		return dial.TCP
	}
	return 0
}

// overAnyHTTP returns the transports on which an endpoint offers some version of HTTP.
func overAnyHTTP(e *svcbresolve.Endpoint) dial.Transports {
	use := overHTTP1(e)
	if slices.Contains(e.ALPN, "h2") {
		use |= dial.TCP
	}
	if slices.Contains(e.ALPN, "h3") {
		use |= dial.QUIC
	}
	return use
}

func (req *Request) origin() svcbresolve.Origin { return req.Dial.Plan.Origin }

func setAltUsed(req *Request, e *svcbresolve.Endpoint) {
	origin := req.origin()
	isAlternative := e.Kind == kindAltSvc || e.Target != origin.Host || e.Port != origin.Port
	if isAlternative {
		req.Header.Set("Alt-Used", hostname.Join(e.Target, e.Port))
	} else if req.Secure {
		delete(req.Header, "Alt-Used")
	}
}
