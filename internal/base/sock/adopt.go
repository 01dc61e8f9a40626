package sock

import (
	"errors"
	"fmt"
	"net"
	"sync/atomic"
)

// CheckAdoptable returns an error unless each listener has an IP address. Without one its clients could not be judged.
func CheckAdoptable(listeners []net.Listener) error {
	for _, l := range listeners {
		if l == nil {
			return errors.New("cannot serve a nil listener")
		}
		if !AddrPort(l.Addr()).IsValid() {
			return fmt.Errorf("cannot serve the %s listener %s: want one with a TCP address", l.Addr().Network(), l.Addr())
		}
	}
	return nil
}

// Addresses returns where each listener listens. It leaves out those that CheckAdoptable refuses.
func Addresses(listeners []net.Listener) []string {
	var addresses []string
	for _, l := range listeners {
		if l != nil && AddrPort(l.Addr()).IsValid() {
			addresses = append(addresses, l.Addr().String())
		}
	}
	return addresses
}

// Adopt makes a listener that was opened elsewhere behave as one of Portable does.
func Adopt(l net.Listener) net.Listener { return &adoptedListener{Listener: l} }

type adoptedListener struct {
	net.Listener
	closed atomic.Bool
}

func (l *adoptedListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil && l.closed.Load() { // not every listener says so in the words of package net
		return nil, net.ErrClosed
	}
	if tcp, ok := conn.(*net.TCPConn); ok && err == nil {
		return &portableConn{TCPConn: tcp}, nil
	}
	return conn, err
}

func (l *adoptedListener) Close() error {
	if l.closed.Swap(true) {
		return net.ErrClosed
	}
	return l.Listener.Close()
}
