// Package upstream sends HTTP requests to origins, over pooled HTTP/1.1, HTTP/2 and HTTP/3 connections.
//
// Pooling is the proxy's choice, so it must cost a client nothing. sharing.go has the rules for which connection a
// request may take, and this file those for sending it again.
package upstream

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

const (
	maxSends = 8 // of one request
	// maxSharedSends is how often a request competes with others for a connection that takes only a few more.
	maxSharedSends = 3
)

// A Request is a message and how to reach its origin.
type Request struct {
	message.Request
	// Dial has the plan, guard and parent. The pool fills in the protocols.
	Dial dial.Request
	// Resolver finds the origin's alternative services.
	Resolver *svcbresolve.Resolver
	Secure   bool
	// H2C is set if the origin is known to speak HTTP/2 without TLS.
	H2C bool
	// Absolute is set if the host had a final dot. Without one, the same name may stand for another server.
	Absolute bool
	// Switch is set if the request asks to switch protocols, which takes HTTP/1.1.
	Switch bool
	// Inform, if set, is called with each interim response, one at a time, before RoundTrip returns.
	Inform func(*message.Response)
	// CheckRoute, if set, is called when a try has its connection. An error ends the request before anything is sent.
	CheckRoute func(dial.Route) error
	// Client lasts as long as the client's connection, and tells it from every other.
	Client context.Context
	// OwnPool is set if the pool serves this client alone. Pooling is then the client's choice, with its usual risks: any
	// request may take any connection, and nobody says 100 Continue in the origin's place.
	OwnPool bool
	// Last is set if the connection is to carry no later request.
	Last bool
	// GetBody, if set, returns the body anew, for a second try after too much of it has been sent to be kept.
	GetBody func() (message.Body, error)

	// Route is set to where the request last went, even if it failed there.
	Route dial.Route

	needs    needs
	content  *replayBody // nil if there is no body
	interims interims

	originTarget string // Target as it was before it was addressed to a parent

	bodySent atomic.Bool // a try has sent the body, or has failed to

	mu         sync.Mutex
	sending    *http1Conn // while the request holds an HTTP/1 connection
	halfClosed bool       // the client's half-close has been passed on
}

func (req *Request) origin() svcbresolve.Origin { return req.Dial.Plan.Origin }

// RoundTrip sends a request. It sends it again only when that cannot make anything happen twice.
func (p *Pool) RoundTrip(ctx context.Context, req *Request) (*Response, error) {
	if req.Body != nil {
		req.content = newReplayBody(req.Body, req.Length, p.replayBudget)
		defer func() { req.content.stopKeeping() }()
	}
	p.prepare(ctx, req)
	for sends := 1; ; sends++ {
		resp, again, err := p.send(ctx, req)
		mayRetry := again && sends < maxSends && ctx.Err() == nil && !req.isHalfClosed()
		if !mayRetry || !p.rewind(req) {
			return resp, req.blame(ctx, err)
		}
		if resp != nil {
			resp.Close()
		}
		if sends >= maxSharedSends {
			req.needs.fresh, req.needs.alone = true, true
		}
	}
}

// rewind readies the request's body for another try, and reports whether it could.
func (p *Pool) rewind(req *Request) bool {
	if req.content.rewind() {
		return true
	}
	if req.GetBody == nil || req.content.failure() != nil {
		return false
	}
	body, err := req.GetBody()
	if err != nil {
		return false // the failure of the last try says more
	}
	req.content.stopKeeping()
	req.content = newReplayBody(body, req.Length, p.replayBudget)
	return true
}

// send makes one try, and reports whether another is both safe and likely to do better.
func (p *Pool) send(ctx context.Context, req *Request) (resp *Response, again bool, err error) {
	lease, err := p.acquireByAnyWay(ctx, req)
	if err != nil {
		return nil, false, err
	}
	req.Route = lease.route
	if req.CheckRoute != nil {
		if err := req.CheckRoute(lease.route); err != nil {
			p.giveBack(lease, req)
			return nil, false, err
		}
	}
	req.traceGotConn(lease)
	if req.Last {
		lease.conn.refused.Store(true)
	}
	setAltUsed(req, lease.route.Endpoint)
	resp = &Response{Reused: lease.reused, req: req, conn: lease.conn}
	err = resp.exchange(ctx)
	lease.way.stop()
	p.dialer.NoteExchange(&req.Dial, err == nil)
	if err != nil {
		again = p.retriesAfterError(ctx, req, resp, err)
		resp.Close()
		return nil, again, fault.From(fmt.Errorf("%s: %w", lease.route.Authority(), err), fault.BadResponse)
	}
	p.learnAltSvc(req, resp)
	return resp, p.retriesAfterResponse(req, resp), nil
}

func (p *Pool) retriesAfterError(ctx context.Context, req *Request, resp *Response, err error) bool {
	// What is no response at all, on a connection that has carried others, may be left over from one of those.
	answered := resp.informed || errors.Is(err, message.ErrMalformed) && !errors.Is(err, h1.ErrStatusLine)
	switch {
	case ctx.Err() != nil:
		return false
	case errors.Is(err, message.ErrHTTP1Required):
		return p.fallBackToHTTP1(req)
	case errors.Is(err, message.ErrNotProcessed):
		resp.conn.refused.Store(true)
		return true
	case !answered && resp.conn.shared.Load() && req.needs.repeatable:
		req.repeatOnce()
		return true
	case req.Route.Endpoint.Kind == kindAltSvc:
		p.markAltSvcBroken(req)
	}
	return false
}

func (p *Pool) retriesAfterResponse(req *Request, resp *Response) bool {
	switch {
	case resp.Status == http.StatusHTTPVersionNotSupported && resp.conn.multiplexed():
		return p.fallBackToHTTP1(req)
	case resp.Status == http.StatusMisdirectedRequest && req.Route.Endpoint.Kind == kindAltSvc: // RFC 7838 §6
		p.markAltSvcBroken(req)
		return true
	case resp.mayCloseIdleConnection() && req.needs.repeatable:
		req.repeatOnce()
		return true
	}
	return false
}

// mayCloseIdleConnection reports whether the response may have crossed the request. An origin closes an idle connection with
// a 408 (RFC 9110 §15.5.9), and some do with a 400. One that has sent an interim response has the request, and means it.
func (r *Response) mayCloseIdleConnection() bool {
	http1, isHTTP1 := r.stream.(http1Stream)
	if !isHTTP1 || !r.Reused || r.informed {
		return false
	}
	return r.Status == http.StatusRequestTimeout || r.Status == http.StatusBadRequest && !http1.response.KeepAlive
}

// repeatOnce is for a request that the origin may have acted on (RFC 9110 §9.2.2). Its second try must not be lost to a
// connection as stale as the first.
func (req *Request) repeatOnce() {
	req.needs.repeatable = false
	req.needs.fresh = true
}

// blame finds the first cause of a failure, which the connection only saw the effect of.
func (req *Request) blame(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case req.content.failure() != nil:
		return bodyFailure(req.content.failure())
	}
	return err
}

// BlameCutOff returns the client's doing, if that made the origin break its response off, and otherwise err.
func (req *Request) BlameCutOff(err error) error {
	switch {
	case req.content.failure() != nil:
		return bodyFailure(req.content.failure())
	case req.isHalfClosed():
		return fault.ErrClientGone
	}
	return err
}

// bodyFailure tells a client that has left from one whose body was malformed or ended early.
func bodyFailure(err error) error {
	kind := fault.BadRequest
	if _, broken := errors.AsType[syscall.Errno](err); broken {
		kind = fault.ClientGone
	}
	return kind.Errorf("reading the request's body: %w", err)
}
