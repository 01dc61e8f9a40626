package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"
)

const (
	// quicPacketSize leaves room for a datagram that carries another QUIC connection's first packet.
	quicPacketSize = 1350
	quicKeepAlive  = 15 * time.Second
)

type quicListener struct {
	transport *quic.Transport
	*quic.Listener
}

// listenQUIC asks for its certificate at each handshake, so that a reload applies.
func listenQUIC(address string, current func() *tls.Config) (*quicListener, error) {
	socket, err := net.ListenPacket("udp", address)
	if err != nil {
		return nil, err
	}
	q := &quicListener{transport: &quic.Transport{Conn: socket}}
	config := http3.ConfigureTLSConfig(&tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return current(), nil }})
	// Listen, not ListenEarly: a request in 0-RTT could be replayed.
	q.Listener, err = q.transport.Listen(config, &quic.Config{
		EnableDatagrams: true, InitialPacketSize: quicPacketSize, KeepAlivePeriod: quicKeepAlive,
		MaxStreamReceiveWindow: streamWindow, InitialConnectionReceiveWindow: connectionWindow, MaxConnectionReceiveWindow: connectionWindow,
	})
	if err != nil {
		q.close()
		return nil, err
	}
	return q, nil
}

func (q *quicListener) close() {
	q.transport.Close()
	q.transport.Conn.Close()
}

func (s *Server) acceptQUIC(q *quicListener) {
	for {
		conn, err := q.Accept(context.Background())
		if err != nil {
			return
		}
		s.working.Add(1)
		go s.serveHTTP3(conn)
	}
}

// serveHTTP3 serves an accepted connection, for which working has been raised.
func (s *Server) serveHTTP3(conn *quic.Conn) {
	e := s.engine.Load()
	v := visitor{ctx: conn.Context(), addr: addrPort(conn.RemoteAddr()), secure: true}
	v.identify(conn.ConnectionState().TLS, nil) // a reload may have come since the handshake
	release, refusal := s.letIn(e, v.addr.Addr())
	defer release()
	hangUp := func() { conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") }
	defer hangUp()
	if v.refusal = refusal; errors.Is(refusal, errNoTimeToExplain) {
		return
	} else if refusal != nil {
		defer time.AfterFunc(refusalPatience, hangUp).Stop()
	}

	ctx, cancel := context.WithCancelCause(context.Background())
	defer context.AfterFunc(ctx, hangUp)()
	m := &member{cancel: cancel}
	s.sessions.add(m)
	defer s.sessions.remove(m)

	handler, waitForStreams := s.streamHandler(ctx, &v)
	server := &http3.Server{
		Handler: handler, EnableDatagrams: true, MaxHeaderBytes: e.cfg.MaxHead, ReadHeaderTimeout: e.cfg.HandshakeTimeout,
		IdleTimeout: min(keepAliveIdle, e.cfg.IdleTimeout), Logger: slog.Default(),
	}
	if m.whenDraining(func() { go server.Shutdown(ctx) }) { //nolint:errcheck // It only sends GOAWAY.
		server.ServeQUICConn(conn) //nolint:errcheck // Its errors are the ways in which a client can leave.
	}
	cancel(errClientGone)
	waitForStreams()
}
