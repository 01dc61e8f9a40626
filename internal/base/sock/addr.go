package sock

import (
	"net"
	"net/netip"
)

// AddrPort returns a TCP or UDP address in the form that policy compares: unmapped, and without a zone. Any other kind
// of address gives the zero value.
func AddrPort(addr net.Addr) netip.AddrPort {
	ip, ok := addr.(interface{ AddrPort() netip.AddrPort })
	if !ok {
		return netip.AddrPort{}
	}
	return canonical(ip.AddrPort())
}

// RemoteAddrPort is AddrPort of a connection's peer. On the fast path it allocates nothing.
func RemoteAddrPort(conn net.Conn) netip.AddrPort {
	if own, ok := conn.(interface{ remoteAddrPort() netip.AddrPort }); ok {
		return canonical(own.remoteAddrPort())
	}
	return AddrPort(conn.RemoteAddr())
}

func canonical(addrPort netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(addrPort.Addr().Unmap().WithZone(""), addrPort.Port())
}
