package sock

import (
	"context"
	"hash/maphash"
	"net"
	"net/netip"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/lru"
)

// OriginalDestination returns the address that the peer of an accepted connection has dialled. After REDIRECT or DNAT,
// only the firewall knows that. After TPROXY, as without a firewall, it is the connection's own.
func OriginalDestination(conn net.Conn) netip.AddrPort {
	destination := canonical(localAddrPort(conn))
	control(conn, func(fd uintptr) {
		if beforeNAT, tracked := destinationBeforeNAT(fd, destination.Addr().Is4()); tracked {
			destination = beforeNAT
		}
	})
	return destination
}

// AllowTPROXY lets one of a Network's listeners take connections for addresses that are not this machine's. It does nothing
// unless MayTPROXY.
func AllowTPROXY(l net.Listener) {
	if own, ok := l.(interface{ control(func(uintptr)) }); ok {
		own.control(func(fd uintptr) { setTransparent(fd) })
	}
}

// MayTPROXY reports whether this is Linux, and the process has CAP_NET_RAW or CAP_NET_ADMIN.
func MayTPROXY() bool { return maySetTransparent() }

// trackedDials is how many of the latest dials a DialTracker knows. One that loops is back within moments.
const trackedDials = 4096

// A DialTracker is a Network that recognises its own connections, should a firewall send them to one of its listeners.
type DialTracker struct {
	Network
	recent *lru.Cache[flow, net.Conn]
	hellos *lru.Cache[uint64, struct{}] // hashes
	seed   maphash.Seed
}

type flow struct{ from, to netip.AddrPort }

// TrackDials returns network as a DialTracker.
func TrackDials(network Network) *DialTracker {
	return &DialTracker{
		Network: network,
		recent:  lru.New[flow, net.Conn](trackedDials),
		hellos:  lru.New[uint64, struct{}](trackedDials),
		seed:    maphash.MakeSeed(),
	}
}

// Dial implements Network.
func (t *DialTracker) Dial(ctx context.Context, source netip.Addr, to netip.AddrPort, deadline time.Time) (net.Conn, error) {
	conn, err := t.Network.Dial(ctx, source, to, deadline)
	if err == nil {
		t.recent.Put(flow{canonical(localAddrPort(conn)), canonical(to)}, conn, 1)
	}
	return conn, err
}

// Dialled reports whether Dial has returned a connection between two addresses that is still open. A nil DialTracker has none.
func (t *DialTracker) Dialled(from, to netip.AddrPort) (open bool) {
	if t == nil {
		return false
	}
	if conn, ok := t.recent.Get(flow{from, to}); ok {
		control(conn, func(uintptr) { open = true })
	}
	return open
}

// TrackHello returns the connection for a TLS client to use. If network is a DialTracker, it will know that client's
// ClientHello, which unlike an address is the same after NAT.
func TrackHello(network Network, conn net.Conn) net.Conn {
	tracker, ok := network.(*DialTracker)
	if !ok {
		return conn
	}
	return &helloConn{Conn: conn, tracker: tracker}
}

// SentHello reports whether data was the first write to a connection from TrackHello. A nil DialTracker has sent none.
func (t *DialTracker) SentHello(data []byte) bool {
	if t == nil {
		return false
	}
	_, sent := t.hellos.Get(maphash.Bytes(t.seed, data))
	return sent
}

type helloConn struct {
	net.Conn
	tracker *DialTracker // nil after the first write
}

func (c *helloConn) Write(p []byte) (int, error) {
	if t := c.tracker; t != nil {
		t.hellos.Put(maphash.Bytes(t.seed, p), struct{}{}, 1)
		c.tracker = nil
	}
	return c.Conn.Write(p)
}

func (c *helloConn) NetConn() net.Conn { return c.Conn }
func (c *helloConn) CloseWrite() error { return CloseWrite(c.Conn) }
