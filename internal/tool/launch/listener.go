package launch

import (
	"io"
	"net"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
)

// refusalTime is how long a client that is turned away has to read why.
const refusalTime = time.Second

const refusal = "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Type: text/plain\r\n\r\n" +
	"this proxy serves only the user who started it with svcbproxy run\n"

// Listen opens a free port on loopback. Where the system tells who owns a connection, it turns other users away: the
// proxy may hold a parent's password, or have a way out that they lack.
func Listen() (net.Listener, error) {
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	if err != nil || !canTellOwners(sock.AddrPort(l.Addr())) {
		return l, err
	}
	return privateListener{l}, nil
}

type privateListener struct{ net.Listener }

func (l privateListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if isOurs(sock.AddrPort(conn.RemoteAddr()), sock.AddrPort(conn.LocalAddr())) {
			return conn, nil
		}
		go turnAway(conn)
	}
}

func turnAway(conn net.Conn) {
	defer conn.Close()
	conn.SetDeadline(time.Now().Add(refusalTime))
	_, _ = io.WriteString(conn, refusal)
	_, _ = io.Copy(io.Discard, conn) // closing with a request unread would reset the connection, and lose the answer
}
