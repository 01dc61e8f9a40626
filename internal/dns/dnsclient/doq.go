package dnsclient

import (
	"context"
	"net/netip"

	"github.com/quic-go/quic-go"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// Error codes of RFC 9250 §4.3.
const (
	doqNoError          = 0
	doqRequestCancelled = 3
)

// newDoQ returns DNS over QUIC (RFC 9250).
func newDoQ(d *dialer) transport {
	dialAddr := func(ctx context.Context, addr netip.AddrPort) (doqConn, error) {
		conn, err := quic.DialAddr(ctx, addr.String(), d.tlsConfig, &quic.Config{MaxIdleTimeout: idleTimeout})
		return doqConn{conn}, err
	}
	return newPersistent(d.timeouts.Stall, func(ctx context.Context) (connection, error) {
		return dialEach(ctx, d, dialAddr)
	})
}

// A doqConn sends each query on a stream of its own.
type doqConn struct{ conn *quic.Conn }

func (c doqConn) exchange(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	packet, err := dnsmsg.Query(q.Question, dnsmsg.Options{Pad: true})
	if err != nil {
		return nil, err
	}
	stream, err := c.conn.OpenStreamSync(ctx)
	if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() {
		stream.CancelRead(doqRequestCancelled)
		stream.CancelWrite(doqRequestCancelled)
	})
	defer stop()
	defer stream.CancelRead(doqNoError) // frees the stream without waiting for its FIN
	if _, err := stream.Write(frame(packet)); err != nil {
		return nil, err
	}
	stream.Close()
	msg, err := readFrame(stream)
	if err != nil {
		return nil, err
	}
	return parseUntruncated(msg, 0, q.Question) // the id is always zero (RFC 9250 §4.2.1)
}

func (c doqConn) received() uint64 { return c.conn.ConnectionStats().PacketsReceived }
func (c doqConn) alive() bool      { return c.conn.Context().Err() == nil }
func (c doqConn) close()           { c.conn.CloseWithError(doqNoError, "") }
