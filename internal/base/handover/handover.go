// Package handover lets a process that is draining give its ports to one that is starting.
//
// The old process cannot simply close them: load balancers go on asking its admin port, and its QUIC connections live on
// their UDP socket. So it offers each port at a Unix socket that is named after it. A process that finds the port taken
// connects there and sends the address that it wants, and the old one closes the port. Both must be the same user's.
package handover

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"
)

const (
	// patience is how long a port may stay taken. Its holder may have been signalled only a moment ago.
	patience   = time.Second
	retryDelay = 25 * time.Millisecond

	maxOffers     = 8 // of one port number, which processes may have on different addresses
	maxAddressLen = 128
)

// An Offer is a port that another process may have.
type Offer struct {
	requests *net.UnixListener
	serving  sync.WaitGroup
}

// NewOffer offers the TCP or UDP port of addr. It calls release, at most once, when another process asks for the port.
func NewOffer(addr net.Addr, release func()) (*Offer, error) {
	held, err := netip.ParseAddrPort(addr.String())
	if err != nil {
		return nil, err
	}
	o := new(Offer)
	for slot := range maxOffers {
		socket := socketAddr(addr.Network(), held.Port(), slot)
		removeIfStale(socket)
		o.requests, err = net.ListenUnix("unix", socket)
		if err == nil {
			o.serving.Go(func() { o.serve(held.Addr(), release) })
			return o, nil
		}
	}
	return nil, err
}

func (o *Offer) serve(held netip.Addr, release func()) {
	defer o.requests.Close()
	for {
		conn, err := o.requests.AcceptUnix()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			time.Sleep(retryDelay)
			continue
		}
		wanted, err := readRequest(conn)
		conn.Close()
		isInTheWay := wanted == held || wanted.IsUnspecified() || held.IsUnspecified()
		if err == nil && isInTheWay {
			release()
			return
		}
	}
}

func readRequest(conn *net.UnixConn) (wanted netip.Addr, err error) {
	if !isOwnUser(conn) {
		return netip.Addr{}, errors.New("another user asks")
	}
	_ = conn.SetDeadline(time.Now().Add(patience))
	text, err := io.ReadAll(io.LimitReader(conn, maxAddressLen))
	if err != nil {
		return netip.Addr{}, err
	}
	return netip.ParseAddr(string(text))
}

// Close withdraws the offer.
func (o *Offer) Close() {
	o.requests.Close()
	o.serving.Wait()
}

// Listen calls listen. While the port is taken it asks the holder for it, and tries again for a moment.
func Listen[Socket any](listen func() (Socket, error)) (Socket, error) {
	deadline := time.Now().Add(patience)
	for {
		socket, err := listen()
		failure, hasAddress := errors.AsType[*net.OpError](err)
		if !hasAddress || !isTaken(err) || time.Now().After(deadline) {
			return socket, err
		}
		request(failure.Addr)
		time.Sleep(retryDelay)
	}
}

func isTaken(err error) bool {
	const takenOnWindows = syscall.Errno(10048) // WSAEADDRINUSE
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, takenOnWindows)
}

// request has no answer: the next attempt to listen shows whether it was granted.
func request(addr net.Addr) {
	var wanted netip.AddrPort
	switch addr := addr.(type) {
	case *net.TCPAddr:
		wanted = addr.AddrPort()
	case *net.UDPAddr:
		wanted = addr.AddrPort()
	}
	ip := wanted.Addr().Unmap()
	if !ip.IsValid() { // as in ":3128"
		ip = netip.IPv6Unspecified()
	}
	for slot := range maxOffers {
		conn, err := net.DialUnix("unix", nil, socketAddr(addr.Network(), wanted.Port(), slot))
		if err != nil {
			continue
		}
		_, _ = io.WriteString(conn, ip.String())
		conn.Close()
	}
}

func socketAddr(network string, port uint16, slot int) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: socketPath(fmt.Sprintf("svcbproxy-%s-%d-%d", network, port, slot))}
}
