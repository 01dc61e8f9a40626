// Package handover lets a process that is draining give its ports to one that is starting.
//
// The old process cannot simply close them: load balancers go on asking its admin port, and its QUIC connections live on
// their UDP socket. So it offers each port at a Unix socket that is named after it. A process that finds the port taken
// connects there and sends the address that it wants, and the old one closes the port and then the connection.
// Both must be the same user's.
package handover

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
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
	// answerTimeout is how long a process that has made an offer may take to act on a request, on a busy machine.
	answerTimeout = 10 * time.Second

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
		isInTheWay := wanted == held || wanted.IsUnspecified() || held.IsUnspecified()
		if err == nil && isInTheWay {
			release()
			conn.Close()
			return
		}
		conn.Close()
	}
}

func readRequest(conn *net.UnixConn) (wanted netip.Addr, err error) {
	if !isOwnUser(conn) {
		return netip.Addr{}, errors.New("another user asks")
	}
	_ = conn.SetDeadline(time.Now().Add(answerTimeout))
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

// Offers are the ports that one process offers. The zero value has none.
type Offers struct{ all []*Offer }

// Add is NewOffer for a port that may as well stay unoffered.
func (o *Offers) Add(addr net.Addr, release func()) {
	offer, err := NewOffer(addr, release)
	if err != nil { // as in a sandbox without Unix sockets, whose manager waits for the exit anyway
		slog.Debug("a port cannot be offered to the next proxy", "address", addr, "reason", err)
		return
	}
	o.all = append(o.all, offer)
}

// Close withdraws them all.
func (o *Offers) Close() {
	for _, offer := range o.all {
		offer.Close()
	}
}

// Listen calls listen. While the port is taken it asks the holder for it, and tries again for a moment.
func Listen[Socket any](listen func() (Socket, error)) (Socket, error) {
	deadline := time.Now().Add(patience)
	socket, err := listen()
	for isLastTry := false; !isLastTry; {
		failure, hasAddress := errors.AsType[*net.OpError](err)
		if !hasAddress || !isTaken(err) {
			break
		}
		isLastTry = time.Now().After(deadline)
		request(failure.Addr)
		time.Sleep(retryDelay)
		socket, err = listen()
	}
	return socket, err
}

func isTaken(err error) bool {
	const takenOnWindows = syscall.Errno(10048) // WSAEADDRINUSE
	return errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, takenOnWindows)
}

// request returns when each holder has dealt with it. The next attempt to listen shows whether it was granted.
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
	deadline := time.Now().Add(answerTimeout)
	for slot := range maxOffers {
		conn, err := net.DialUnix("unix", nil, socketAddr(addr.Network(), wanted.Port(), slot))
		if err != nil {
			continue
		}
		_ = conn.SetDeadline(deadline)
		_, _ = io.WriteString(conn, ip.String())
		_ = conn.CloseWrite()
		_, _ = conn.Read(make([]byte, 1)) // until the holder closes
		conn.Close()
	}
}

func socketAddr(network string, port uint16, slot int) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: socketPath(fmt.Sprintf("svcbproxy-%s-%d-%d", network, port, slot))}
}
