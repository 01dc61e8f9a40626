package upstream

import (
	"context"
	"errors"
	"time"

	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// quic-go does not tell how many streams a server allows, and blocks on one too many. So a connection gets as many
// requests as RFC 9114 §6.1 says it should bear, and one that still finds no stream moves to another.
const (
	maxStreams     = 100
	streamPatience = 250 * time.Millisecond
)

// maxSilence, with a few round trips, is how long a request may go without even an acknowledgement. After that the
// path is taken for dead, as when a NAT has forgotten it; QUIC by itself would wait for half a minute.
const maxSilence = 2 * time.Second

type http3Conn struct {
	*http3.ClientConn
	quic *quic.Conn
}

func newHTTP3(conn *quic.Conn) http3Conn {
	adopter := &http3.Transport{DisableCompression: true, MaxResponseHeaderBytes: maxHead}
	return http3Conn{adopter.NewClientConn(conn), conn}
}

func (c http3Conn) reserve(inFlight int) bool { return inFlight < maxStreams }
func (c http3Conn) alive() bool               { return c.Context().Err() == nil }

func (c http3Conn) roundTrip(ctx context.Context, req *Request) (*Response, error) {
	if req.Method == http3.MethodGet0RTT || req.Method == http3.MethodHead0RTT { // quic-go would send another method
		return nil, fault.Unsupported.Errorf("the method %s cannot be sent over HTTP/3", req.Method)
	}
	s := newStream(ctx, req)
	impatience := time.AfterFunc(streamPatience, func() {
		if !s.sent.Load() {
			s.cancel()
		}
	})
	defer impatience.Stop()
	before := c.quic.ConnectionStats()
	silence := time.AfterFunc(maxSilence+4*before.SmoothedRTT, func() {
		if c.quic.ConnectionStats().PacketsReceived == before.PacketsReceived {
			c.CloseWithError(quic.ApplicationErrorCode(http3.ErrCodeNoError), "no acknowledgement")
		}
	})
	defer silence.Stop()
	return s.roundTrip(c.ClientConn, func(err error) bool {
		reset, ok := errors.AsType[*http3.Error](err)
		return ok && reset.ErrorCode == http3.ErrCodeRequestRejected
	})
}
