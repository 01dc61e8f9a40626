package proxy

import (
	"context"
	"maps"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// What a client may send ahead. The libraries' windows let one tunnel whose server does not read stall its siblings.
const (
	streamWindow     = 1 << 20
	connectionWindow = 16 * streamWindow
)

// streamDoor answers one request of an HTTP/2 or HTTP/3 connection.
type streamDoor struct {
	w      http.ResponseWriter
	r      *http.Request
	tunnel chan struct{} // closed when the tunnel, if one was accepted, has ended
	cutOff bool
}

// streamHandler serves the streams of one connection, whose life is session. Once that has ended, wait waits for them.
func (s *Server) streamHandler(session context.Context, v *visitor) (handler http.Handler, wait func()) {
	var streams sync.RWMutex // unlike a WaitGroup, it can turn a latecomer away
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !streams.TryRLock() {
			panic(http.ErrAbortHandler)
		}
		defer streams.RUnlock()
		ctx, cancel := context.WithCancelCause(session)
		defer cancel(nil)
		defer context.AfterFunc(r.Context(), func() { cancel(errClientGone) })()
		v := *v
		if v.refusal == nil && !v.inTunnel() {
			var release func()
			if release, v.refusal = s.countStream(s.engine.Load(), v.addr.Addr()); v.refusal == nil {
				defer release()
			}
		}
		d := &streamDoor{w: w, r: r}
		if d.serve(ctx, cancel, s, v); d.tunnel != nil {
			<-d.tunnel
		}
		if d.cutOff {
			panic(http.ErrAbortHandler) // net/http's way to reset a stream
		}
	}), streams.Lock
}

func (d *streamDoor) serve(ctx context.Context, cancel context.CancelCauseFunc, s *Server, v visitor) {
	req := d.request(&v)
	switch {
	case connect.IsUDPRequest(d.r):
		s.newHTTPJob(&v, journal.DoorConnectUDP, req).connectUDP(ctx, d, d.r.RequestURI)
	case req.Method == http.MethodConnect && d.r.URL.Path != "":
		s.newHTTPJob(&v, journal.DoorConnect, req).refuseTunnel(d, fault.Unsupported.Errorf("the only extended CONNECT is connect-udp"))
	case req.Method == http.MethodConnect:
		s.newHTTPJob(&v, journal.DoorConnect, req).connect(ctx, d, d.r.Host)
	case d.r.ProtoMajor == 3 && !v.addressesProxy(d.r): // quic-go drops :scheme, and a guess could send https in the clear
		s.newHTTPJob(&v, journal.DoorHTTP, req).refuseRequest(d, req, fault.Unsupported.Errorf("over HTTP/3 this proxy takes CONNECT and CONNECT-UDP only"))
	case !h1.ValidTarget(req.Target) || !httpguts.ValidHeaderFieldName(req.Method): // either may go out over HTTP/1
		s.newHTTPJob(&v, v.httpDoor(), req).refuseRequest(d, req, fault.BadRequest.Errorf("malformed method or path"))
	default:
		j := s.newHTTPJob(&v, v.httpDoor(), req)
		var dog watchdog
		dog.start(j, nil, func(cause error) {
			cancel(cause)
			http.NewResponseController(d.w).SetWriteDeadline(time.Now().Add(watchInterval))
		})
		defer dog.stop()
		j.request(ctx, d, req)
	}
}

// request returns the request as HTTP/1 would have it: with a URL as its target, unless it is for the proxy itself or
// came through a tunnel.
func (d *streamDoor) request(v *visitor) *message.Request {
	r := d.r
	req := &message.Request{Method: r.Method, Target: r.RequestURI, Host: r.Host, Version: strconv.Itoa(r.ProtoMajor), Header: r.Header, Length: r.ContentLength}
	if r.ContentLength != 0 {
		req.Body = message.Stream(r.Body, r.ContentLength, &r.Trailer)
	} else if r.Header["Content-Length"] == nil && (r.Method == http.MethodGet || r.Method == http.MethodHead) {
		req.Length = message.Unknown
	}
	delete(req.Header, "Content-Length")
	delete(req.Header, "Host")
	message.DeclareTrailer(req.Header, r.Trailer)

	scheme := "https"
	if r.TLS == nil { // the only trace that net/http leaves of :scheme
		scheme = "http"
	}
	if !v.inTunnel() && (scheme != "https" || !v.addressesProxy(r)) {
		req.Target = scheme + "://" + r.Host + strings.TrimPrefix(r.RequestURI, "*")
	}
	return req
}

// addressesProxy tells a request for one of the proxy's own pages from one to forward, which looks the same here.
func (v *visitor) addressesProxy(r *http.Request) bool {
	host, _, _ := hostname.Split(r.Host, httpsPort)
	_, isAddr := hostname.Addr(host)
	return (r.URL.Path == pacPath || r.URL.Path == dohPath) && (host == v.serverName || v.serverName == "" && isAddr)
}

func (d *streamDoor) inform(status int, header http.Header) {
	maps.Copy(d.w.Header(), header)
	d.w.WriteHeader(status)
	clear(d.w.Header())
}

func (d *streamDoor) respond(resp *message.Response) error {
	header := d.w.Header()
	header["Content-Type"], header["Date"] = nil, nil // which net/http would make up
	maps.Copy(header, resp.Header)
	if resp.Length != message.Unknown {
		header.Set("Content-Length", strconv.FormatInt(resp.Length, 10))
	}
	d.w.WriteHeader(resp.Status)
	if resp.Body == nil || !message.HasBody(d.r.Method, resp.Status) {
		return nil
	}
	if err := message.Copy(d.w, http.NewResponseController(d.w).Flush, resp.Body); err != nil {
		d.cutOff = true
		return err
	}
	for name, values := range resp.Body.Trailer() {
		if message.AllowedInTrailer(name) {
			header[http.TrailerPrefix+name] = values
		}
	}
	return nil
}

func (d *streamDoor) accept(route *dial.Route) (handover, error) {
	d.tunnel = make(chan struct{})
	conn, err := connect.AcceptStream(d.w, d.r, success(route))
	return handover{conn: conn, release: func() { close(d.tunnel) }}, err
}

func (d *streamDoor) acceptUDP(route dial.Route) (connect.Packets, error) {
	return connect.AcceptUDP(d.w, success(&route))
}

func (d *streamDoor) refuse(failure *fault.Error) {
	d.cutOff = d.respond(refusal(failure)) != nil
}
