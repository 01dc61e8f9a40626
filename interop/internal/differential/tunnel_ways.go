package differential

// The ways to the server of a tunnel script.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"sync"

	"github.com/quic-go/quic-go"
	h3 "github.com/quic-go/quic-go/http3"
)

// tunnelOn returns the way of a handshake on what d opens.
func tunnelOn(d dialer, handshake func(d dialer, host string, port int) dialer) tunnelWay {
	return tunnelWay{open: func(ctx context.Context, port int) (pipe, error) {
		conn, err := handshake(d, "127.0.0.1", port)(ctx)
		return socketPipe{conn}, err
	}}
}

// An eagerPipe lets its client send before the reply to its request has come. It does not end before that.
type eagerPipe struct {
	socketPipe
	awaitReply func() error
}

func (d dialer) eagerly(ctx context.Context, request, reply string) (eagerPipe, error) {
	conn, err := d(ctx)
	if err == nil {
		_, err = io.WriteString(conn, request)
	}
	return eagerPipe{socketPipe{conn}, sync.OnceValue(func() error { return expectHead(conn, reply) })}, err
}

func (e eagerPipe) Read(p []byte) (int, error) {
	if err := e.awaitReply(); err != nil {
		return 0, err
	}
	return e.socketPipe.Read(p)
}

func (e eagerPipe) Close() error { return errors.Join(e.awaitReply(), e.socketPipe.Close()) }

func (e eagerPipe) reset() {
	e.awaitReply()
	e.socketPipe.reset()
}

func sendingAhead(d dialer) tunnelWay {
	return tunnelWay{open: func(ctx context.Context, port int) (pipe, error) {
		return d.eagerly(ctx, connectHead("127.0.0.1", port), "HTTP/1.1 200")
	}}
}

// upgrading makes a tunnel of a forwarded request, as a WebSocket does.
func upgrading(d dialer) tunnelWay {
	const fields = "Connection: Upgrade\r\nUpgrade: script\r\n\r\n"
	open := func(ctx context.Context, port int) (pipe, error) {
		return d.eagerly(ctx, fmt.Sprintf("GET http://%s/ HTTP/1.1\r\nHost: %[1]s\r\n%s", local(port), fields), "HTTP/1.1 101")
	}
	accept := func(conn net.Conn) error {
		if err := expectHead(conn, "GET / "); err != nil {
			return err
		}
		_, err := io.WriteString(conn, "HTTP/1.1 101 Switching\r\n"+fields)
		return err
	}
	return tunnelWay{open, accept}
}

func noTunnel(ctx context.Context, port int) (pipe, error) {
	conn, err := dialTCP(local(port))(ctx)
	return socketPipe{conn}, err
}

// A streamPipe is a CONNECT stream. To close it cleanly is to end one's own half; anything more is a reset.
type streamPipe struct {
	io.Reader
	io.WriteCloser
	abort func()
}

func (s streamPipe) CloseWrite() error { return s.Close() }
func (s streamPipe) reset()            { s.abort() }

func connectRequest(port int) *http.Request {
	target := &url.URL{Scheme: "https", Host: local(port)}
	return &http.Request{Method: http.MethodConnect, URL: target, Host: target.Host, Header: http.Header{}}
}

func checkConnected(resp *http.Response, err error) error {
	if err == nil && resp.StatusCode != http.StatusOK {
		return fmt.Errorf("CONNECT got %s", resp.Status)
	}
	return err
}

func (s *stage) connectOverHTTP2(ctx context.Context, port int) (pipe, error) {
	conn, err := dialHTTP2(ctx, s.withTLS(dialTCP(s.proxies.TLS), "127.0.0.1", http2))
	if err != nil {
		return nil, err
	}
	body, upload := io.Pipe()
	req := connectRequest(port)
	req.Body = body
	resp, err := conn.RoundTrip(req.WithContext(ctx))
	if err := checkConnected(resp, err); err != nil {
		return nil, err
	}
	abort := func() {
		upload.CloseWithError(errCut)
		resp.Body.Close()
	}
	return streamPipe{resp.Body, upload, abort}, nil
}

func (s *stage) connectOverHTTP3(ctx context.Context, port int) (pipe, error) {
	conn, err := s.dialHTTP3(ctx, s.proxies.TLS, "127.0.0.1")
	if err != nil {
		return nil, err
	}
	stream, err := conn.OpenRequestStream(ctx)
	if err != nil {
		return nil, err
	}
	if err := stream.SendRequestHeader(connectRequest(port)); err != nil {
		return nil, err
	}
	abort := func() {
		const code = quic.StreamErrorCode(h3.ErrCodeConnectError)
		stream.CancelWrite(code)
		stream.CancelRead(code)
	}
	return streamPipe{stream, stream, abort}, checkConnected(stream.ReadResponse())
}
