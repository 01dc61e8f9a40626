package upstream

import (
	"context"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// An origin that has asked for HTTP/1.1 gets it for a while, so that not every request is sent twice.
const (
	http1OnlyTTL     = 10 * time.Minute
	maxHTTP1OnlyKept = 1024
)

var (
	alpnAll   = []string{"h2", "http/1.1"}
	alpnHTTP1 = []string{"http/1.1"}
)

// prepare works out what a request needs of its connection, and chooses the protocols.
func (p *Pool) prepare(ctx context.Context, req *Request) {
	req.needs = needsOf(req)
	if req.Dial.Parents == nil { // or else that waits until one of them is chosen
		p.chooseProtocols(ctx, req)
	}
}

// chooseProtocols readies a request for its parent, or for a direct connection.
func (p *Pool) chooseProtocols(ctx context.Context, req *Request) {
	req.needs.http1 = false
	parent := req.Dial.Parent
	if !req.Secure && parent != nil && parent.SpeaksHTTP() && !req.Switch {
		addressToParent(req)
	}
	req.needs.logsIn = logsConnectionIn(req.Header)
	req.needs.login = req.Client != nil && (req.needs.logsIn || p.hasLogin(req))
	if !req.Secure && !req.H2C {
		return
	}
	// A login is bound to a connection only in HTTP/1.1.
	prefersHTTP1 := req.needs.login || p.askedForHTTP1(req.origin())
	if req.Switch || prefersHTTP1 && canUseHTTP1(req) {
		useHTTP1(req)
		return
	}
	if req.H2C {
		return
	}
	// A record's ALPN set picks the transports, and on each we offer all that we speak there (RFC 9460 §7.1.2).
	req.Dial.ALPN, req.Dial.Use = alpnAll, overAnyHTTP
	req.Dial.Alternatives = p.alternatives(ctx, req)
}

func useHTTP1(req *Request) {
	if req.H2C {
		req.H2C = false
		return
	}
	req.needs.http1 = true
	req.Dial.ALPN, req.Dial.Use = alpnHTTP1, overHTTP1
	req.Dial.Alternatives = nil
}

func canUseHTTP1(req *Request) bool {
	reachable := func(e svcbresolve.Endpoint) bool {
		return overHTTP1(&e) != 0 && (len(e.Addrs) > 0 || e.Pending || req.Dial.Parent != nil)
	}
	return !req.needs.grpc && slices.ContainsFunc(req.Dial.Plan.Endpoints, reachable)
}

// fallBackToHTTP1 does as an origin has asked (RFC 9113 §7, RFC 9114 §8.1), and reports whether it could.
func (p *Pool) fallBackToHTTP1(req *Request) bool {
	if !canUseHTTP1(req) {
		return false
	}
	p.http1Until.Put(req.origin(), time.Now().Add(http1OnlyTTL), 1)
	useHTTP1(req)
	return true
}

func (p *Pool) askedForHTTP1(origin svcbresolve.Origin) bool {
	until, asked := p.http1Until.Get(origin)
	return asked && time.Now().Before(until)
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

func setAltUsed(req *Request, e *svcbresolve.Endpoint) {
	origin := req.origin()
	isAlternative := e.Kind == kindAltSvc || e.Target != origin.Host || e.Port != origin.Port
	if isAlternative {
		req.Header.Set("Alt-Used", hostname.Join(e.Target, e.Port))
	} else if req.Secure {
		req.Header.Del("Alt-Used")
	}
}
