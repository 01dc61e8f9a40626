package sock

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// destinationBeforeNAT asks the firewall's connection tracking. Package unix has no getsockopt for a socket address, so this
// borrows those for two structures that have room for one at their start.
func destinationBeforeNAT(fd uintptr, ipv4 bool) (destination netip.AddrPort, tracked bool) {
	if ipv4 {
		option, err := unix.GetsockoptIPv6Mreq(int(fd), unix.SOL_IP, unix.SO_ORIGINAL_DST)
		sockaddr := option.Multiaddr // family, port, address
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte(sockaddr[4:8])), binary.BigEndian.Uint16(sockaddr[2:4])), err == nil
	}
	option, err := unix.GetsockoptIPv6MTUInfo(int(fd), unix.SOL_IPV6, unix.SO_ORIGINAL_DST) // IP6T_SO_ORIGINAL_DST is the same
	port := binary.BigEndian.Uint16(binary.NativeEndian.AppendUint16(nil, option.Addr.Port))
	return netip.AddrPortFrom(netip.AddrFrom16(option.Addr.Addr), port), err == nil
}

// setTransparent serves a socket of either family, since the kernel keeps one flag for both.
func setTransparent(fd uintptr) (allowed bool) {
	return unix.SetsockoptInt(int(fd), unix.SOL_IP, unix.IP_TRANSPARENT, 1) == nil
}

func maySetTransparent() bool {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	return setTransparent(uintptr(fd))
}
