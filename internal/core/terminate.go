package core

import (
	"context"
	"crypto/tls"
	"errors"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// What the proxy offers a client whose TLS it ends, the preferred first.
var (
	alpnAnyHTTP     = []string{"h2", "http/1.1"}
	alpnPreferHTTP1 = []string{"http/1.1", "h2"}
	alpnOnlyHTTP1   = []string{"http/1.1"}
)

// terminateTLS runs the server's side of a client's TLS, with a certificate for host.
func (t *Tunneler) terminateTLS(ctx context.Context, client ClientConn, host string, alpn []string) (*tls.Conn, error) {
	client.Conn.SetDeadline(time.Now().Add(t.handshakeTimeout))
	conn := sock.WithPrefix(client.Conn, client.Early)
	return t.interception.Issuer.Terminate(ctx, conn, host, alpn)
}

// clientHandshakeFailure advises on trust whenever the client has seen a certificate, since OpenSSL's alert for an unknown CA
// arrives as a bad record, and some clients send none.
func clientHandshakeFailure(entry *journal.Entry, origin Origin, err error) error {
	entry.Door, entry.Origin = journal.DoorIntercept, origin
	kind := fault.OfClientHandshake(err)
	if errors.Is(err, intercept.ErrDeclined) {
		return kind.Errorf("TLS handshake with the client: %w", err)
	}
	return kind.Errorf("TLS handshake with the client: %w; if it does not trust the interception CA, see svcbproxy ca", err)
}
