package inbound

import (
	"context"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"golang.org/x/net/http/httpguts"

	"github.com/svcbproxy/svcbproxy/connect"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// What a client may send ahead. With the libraries' windows, one tunnel whose server does not read stalls its siblings.
const (
	streamWindow     = 1 << 20
	connectionWindow = 16 * streamWindow
)

// A streamServer serves the streams of one HTTP/2 or HTTP/3 connection.
type streamServer struct {
	handler *Handler
	peer    *peer
	ctx     context.Context // cancelled when the connection ends or is aborted
	running sync.RWMutex    // read-locked by each stream; unlike a WaitGroup, it can turn a latecomer away

	freeStreamTaken atomic.Bool
}

// wait returns when every stream has ended, and lets no other start.
func (s *streamServer) wait() { s.running.Lock() }

// ServeHTTP serves one stream. Panicking with ErrAbortHandler is net/http's way to reset it.
func (s *streamServer) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if !s.running.TryRLock() {
		panic(http.ErrAbortHandler)
	}
	defer s.running.RUnlock()
	ctx, cancel := context.WithCancelCause(s.ctx)
	defer cancel(nil)
	stop := context.AfterFunc(r.Context(), func() { cancel(fault.ErrClientGone) })
	defer stop()

	p := *s.peer // a copy, since one stream may be refused alone
	if p.client.Refusal == nil {
		var release func()
		release, p.client.Refusal = s.admit()
		defer release()
	}
	client := &streamClient{w: w, r: r, cancel: cancel}
	s.dispatch(ctx, &p, client)
	if client.tunnelDone != nil {
		<-client.tunnelDone
	}
	if client.cutOff {
		panic(http.ErrAbortHandler)
	}
}

// admit counts a stream against the limits, or says why it is refused. Either way, release must follow its end.
//
// An intercepted tunnel is already counted, and that count covers one stream, as it does one HTTP/1 request.
func (s *streamServer) admit() (release func(), refusal error) {
	if s.peer.inTunnel() && s.freeStreamTaken.CompareAndSwap(false, true) {
		return func() { s.freeStreamTaken.Store(false) }, nil
	}
	client := s.peer.client.Addr.Addr()
	if refusal := s.handler.admitStream(client); refusal != nil {
		return func() {}, refusal
	}
	return func() { s.handler.releaseStream(client) }, nil
}

func (s *streamServer) dispatch(ctx context.Context, p *peer, client *streamClient) {
	r := client.r
	msg := p.streamRequest(r)
	switch {
	case connect.IsUDPRequest(r):
		call := s.handler.newConnectCall(p, journal.DoorConnectUDP, msg, &client.reply)
		call.serveConnectUDP(ctx, r.RequestURI, client)
	case r.Method == http.MethodConnect && r.URL.Path != "":
		call := s.handler.newHTTPCall(p, journal.DoorConnect, msg)
		call.refuseTunnel(client, fault.Unsupported.Errorf("the only extended CONNECT is connect-udp"))
	case r.Method == http.MethodConnect:
		call := s.handler.newConnectCall(p, journal.DoorConnect, msg, &client.reply)
		s.handler.serveConnect(ctx, call, r.Host, client)
	default:
		call := s.handler.newHTTPCall(p, p.httpDoor(), msg)
		serveStreamHTTP(ctx, call, msg, client)
	}
}

func serveStreamHTTP(ctx context.Context, c call, msg *message.Request, client *streamClient) {
	// quic-go drops :scheme, and a guess could send https in the clear.
	if client.r.ProtoMajor == 3 && !c.peer.addressesProxy(client.r) {
		c.refuseHTTP(msg, client, fault.Unsupported.Errorf("over HTTP/3 this proxy takes CONNECT and CONNECT-UDP only"))
		return
	}
	fitsRequestLine := message.ValidTarget(msg.Target) && httpguts.ValidHeaderFieldName(msg.Method)
	if !fitsRequestLine { // on which it may go out
		c.refuseHTTP(msg, client, fault.BadRequest.Errorf("malformed method or path"))
		return
	}
	var dog watchdog
	dog.start(c, client)
	defer dog.stop()
	client.request = c.Request
	c.serveHTTP(ctx, msg, client)
	client.cutOff = client.cutOff || client.status == 0 // or net/http would make up a 200
}

// streamRequest returns a request as HTTP/1 would have it: with a URL as its target, unless it is for the proxy itself
// or came through a tunnel.
func (p *peer) streamRequest(r *http.Request) *message.Request {
	msg := &message.Request{
		Method:  r.Method,
		Target:  r.RequestURI,
		Host:    r.Host,
		Version: strconv.Itoa(r.ProtoMajor),
		Header:  message.FromHTTP(r.Header),
		Length:  r.ContentLength,
	}
	expectsNoBody := r.Method == http.MethodGet || r.Method == http.MethodHead
	switch {
	case r.ContentLength != 0:
		msg.Body = message.Stream(r.Body, r.ContentLength, &r.Trailer)
	case expectsNoBody && !msg.Header.Has("Content-Length"):
		msg.Length = message.Unknown
	}
	if len(r.Trailer) > 0 { // net/http has taken the field apart
		msg.Header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(r.Trailer)), ", "))
	}

	scheme := "https"
	if r.TLS == nil { // the only trace that net/http leaves of :scheme
		scheme = "http"
	}
	forProxy := scheme == "https" && p.addressesProxy(r)
	if !forProxy && !p.inTunnel() {
		msg.Target = scheme + "://" + r.Host + strings.TrimPrefix(r.RequestURI, "*")
	}
	return msg
}

// addressesProxy tells a request for one of the proxy's own pages from one to forward, which looks the same here.
func (p *peer) addressesProxy(r *http.Request) bool {
	if r.URL.Path != pacPath && r.URL.Path != dohPath {
		return false
	}
	host, _, _ := hostname.Split(r.Host, httpsPort)
	_, isAddr := hostname.Addr(host)
	reachedByAddr := p.serverName == "" && isAddr // TLS sends no server name for an address
	return host == p.serverName || reachedByAddr
}
