package proxy

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"

	"github.com/svcbproxy/svcbproxy/internal/observe/accesslog"
)

// Check reports what would keep a Server from starting with this configuration, short of a busy port. It leaves no file
// behind and takes no connection. It sends no packet, except to look up a listener that is given by name.
func (c Config) Check() error {
	c = c.WithDefaults()
	c.DNS.Discover = false
	g, err := newGeneration(c, sharedParts{}, true)
	if err != nil {
		return &ConfigError{err}
	}
	g.outbound.Close()
	if err := accesslog.Check(c.AccessLog); err != nil {
		return &ConfigError{err}
	}
	if err := c.checkListeners(); err != nil {
		return &ConfigError{err}
	}
	return nil
}

// A listenAddress is an address as it was given, and the setting that gave it.
type listenAddress struct{ key, address string }

func (l listenAddress) String() string { return l.key + " " + l.address }

func (c *Config) listenAddresses() []listenAddress {
	var all []listenAddress
	for _, address := range c.Listen {
		all = append(all, listenAddress{"listen", address})
	}
	for _, address := range c.ListenTLS {
		all = append(all, listenAddress{"listen-tls", address})
	}
	if c.Admin != off {
		all = append(all, listenAddress{"admin", c.Admin})
	}
	return all
}

func (c *Config) checkListeners() error {
	listeners := c.listenAddresses()
	resolved := make([]*net.TCPAddr, len(listeners))
	for i, l := range listeners {
		addr, err := net.ResolveTCPAddr("tcp", l.address)
		if err != nil {
			return fmt.Errorf("%s: %w", l, err)
		}
		if err := checkBindable(addr); err != nil {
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

// checkBindable asks the system with UDP sockets, so that the TCP port is never taken from a proxy that is starting.
func checkBindable(addr *net.TCPAddr) error {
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

func isLocal(addr netip.Addr) bool {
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
