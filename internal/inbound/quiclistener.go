package inbound

import (
	"context"
	"crypto/tls"
	"net"
	"sync"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/base/handover"
)

// A QUICListener takes HTTP/3 connections. Its socket also carries them, so it stays open after StopAccepting.
type QUICListener struct {
	transport *quic.Transport
	listener  *quic.Listener
	conns     sync.Map // the open *quic.Conn, as a set
	closeOnce sync.Once
}

// ListenQUIC asks for its certificate at each handshake, so that a reload applies.
func ListenQUIC(address string, currentTLS func() *tls.Config) (*QUICListener, error) {
	socket, err := handover.Listen(func() (net.PacketConn, error) { return net.ListenPacket("udp", address) })
	if err != nil {
		return nil, err
	}
	q := &QUICListener{transport: &quic.Transport{Conn: socket}}
	config := http3.ConfigureTLSConfig(&tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return currentTLS(), nil },
	})
	// Listen, not ListenEarly: a request in 0-RTT could be replayed.
	q.listener, err = q.transport.Listen(config, quicConfig())
	if err != nil {
		q.Close()
		return nil, err
	}
	return q, nil
}

// Addr returns the address of the socket.
func (q *QUICListener) Addr() net.Addr { return q.listener.Addr() }

// Serve passes each connection to h, until the listener stops accepting.
func (q *QUICListener) Serve(h *Handler) {
	for {
		conn, err := q.listener.Accept(context.Background())
		if err != nil {
			return
		}
		q.conns.Store(conn, nil)
		context.AfterFunc(conn.Context(), func() { q.conns.Delete(conn) })
		h.serveQUIC(conn)
	}
}

// StopAccepting leaves open connections as they are.
func (q *QUICListener) StopAccepting() { q.listener.Close() }

// Close first tells the clients, which would otherwise wait for their idle time-out before they connect again.
func (q *QUICListener) Close() {
	q.closeOnce.Do(func() {
		var closing sync.WaitGroup
		for conn := range q.conns.Range {
			closing.Go(func() { conn.(*quic.Conn).CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "") })
		}
		closing.Wait()
		q.transport.Close()
		q.transport.Conn.Close()
	})
}
