package confine

import (
	"net"
	"net/netip"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
)

// A lateListener gets its socket after the proxy has begun to accept. The proxy has to start first, so that a fault in
// its configuration stops the command from running, and the socket comes only with the command.
type lateListener struct {
	settle  sync.Once
	settled chan struct{}
	socket  *net.TCPListener // nil if Close came first
}

func newLateListener() *lateListener { return &lateListener{settled: make(chan struct{})} }

func (l *lateListener) attach(socket *net.TCPListener) {
	l.settle.Do(func() {
		l.socket = socket
		close(l.settled)
	})
}

func (l *lateListener) Accept() (net.Conn, error) {
	<-l.settled
	if l.socket == nil {
		return nil, net.ErrClosed
	}
	return l.socket.Accept()
}

func (l *lateListener) Close() error {
	l.attach(nil)
	if l.socket == nil {
		return nil
	}
	return l.socket.Close()
}

// Addr has no port, since the socket takes none of the machine's.
func (*lateListener) Addr() net.Addr { return &net.TCPAddr{IP: loopback4.AsSlice()} }

// A redirectedListener has the connections that the command's firewall has redirected.
type redirectedListener struct {
	*lateListener
	standIns *standInTable
}

// Accept resets the connections that stand for no host.
func (l *redirectedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.lateListener.Accept()
		if err != nil || l.nameOf(sock.OriginalDestination(conn).Addr()) != "" {
			return conn, err
		}
		sock.Reset(conn)
	}
}

// nameOf returns the host that the command means by addr, or nothing. An address that it did not get from us is its own
// name, so that policy judges what was dialled, whatever the connection then says.
func (l *redirectedListener) nameOf(addr netip.Addr) string {
	switch {
	case isStandIn(addr):
		return l.standIns.connect(addr)
	case addr.IsLoopback(), !addr.IsValid(): // the command has dialled this listener itself
		return ""
	}
	return addr.String()
}
