package parent

import (
	"context"
	"io"
	"net"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// socksGreeting offers no authentication, or a password (RFC 1928 §3).
const socksGreeting = "\x05\x02\x00\x02"

// Ping asks the parent, at the other end of conn, something that involves no origin and no password. Any answer will do,
// a refusal too. It closes conn.
func (p *Proxy) Ping(ctx context.Context, conn net.Conn) error {
	defer conn.Close()
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	question := socksGreeting
	if p.SpeaksHTTP() { // RFC 9110 §9.3.7
		question = "OPTIONS * HTTP/1.1\r\nHost: " + hostname.Join(p.Host, p.Port) + "\r\nMax-Forwards: 0\r\nConnection: close\r\n\r\n"
	}
	if _, err := io.WriteString(conn, question); err != nil {
		return err
	}
	var answer [4096]byte // room for all of a short one, since closing with bytes unread is a reset
	_, err := io.ReadAtLeast(conn, answer[:], 1)
	return err
}

// A watchedConn tells when the parent has sent something.
type watchedConn struct {
	net.Conn
	onAnswer func()
}

func (c watchedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.onAnswer()
	}
	return n, err
}
