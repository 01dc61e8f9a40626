package upstream

import (
	"context"

	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/h2"
	"github.com/svcbproxy/svcbproxy/internal/wire/h3"
)

// maxHead bounds the head of a response.
const maxHead = 256 << 10

// newTransport speaks the version of HTTP that a connection has negotiated.
func newTransport(opened *dial.Conn, k key) transport {
	switch opened.Protocol {
	case "h3":
		return http3Conn{h3.NewConn(opened.QUIC, h3.Config{MaxHead: maxHead, KeepAlive: !k.grpc})}
	case "h2":
		return http2Conn{h2.NewConn(opened.Stream, h2.Config{MaxHead: maxHead, KeepAlive: !k.grpc, Cleartext: !k.secure})}
	}
	return newHTTP1(opened.Stream)
}

type http2Conn struct{ *h2.Conn }

func (c http2Conn) open(ctx context.Context, req *Request, reused bool) (stream, error) {
	s, err := c.Open(ctx, &req.Request, req.needs.credit)
	if err != nil {
		return nil, err
	}
	if reused && req.needs.repeatable {
		s.GiveUpOnSilence()
	}
	return s, nil
}

type http3Conn struct{ *h3.Conn }

func (c http3Conn) open(ctx context.Context, req *Request, reused bool) (stream, error) {
	s, err := c.Open(ctx, &req.Request, req.needs.credit)
	if err != nil {
		return nil, err
	}
	// A NAT may have forgotten the path, and QUIC by itself would wait for half a minute.
	if reused && req.needs.repeatable {
		s.GiveUpOnSilence()
	}
	return s, nil
}
