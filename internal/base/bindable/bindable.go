// Package bindable tells whether ports could be opened, without taking them.
package bindable

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
)

// A Listener is a TCP address as it was given, and the setting that gave it.
type Listener struct{ Setting, Address string }

func (l Listener) String() string { return l.Setting + " " + l.Address }

// Check reports why the listeners could not all be opened, short of a busy port.
func Check(listeners []Listener) error {
	resolved := make([]*net.TCPAddr, len(listeners))
	for i, l := range listeners {
		addr, err := net.ResolveTCPAddr("tcp", l.Address)
		if err != nil {
			return fmt.Errorf("%s: %w", l, err)
		}
		if err := checkOne(addr); err != nil {
			return fmt.Errorf("%s: %w", l, err)
		}
		for j, earlier := range resolved[:i] {
			if collide(earlier, addr) {
				return fmt.Errorf("%s and %s cannot both have that port", listeners[j], l)
			}
		}
		resolved[i] = addr
	}
	return nil
}

// checkOne asks the system with UDP sockets, so that the TCP port is never taken from a proxy that is starting.
func checkOne(addr *net.TCPAddr) error {
	if addr.IP.IsMulticast() && addr.IP.To4() == nil { // UDP would take it
		return errors.New("a multicast address cannot take connections")
	}
	err := bindBriefly(&net.UDPAddr{IP: addr.IP, Zone: addr.Zone})
	if err != nil {
		return fmt.Errorf("not an address of this machine: %w", errors.Unwrap(err))
	}
	const firstUnprivileged = 1024
	if addr.Port >= firstUnprivileged || runtime.GOOS == "windows" {
		return nil
	}
	err = bindBriefly(&net.UDPAddr{IP: addr.IP, Zone: addr.Zone, Port: addr.Port})
	if errors.Is(err, os.ErrPermission) {
		return fmt.Errorf("this user may not open a port below %d", firstUnprivileged)
	}
	return nil
}

func bindBriefly(addr *net.UDPAddr) error {
	socket, err := net.ListenUDP("udp", addr)
	if err != nil {
		return err
	}
	return socket.Close()
}

// IsLocal reports whether addr is one of this machine's.
func IsLocal(addr netip.Addr) bool {
	return bindBriefly(net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0))) == nil
}

// collide reports whether the system would refuse the second of two listeners. A wildcard takes both families, and on
// Linux it also takes the port of each single address.
func collide(a, b *net.TCPAddr) bool {
	if a.Port != b.Port || a.Port == 0 {
		return false
	}
	isWildcard := func(addr *net.TCPAddr) bool { return addr.IP == nil || addr.IP.IsUnspecified() }
	if isWildcard(a) != isWildcard(b) {
		return runtime.GOOS == "linux"
	}
	return isWildcard(a) || a.IP.Equal(b.IP) && a.Zone == b.Zone
}
