package proxy

import (
	"log/slog"
	"net"
	"net/http"
	"time"
)

// serveHTTP2 hands the session's TLS connection to net/http, and waits until it has ended.
func (c *session) serveHTTP2() {
	cfg := &c.server.engine.Load().cfg
	handler, waitForStreams := c.server.streamHandler(c.ctx, &c.visitor)
	ended := make(chan struct{})
	server := &http.Server{
		Handler:                      handler,
		DisableGeneralOptionsHandler: true,
		MaxHeaderBytes:               cfg.MaxHead,
		IdleTimeout:                  min(keepAliveIdle, cfg.IdleTimeout),
		ErrorLog:                     slog.NewLogLogger(slog.Default().Handler(), slog.LevelDebug),
		HTTP2:                        &http.HTTP2Config{WriteByteTimeout: cfg.IdleTimeout},
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateClosed {
				close(ended)
			}
		},
	}
	if c.refusal == nil {
		c.conn.SetDeadline(time.Time{})
	}
	server.Serve(&oneConn{conn: c.conn}) //nolint:errcheck // It returns as soon as it has the connection.
	goAway := func() { go server.Shutdown(c.ctx) }
	if !c.whenDraining(goAway) {
		goAway()
	}
	<-ended
	c.cancel(errClientGone)
	waitForStreams()
}

// oneConn is a listener that has one connection to give.
type oneConn struct {
	conn  net.Conn
	given bool
}

func (l *oneConn) Accept() (net.Conn, error) {
	if l.given {
		return nil, net.ErrClosed
	}
	l.given = true
	return l.conn, nil
}

func (l *oneConn) Addr() net.Addr { return l.conn.LocalAddr() }
func (l *oneConn) Close() error   { return nil }
