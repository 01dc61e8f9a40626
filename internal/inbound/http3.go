package inbound

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	// quicPacketSize leaves room for a datagram that carries another QUIC connection's first packet.
	quicPacketSize = 1350
	quicKeepAlive  = 15 * time.Second
)

// quicConfig returns the settings of a listener whose connections go to serveQUIC.
func quicConfig() *quic.Config {
	return &quic.Config{
		EnableDatagrams:                true,
		InitialPacketSize:              quicPacketSize,
		KeepAlivePeriod:                quicKeepAlive,
		MaxStreamReceiveWindow:         streamWindow,
		InitialConnectionReceiveWindow: connectionWindow,
		MaxConnectionReceiveWindow:     connectionWindow,
	}
}

// serveQUIC takes over a connection that a QUIC listener has accepted, and returns at once.
func (h *Handler) serveQUIC(conn *quic.Conn) {
	h.open.Add(1)
	go h.serveHTTP3(conn)
}

func (h *Handler) serveHTTP3(conn *quic.Conn) {
	settings := h.settings()
	p := &peer{ctx: conn.Context(), client: access.Client{Addr: sock.AddrPort(conn.RemoteAddr()), Secure: true}}
	p.socket = conn
	p.identify(conn.ConnectionState().TLS, nil) // the roots are not known, since a reload may have followed the handshake

	release, refusal := h.admitConnection(settings, p.client.Addr.Addr())
	defer release()
	closeConn := func() { conn.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") }
	defer closeConn()
	if errors.Is(refusal, errTooManyRefusals) {
		return
	}
	if refusal != nil {
		p.client.Refusal = refusal
		deadline := time.AfterFunc(refusalTimeout, closeConn)
		defer deadline.Stop()
	}

	ctx, cancel := context.WithCancelCause(context.Background())
	shutdown := &shutdownHandle{cancel: cancel, cutOff: func() { go closeConn() }}
	h.sessions.add(shutdown)
	defer h.sessions.remove(shutdown)

	streams := &streamServer{handler: h, peer: p, ctx: ctx}
	server := &http3.Server{
		Handler:           streams,
		EnableDatagrams:   true,
		MaxHeaderBytes:    settings.MaxHead,
		ReadHeaderTimeout: settings.HandshakeTimeout,
		IdleTimeout:       settings.keepAliveTimeout(),
		Logger:            slog.Default(),
	}
	sendGoAway := func() { go server.Shutdown(conn.Context()) } //nolint:errcheck // Its error says only that conn has ended.
	draining := shutdown.setOnDrain(sendGoAway)
	if !draining {
		server.ServeQUICConn(conn) //nolint:errcheck // Its errors are the ways in which a client can leave.
	}
	cancel(fault.ErrClientGone)
	closeConn()
	streams.wait()
}
