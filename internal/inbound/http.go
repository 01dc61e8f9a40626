package inbound

import (
	"context"
	"math"
	"strconv"
	"strings"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	httpPort  = 80
	httpsPort = 443

	basicChallenge = `Basic realm="` + core.Name + `", charset="UTF-8"`
)

// serveHTTP serves a request, in any version of HTTP, that does not ask for a tunnel. It is for the proxy itself if its
// target is no URL although the client knows of the proxy, and otherwise for an origin.
func (c call) serveHTTP(ctx context.Context, msg *message.Request, client core.HTTPClient) {
	var err error
	if isOriginForm(msg.Target) && c.peer.knowsOfProxy() {
		err = c.serveLocal(ctx, msg, client)
	} else {
		err = c.forward(ctx, msg, client)
	}
	if err != nil {
		c.refuseHTTP(msg, client, err)
	}
}

func isOriginForm(target string) bool { return target[0] == '/' || target == "*" }

func (c call) forward(ctx context.Context, msg *message.Request, client core.HTTPClient) error {
	origin, absolute, err := c.peer.locate(msg)
	if err != nil {
		return fault.From(err, fault.BadRequest)
	}
	if c.peer.inTunnel() && origin != c.peer.tunnel {
		c.Entry.Origin = origin
		return fault.Misdirected.Errorf("this tunnel is for %s only", c.peer.tunnel)
	}
	c.Absolute = absolute
	if isProbe(msg) {
		return c.forwardProbe(ctx, origin, msg, client)
	}
	return c.settings.Engine.HTTP.Serve(ctx, c.Request, origin, msg, client)
}

// locate returns the origin that a request names and whether its host had a final dot, and puts the request in origin
// form. Host keeps its spelling wherever it names that origin, since a signature may cover it.
func (p *peer) locate(msg *message.Request) (origin core.Origin, absolute bool, err error) {
	switch {
	case p.destination != nil:
		return p.destination.locate(msg)
	case isOriginForm(msg.Target):
		origin, err = p.locateInTunnel(msg)
		return origin, p.absolute, err
	}
	origin, absolute, err = locateURL(msg)
	return origin, absolute || p.absolute, err
}

// locateURL is locate for a request whose target is a URL.
func locateURL(msg *message.Request) (origin core.Origin, absolute bool, err error) {
	url, err := core.SplitURL(msg.Method, msg.Target)
	if err != nil {
		return core.Origin{}, false, err
	}
	msg.Target = url.Target
	if msg.Host != url.Authority && !names(msg.Host, url.Origin) {
		msg.Host = url.Authority // the URL beats Host (RFC 9112 §3.2.2)
	}
	if !httpguts.ValidHostHeader(msg.Host) { // as with an international name
		msg.Host = url.Origin.Authority()
	}
	return url.Origin, hostname.IsAbsolute(url.Authority), nil
}

func (p *peer) locateInTunnel(msg *message.Request) (core.Origin, error) {
	origin := p.tunnel
	if msg.Host == "" {
		msg.Host = origin.Authority()
		return origin, nil
	}
	host, _, err := hostname.Split(msg.Host, origin.Port)
	if host != origin.Host {
		origin.Host = strings.Clone(host) // the history keeps it, and must not keep the whole head
	}
	if !httpguts.ValidHostHeader(msg.Host) {
		msg.Host = origin.Authority()
	}
	return origin, err
}

// names reports whether a Host field names an origin.
func names(field string, origin core.Origin) bool {
	defaultPort := uint16(httpPort)
	if origin.Scheme == "https" {
		defaultPort = httpsPort
	}
	host, port, err := hostname.Split(field, defaultPort)
	return err == nil && host == origin.Host && port == origin.Port
}

// refusalResponse is a failure as HTTP tells it.
func refusalResponse(failure *fault.Error) *message.Response {
	resp := message.Text(failure.Status, core.Name+": "+failure.Line())
	status := connect.Status{Proxy: core.Name, Error: failure.ProxyStatus, Details: failure.Line()}
	resp.Header.Set("Proxy-Status", status.String())
	resp.Header.Set("X-Request-Id", failure.RequestID)
	if failure.Kind == fault.Unauthenticated {
		resp.Header.Set("Proxy-Authenticate", basicChallenge)
	}
	if failure.Kind == fault.RateLimited {
		seconds := max(1, int(math.Ceil(failure.RetryAfter.Seconds())))
		resp.Header.Set("Retry-After", strconv.Itoa(seconds))
	}
	return resp
}
