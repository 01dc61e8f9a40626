package inbound

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"time"

	"github.com/pires/go-proxyproto"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/h1"
	"github.com/svcbproxy/svcbproxy/socks"
)

// A session is one TCP connection of a client, or the inside of a tunnel in which the proxy speaks HTTP itself. One
// goroutine serves it, until it ends or hands the connection over.
type session struct {
	peer
	handler  *Handler
	shutdown shutdownHandle

	conn    net.Conn
	wire    *h1.Conn // conn's buffers; nil once handed over
	release func()   // ends the connection's count; nil once handed over
	alpn    string
}

// Serve takes over a connection that a TCP listener has accepted, and returns at once. secure says that it starts with TLS.
func (h *Handler) Serve(conn net.Conn, secure bool) {
	h.open.Add(1)
	go h.serveConn(conn, secure)
}

func (h *Handler) serveConn(conn net.Conn, secure bool) {
	client := access.Client{Addr: sock.RemoteAddrPort(conn), Secure: secure}
	s := h.newSession(conn, peer{client: client, socket: conn}, h.open.Done)
	defer s.end()
	defer fault.Contain(func(error) { sock.Reset(conn) })

	settings := h.settings()
	conn.SetDeadline(time.Now().Add(settings.HandshakeTimeout))
	fromBalancer := hostname.InNetworks(settings.ProxyProtocol, client.Addr.Addr())
	if fromBalancer && !s.readProxyHeader() {
		return
	}
	if !s.admit(settings) {
		return
	}
	if secure && !s.startTLS(settings.TLS) {
		return
	}
	s.serveAnyProtocol()
}

func (h *Handler) newSession(conn net.Conn, p peer, release func()) *session {
	s := &session{peer: p, handler: h, conn: conn, wire: h1.NewConn(conn, h.settings().MaxHead), release: release}
	s.ctx, s.shutdown.cancel = context.WithCancelCause(context.Background())
	s.shutdown.cutOff = func() { sock.Reset(conn) }
	h.sessions.add(&s.shutdown)
	return s
}

// cancel ends the session's context, and with it the request in progress.
func (s *session) cancel(cause error) { s.shutdown.cancel(cause) }

// Abort implements journal.Aborter.
func (s *session) Abort(cause error) {
	s.cancel(cause)
	go s.shutdown.cutOff() // a stream may have to wait its turn
}

func (s *session) end() {
	s.handler.sessions.remove(&s.shutdown)
	s.cancel(nil)
	if s.handedOver() {
		return
	}
	s.conn.Close()
	if s.wire != nil {
		s.wire.Release()
	}
	s.release()
}

// handOver gives the connection up, for a tunnel.
func (s *session) handOver() core.ClientConn {
	conn := core.ClientConn{Conn: s.conn, Early: s.wire.Release(), Release: s.release}
	s.wire, s.release = nil, nil
	return conn
}

func (s *session) handedOver() bool { return s.release == nil }

// readProxyHeader learns the real client from a load balancer, and reports whether there is one to serve.
func (s *session) readProxyHeader() bool {
	if _, err := s.wire.Peek(1); err != nil {
		return false // a health check
	}
	header, err := proxyproto.Read(s.wire.Reader)
	if err != nil {
		failure := fault.BadRequest.Errorf("no valid PROXY protocol header from a --proxy-protocol source: %w", err)
		s.handler.logFailure(&s.peer, s.httpDoor(), failure)
		return false
	}
	source := sock.AddrPort(header.SourceAddr)
	if header.Command.IsProxy() && source.IsValid() {
		s.client.Addr, s.socket = source, nil
		s.destination.balancedFrom(sock.AddrPort(header.DestinationAddr))
	}
	return true
}

// admit counts the connection, and reports whether to read its request. A refused client is read only to be told why.
func (s *session) admit(settings *Settings) bool {
	if s.client.Refusal == nil {
		s.release, s.client.Refusal = s.handler.admitConnection(settings, s.client.Addr.Addr())
	} else {
		s.release, s.client.Refusal = s.handler.countRefusal(s.client.Refusal)
	}
	if s.client.Refusal != nil {
		s.conn.SetDeadline(time.Now().Add(refusalTimeout))
	}
	return !errors.Is(s.client.Refusal, errTooManyRefusals)
}

// startTLS makes the session continue inside TLS, and reports whether the handshake succeeded.
func (s *session) startTLS(config *tls.Config) bool {
	if _, err := s.wire.Peek(1); err != nil {
		return false
	}
	secured := tls.Server(sock.WithPrefix(s.conn, s.wire.Release()), config)
	s.conn = secured
	s.wire = h1.NewConn(secured, s.handler.settings().MaxHead)
	if err := secured.Handshake(); err != nil {
		failure := fault.OfClientHandshake(err).Errorf("TLS handshake with the client: %w", err)
		s.handler.logFailure(&s.peer, journal.DoorHTTP, failure)
		return false
	}
	state := secured.ConnectionState()
	s.alpn = state.NegotiatedProtocol
	s.identify(state, config.ClientCAs)
	return true
}

// serveAnyProtocol tells SOCKS from HTTP by one byte, which is all that can be waited for: a SOCKS greeting has three.
func (s *session) serveAnyProtocol() {
	if s.alpn == "h2" {
		if err := s.readPreface(); err == nil {
			s.serveHTTP2()
		}
		return
	}
	first, err := s.wire.Peek(1)
	if err != nil {
		return
	}
	if socks.Detect(first[0]) {
		s.serveSOCKS()
	} else {
		s.serveHTTP1()
	}
}

// idleTimeout is how long the client may wait before a request. The inside of a tunnel lasts as long as any other tunnel.
func (s *session) idleTimeout() time.Duration {
	settings := s.handler.settings()
	if s.inTunnel() {
		return settings.IdleTimeout
	}
	return settings.keepAliveTimeout()
}

// awaitFirstUse runs the read of a tunnel's first bytes. Clients open connections ahead of need, so these may take as long as
// a tunnel may idle. During a drain they get a handshake's time.
func (s *session) awaitFirstUse(read func() error) error {
	hurry := func() { s.conn.SetDeadline(time.Now().Add(s.handler.settings().HandshakeTimeout)) }
	s.conn.SetDeadline(time.Now().Add(s.idleTimeout()))
	draining := s.shutdown.setOnDrain(hurry)
	if draining {
		hurry()
	}
	err := read()
	s.shutdown.setOnDrain(nil)
	hurry() // for the rest of the head
	return err
}

// renewWriteDeadline gives time for a reply, since the look-up and the dial may have used up the handshake's.
func (s *session) renewWriteDeadline() {
	s.conn.SetWriteDeadline(time.Now().Add(s.handler.settings().HandshakeTimeout))
}
