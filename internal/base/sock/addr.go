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
	addrPort := ip.AddrPort()
	return netip.AddrPortFrom(addrPort.Addr().Unmap().WithZone(""), addrPort.Port())
}
