package proxy

import (
	"context"
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/observe/pages"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// newHTTPJob starts the job for a request in any version of HTTP.
func (s *Server) newHTTPJob(v *visitor, door journal.Door, req *message.Request) *job {
	j := s.newJob(v, door)
	j.via = req.Header["Via"]
	if field := req.Header["Proxy-Authorization"]; field != nil && !v.inTunnel() {
		j.credentials = basicCredentials(field[0])
	}
	return j
}

func basicCredentials(field string) (c credentials) {
	c.user, c.password, c.given = access.ParseBasic(field)
	return c
}

// connect serves a CONNECT request.
func (j *job) connect(ctx context.Context, door tunnelDoor, target string) {
	host, port, err := connect.ParseTarget(target)
	switch {
	case j.visitor.inTunnel():
		j.refuseTunnel(door, fault.Misdirected.Errorf("CONNECT inside a tunnel"))
	case err != nil:
		j.refuseTunnel(door, fault.BadRequest.Errorf("%w", err))
	default:
		j.tunnel(ctx, door, host, port)
	}
}

// request serves any other request: for an origin if its target is a URL or it came through a tunnel, and otherwise
// for the proxy itself.
func (j *job) request(ctx context.Context, client responder, req *message.Request) {
	originForm := req.Target[0] == '/' || req.Target == "*"
	var origin svcbresolve.Origin
	var err error
	switch tunnel := j.visitor.tunnel; {
	case originForm && !j.visitor.inTunnel():
		j.serveOwn(ctx, client, req)
		return
	case originForm:
		if origin = tunnel; req.Host != "" {
			origin.Host, _, err = hostname.Split(req.Host, tunnel.Port)
		}
	default:
		origin, req.Target, err = splitAbsolute(req.Method, req.Target) // which beats Host (RFC 9112 §3.2.2)
	}
	switch {
	case err != nil:
		j.refuseRequest(client, req, fault.From(err, fault.BadRequest))
	case j.visitor.inTunnel() && origin != j.visitor.tunnel:
		j.entry.Origin = origin
		j.refuseRequest(client, req, fault.Misdirected.Errorf("this tunnel is for %s only", j.visitor.tunnel))
	default:
		j.forward(ctx, client, origin, req)
	}
}

// splitAbsolute takes a URL apart without touching its path or query.
func splitAbsolute(method, url string) (origin svcbresolve.Origin, target string, err error) {
	scheme, rest, _ := strings.Cut(url, "://")
	var port uint16
	switch strings.ToLower(scheme) {
	case "http", "ws":
		origin.Scheme, port = "http", httpPort
	case "https", "wss":
		origin.Scheme, port = "https", httpsPort
	default:
		return origin, "", fault.Unsupported.Errorf("only http and https URLs can be forwarded")
	}
	authority := rest
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		authority, target = rest[:end], rest[end:]
	}
	if target == "" && method == http.MethodOptions { // RFC 9112 §3.2.4
		target = "*"
	} else if !strings.HasPrefix(target, "/") {
		target = "/" + target
	}
	origin.Host, origin.Port, err = hostname.Split(authority, port)
	origin.Host = strings.Clone(origin.Host) // caches and the history keep it, and must not keep the whole URL
	return origin, target, err
}

// refuseRequest tells the client why it gets no answer from the origin.
func (j *job) refuseRequest(client responder, req *message.Request, err error) {
	failure := fault.From(err, fault.Internal)
	j.entry.Status = failure.Status
	j.finish(failure)
	resp := refusal(failure)
	if req.Method == http.MethodGet && strings.Contains(req.Header.Get("Accept"), "text/html") {
		pages.Explain(resp, failure, j.entry.Origin.Host)
	}
	client.respond(resp) //nolint:errcheck // The entry has the first failure, and the door knows of this one.
}

// refusal is a failure as HTTP tells it.
func refusal(failure *fault.Error) *message.Response {
	resp := message.Text(failure.Status, name+": "+failure.Line())
	resp.Header.Set("Proxy-Status", connect.Status{Proxy: name, Error: failure.ProxyStatus, Details: failure.Line()}.String())
	if failure.Kind == fault.Unauthenticated {
		resp.Header.Set("Proxy-Authenticate", `Basic realm="`+name+`", charset="UTF-8"`)
	}
	return resp
}
