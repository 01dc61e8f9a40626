package proxy

import (
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"time"
)

// serveHTTP2 hands the session's TLS connection to net/http's HTTP/2 server, and waits until it has ended.
//
// It calls that server as net/http itself would, because going through Serve sets Request.TLS on every request, and
// whether that is set is all that tells a request for http:// from one for https://.
func (c *session) serveHTTP2() {
	cfg := &c.server.engine.Load().cfg
	server := &http.Server{
		MaxHeaderBytes: cfg.MaxHead,
		IdleTimeout:    min(keepAliveIdle, cfg.IdleTimeout),
		ErrorLog:       slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		HTTP2: &http.HTTP2Config{
			WriteByteTimeout: cfg.IdleTimeout, MaxReceiveBufferPerStream: streamWindow, MaxReceiveBufferPerConnection: connectionWindow,
		},
	}
	server.Serve(closedListener{}) //nolint:errcheck // This only fills in TLSNextProto.
	if c.refusal == nil {
		c.conn.SetDeadline(time.Time{})
	}
	handler, waitForStreams := c.server.streamHandler(c.ctx, &c.visitor)
	if c.whenDraining(func() { go server.Shutdown(c.ctx) }) { //nolint:errcheck // It only sends GOAWAY.
		server.TLSNextProto["h2"](server, c.conn.(*tls.Conn), handler)
	}
	c.cancel(errClientGone)
	waitForStreams()
}

type closedListener struct{}

func (closedListener) Accept() (net.Conn, error) { return nil, net.ErrClosed }
func (closedListener) Addr() net.Addr            { return &net.TCPAddr{} }
func (closedListener) Close() error              { return nil }
