package inbound

import (
	"crypto/tls"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// readPreface reads what an HTTP/2 client begins with (RFC 9113 §3.4). net/http would give it ten seconds, whatever our settings.
func (s *session) readPreface() error {
	const want = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
	var got [len(want)]byte
	if _, err := io.ReadFull(s.conn, got[:]); err != nil {
		return err
	}
	if string(got[:]) != want {
		err := fault.BadRequest.Errorf("the client chose HTTP/2 in its TLS handshake, and then did not speak it")
		s.handler.logFailure(&s.peer, s.httpDoor(), err)
		return err
	}
	return nil
}

// serveHTTP2 hands the session's TLS connection to net/http's HTTP/2 server after readPreface, and waits until it has ended.
//
// It calls that server as net/http itself would, because going through Serve sets Request.TLS on every request, and
// whether that is set is all that tells a request for http:// from one for https://.
func (s *session) serveHTTP2() {
	// A stream's idle clock and WriteByteTimeout see only writes, so a slow reader must not keep one waiting for long.
	sock.LimitUnsent(s.conn)
	settings := s.handler.settings()
	server := &http.Server{
		MaxHeaderBytes: settings.MaxHead,
		IdleTimeout:    s.idleTimeout(),
		ErrorLog:       slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		HTTP2: &http.HTTP2Config{
			WriteByteTimeout:              settings.IdleTimeout,
			MaxReceiveBufferPerStream:     streamWindow,
			MaxReceiveBufferPerConnection: connectionWindow,
			PermitProhibitedCipherSuites:  s.inTunnel(), // as most origins do
			CountError:                    s.logRefusedStream,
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
		server.TLSNextProto["unencrypted_http2"](server, tls.Server(afterPreface{s.conn}, nil), streams)
	}
	s.cancel(fault.ErrClientGone)
	streams.wait()
}

// logRefusedStream records a request that net/http has reset before any handler saw it. The cause is all that it tells.
func (s *session) logRefusedStream(cause string) {
	if cause != "stream_PROTOCOL_ERROR_bad_path" {
		return
	}
	advice := "HTTP/1.1 carries it"
	if s.inTunnel() {
		advice = "--intercept-http1 " + s.tunnel.Host + " lets it through"
	}
	err := fault.BadRequest.Errorf("the HTTP/2 server cannot take a path that is malformed, as with a lone %%; %s", advice)
	s.handler.logFailure(&s.peer, s.httpDoor(), err)
}

// afterPreface is how net/http passes its HTTP/2 server a connection whose preface has been read. The server unwraps it.
type afterPreface struct{ net.Conn }

func (c afterPreface) UnencryptedNetConn() net.Conn { return c.Conn }

type closedListener struct{}

func (closedListener) Accept() (net.Conn, error) { return nil, net.ErrClosed }
func (closedListener) Addr() net.Addr            { return &net.TCPAddr{} }
func (closedListener) Close() error              { return nil }
