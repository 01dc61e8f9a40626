// Package renegotiation is a TLS client that goes along with a server that renegotiates (RFC 5246 §7.4.1.1, RFC 5746).
//
// Some servers send a HelloRequest and wait for the new handshake. Others go on sending data, which OpenSSL takes and
// crypto/tls does not. A client may ignore the request, so this one looks at the record that follows it. If that is data,
// it ignores the request, and otherwise it renegotiates.
package renegotiation

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"os"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
)

var errIgnored = errors.New("the server asked for TLS renegotiation in the middle of its data, so nothing more can be sent")

// Handshake runs the client's side of TLS on stream, and takes config over. The result is a *tls.Conn where the protocols
// rule renegotiation out, and otherwise a *Conn, which calls onFailure if a renegotiation costs the connection.
func Handshake(ctx context.Context, stream net.Conn, config *tls.Config, onFailure func()) (net.Conn, tls.ConnectionState, error) {
	watcher := &recordWatcher{Conn: stream, config: config}
	secured := tls.Client(watcher, config)
	if err := secured.HandshakeContext(ctx); err != nil {
		return nil, tls.ConnectionState{}, err
	}
	state := secured.ConnectionState()
	if state.Version >= tls.VersionTLS13 || state.NegotiatedProtocol == "h2" { // RFC 9113 §9.2.1
		watcher.off = true
		return secured, state, nil
	}
	config.Renegotiation = tls.RenegotiateFreelyAsClient // crypto/tls holds the server to its first certificate
	return &Conn{Conn: secured, watcher: watcher, onFailure: onFailure}, state, nil
}

// A Conn is a connection whose server may renegotiate.
type Conn struct {
	*tls.Conn
	watcher   *recordWatcher
	onFailure func()
}

func (c *Conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		switch {
		case err == nil, errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, net.ErrClosed):
			return n, err
		case isRefusal(err) && c.watcher.ignoring.Load():
			if n > 0 {
				return n, nil
			}
		case c.watcher.records.inHandshake():
			c.onFailure()
			return n, fmt.Errorf("TLS renegotiation: %w", err)
		default:
			return n, err
		}
	}
}

// isRefusal reports whether err is how crypto/tls turns a HelloRequest down. It can go on reading after that.
func isRefusal(err error) bool {
	const noRenegotiation = tls.AlertError(100)
	opErr, ok := errors.AsType[*net.OpError](err)
	return ok && opErr.Op == "local error" && opErr.Err.Error() == noRenegotiation.Error()
}

func (c *Conn) Write(p []byte) (int, error) {
	c.watcher.writing.Lock()
	defer c.watcher.writing.Unlock()
	n, err := c.Conn.Write(p)
	if isRefusal(err) {
		c.onFailure()
		sock.CloseWrite(c.watcher.Conn) // or the server would wait for the rest
		return n, errIgnored
	}
	return n, err
}

// ReadOnly reports whether conn has ignored a HelloRequest. crypto/tls writes nothing after that.
func ReadOnly(conn net.Conn) bool {
	c, ok := conn.(*Conn)
	return ok && c.watcher.ignoring.Load()
}
