package upstream

import (
	"context"
	"errors"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http2"
)

// pingAfter is how long an HTTP/2 connection may be silent before it is tested, and then before it is given up.
const pingAfter = 10 * time.Second

type http2Conn struct{ *http.ClientConn }

// newHTTP2 has net/http adopt the connection that won the race.
func newHTTP2(ctx context.Context, conn net.Conn, pings bool) (http2Conn, error) {
	adopter := &http.Transport{
		DialTLSContext:         func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		Protocols:              new(http.Protocols),
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHead,
	}
	if pings {
		adopter.HTTP2 = &http.HTTP2Config{SendPingTimeout: pingAfter, PingTimeout: pingAfter}
	}
	adopter.Protocols.SetHTTP2(true)
	client, err := adopter.NewClientConn(ctx, "https", "origin:443")
	return http2Conn{client}, err
}

// reserve also fails after a GOAWAY, which Err does not report.
func (c http2Conn) reserve(int) bool { return c.Reserve() == nil }
func (c http2Conn) alive() bool      { return c.Err() == nil }

func (c http2Conn) roundTrip(ctx context.Context, req *Request) (*Response, error) {
	return newStream(ctx, req).roundTrip(c.ClientConn, func(err error) bool {
		reset, ok := errors.AsType[http2.StreamError](err)
		refused := ok && reset.Code == http2.ErrCodeRefusedStream
		// net/http has no exported error for a stream beyond a GOAWAY's last.
		return refused || strings.Contains(err.Error(), "graceful shutdown GOAWAY")
	})
}
