package dnsclient

import (
	"context"
	"crypto/tls"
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
func newDoQ(server spec, config *tls.Config) transport {
	return newShared(func(ctx context.Context) (link, error) {
		return dialEach(ctx, server, func(ctx context.Context, addr netip.AddrPort) (quicLink, error) {
			conn, err := quic.DialAddr(ctx, addr.String(), config, &quic.Config{MaxIdleTimeout: idleTimeout})
			return quicLink{conn}, err
		})
	})
}

// A quicLink sends each query on a stream of its own.
type quicLink struct{ conn *quic.Conn }

func (l quicLink) exchange(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	query, err := dnsmsg.Query(q, dnsmsg.Options{Pad: true})
	if err != nil {
		return nil, err
	}
	stream, err := l.conn.OpenStreamSync(ctx)
	if err != nil {
		return nil, err
	}
	defer context.AfterFunc(ctx, func() {
		stream.CancelRead(doqRequestCancelled)
		stream.CancelWrite(doqRequestCancelled)
	})()
	defer stream.CancelRead(doqNoError) // frees the stream without waiting for its FIN
	if _, err := stream.Write(frame(query)); err != nil {
		return nil, err
	}
	stream.Close()
	msg, err := readFrame(stream)
	if err != nil {
		return nil, err
	}
	return parseWhole(msg, 0, q)
}

func (l quicLink) received() uint64 { return l.conn.ConnectionStats().PacketsReceived }
func (l quicLink) alive() bool      { return l.conn.Context().Err() == nil }
func (l quicLink) close()           { l.conn.CloseWithError(doqNoError, "") }
