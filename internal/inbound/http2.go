package inbound

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// serveHTTP2 hands the session's TLS connection to net/http's HTTP/2 server, and waits until it has ended.
//
// It calls that server as net/http itself would, because going through Serve sets Request.TLS on every request, and
// whether that is set is all that tells a request for http:// from one for https://.
func (s *session) serveHTTP2() {
	// A stream's idle clock and WriteByteTimeout see only writes, so a slow reader must not keep one waiting for long.
	sock.LimitUnsent(s.conn)
	settings := s.handler.settings()
	server := &http.Server{
		MaxHeaderBytes: settings.MaxHead,
		IdleTimeout:    settings.keepAliveTimeout(),
		ErrorLog:       slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		HTTP2: &http.HTTP2Config{
			WriteByteTimeout:              settings.IdleTimeout,
			MaxReceiveBufferPerStream:     streamWindow,
			MaxReceiveBufferPerConnection: connectionWindow,
		},
	}
	server.Serve(closedListener{}) //nolint:errcheck // This only fills in TLSNextProto.
	if s.client.Refusal == nil {
		s.conn.SetDeadline(time.Time{})
	}

	streams := &streamServer{handler: s.handler, peer: &s.peer, ctx: s.ctx}
	sendGoAway := func() { go server.Shutdown(s.ctx) } //nolint:errcheck // With no listener, it cannot fail.
	draining := s.shutdown.setOnDrain(sendGoAway)
	if !draining {
		server.TLSNextProto["h2"](server, s.conn.(*tls.Conn), streams)
	}
	s.cancel(fault.ErrClientGone)
	streams.wait()
}

type closedListener struct{}

func (closedListener) Accept() (net.Conn, error) { return nil, net.ErrClosed }
func (closedListener) Addr() net.Addr            { return &net.TCPAddr{} }
func (closedListener) Close() error              { return nil }
