package core

import (
	"bytes"
	"cmp"
	"context"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
)

// http2Preface is how a client of HTTP/2 starts (RFC 9113 §3.4).
var http2Preface = []byte("PRI * HTTP/2.0")

// A standIn is a tunnel that leads to no server: the proxy says "connected", and answers the HTTP inside itself. That serves a
// routed name. It also serves a host that the proxy has a certificate for and cannot reach, since a browser shows nothing of
// a refused CONNECT.
//
// It opens nothing. Each request inside is admitted by itself, and whatever is not HTTP is reset.
type standIn struct {
	tunneler *Tunneler
	request  *Request
	host     string
	port     uint16
	failure  *fault.Error // why the tunnel would have been refused; nil for a route that may be used
}

// run returns nil if the client has not begun to speak HTTP, and has then closed the connection and the entry.
func (s *standIn) run(ctx context.Context, client TunnelClient) *InnerHTTP {
	var inner *InnerHTTP
	conn, err := accept(client, "")
	ctx, release := s.request.grantWhileWaiting(ctx, conn.Conn)
	defer release()
	if err == nil {
		inner, err = s.awaitHTTP(ctx, conn)
	}
	if err == nil {
		inner.State.failure = deferFailure(s.request, s.failure, s.tunneler.handshakeTimeout)
		if inner.HTTP2 {
			inner.State.pacer = newPacer(s.tunneler.attemptDelay)
		}
		return inner
	}

	sock.Reset(conn.Conn)
	if s.failure != nil {
		s.request.Finish(s.failure)
	} else {
		s.request.finishUnjoined(cmp.Or(context.Cause(ctx), err))
	}
	conn.Release()
	return nil
}

func (s *standIn) awaitHTTP(ctx context.Context, client ClientConn) (*InnerHTTP, error) {
	first, err := s.readFirstBytes(client)
	if err != nil {
		return nil, err
	}
	if first.Protocol != sniff.TLS {
		return s.innerHTTP(client, Origin{Scheme: "http", Host: s.host, Port: s.port}, first)
	}
	client.Early = first.Bytes
	s.request.NoteFirstBytes(first)
	return s.terminateTLS(ctx, client)
}

func (s *standIn) readFirstBytes(client ClientConn) (sniff.FirstBytes, error) {
	// Browsers open a route's tunnels ahead of need. After a failure, a silent client may be waiting for a server's greeting.
	patience := s.tunneler.idleTimeout
	if s.failure != nil {
		patience = s.tunneler.handshakeTimeout
	}
	if len(client.Early) == 0 {
		client.Conn.SetDeadline(time.Now().Add(patience))
		var err error
		client.Early, err = readFirst(client.Conn)
		if err != nil {
			return sniff.FirstBytes{}, silenceFailure(err)
		}
	}
	return sniffClient(client, s.tunneler.handshakeTimeout)
}

func (s *standIn) terminateTLS(ctx context.Context, client ClientConn) (*InnerHTTP, error) {
	origin := Origin{Scheme: "https", Host: s.host, Port: s.port}
	alpn := alpnAnyHTTP
	if s.tunneler.interception.HTTP1Only.Match(s.host, s.port) {
		alpn = alpnPreferHTTP1 // a client that has only HTTP/2 has no server to be passed through to
	}
	secured, err := s.tunneler.terminateTLS(ctx, client, s.host, alpn)
	switch {
	case err != nil && s.failure != nil:
		return nil, err
	case err != nil:
		return nil, clientHandshakeFailure(s.request.Entry, origin, err)
	}
	client.Conn, client.Early = secured, nil
	protocol := secured.ConnectionState().NegotiatedProtocol
	if protocol != "" {
		return &InnerHTTP{Client: client, Origin: origin, HTTP2: protocol == "h2"}, nil
	}

	// Many HTTP libraries name no protocol, but neither do the clients of IMAP or MQTT.
	first, err := s.readFirstBytes(client)
	if err != nil {
		return nil, err
	}
	return s.innerHTTP(client, origin, first)
}

// innerHTTP returns the tunnel as one for HTTP, if that is how it starts.
func (s *standIn) innerHTTP(client ClientConn, origin Origin, first sniff.FirstBytes) (*InnerHTTP, error) {
	isHTTP2 := bytes.HasPrefix(first.Bytes, http2Preface)
	if first.Protocol != sniff.HTTP && !isHTTP2 {
		const format = "the route for %s carries only HTTP; with a port in its name, it leaves other ports alone"
		return nil, fault.Unsupported.Errorf(format, s.host)
	}
	client.Early = first.Bytes
	return &InnerHTTP{Client: client, Origin: origin, HTTP2: isHTTP2}, nil
}
