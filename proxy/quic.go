package proxy

import (
	"context"
	"crypto/tls"
	"net"
	"sync"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/base/handover"
	"github.com/svcbproxy/svcbproxy/internal/inbound"
)

// A quicListener's socket also carries its connections, so it stays open after the listener has closed.
type quicListener struct {
	transport *quic.Transport
	listener  *quic.Listener
	conns     sync.Map // the open *quic.Conn, as a set
	closeOnce sync.Once
}

// listenQUIC asks for its certificate at each handshake, so that a reload applies.
func listenQUIC(address string, currentTLS func() *tls.Config) (*quicListener, error) {
	socket, err := handover.Listen(func() (net.PacketConn, error) { return net.ListenPacket("udp", address) })
	if err != nil {
		return nil, err
	}
	q := &quicListener{transport: &quic.Transport{Conn: socket}}
	config := http3.ConfigureTLSConfig(&tls.Config{
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return currentTLS(), nil },
	})
	// Listen, not ListenEarly: a request in 0-RTT could be replayed.
	q.listener, err = q.transport.Listen(config, inbound.QUICConfig())
	if err != nil {
		q.closeSocket()
		return nil, err
	}
	return q, nil
}

func (q *quicListener) track(conn *quic.Conn) {
	q.conns.Store(conn, nil)
	context.AfterFunc(conn.Context(), func() { q.conns.Delete(conn) })
}

// closeSocket first tells the clients, which would otherwise wait for their idle time-out before they connect again.
func (q *quicListener) closeSocket() {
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
