//go:build !386

package sock

import (
	"encoding/binary"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls in this file are for non-blocking descriptors, so they use RawSyscall, which bypasses Go's scheduler. With
// Syscall, the scheduler may hand the processor to another thread during a call as slow as a send over loopback, and
// that costs more than the call. They never sleep, so they never return EINTR.

func result(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

func receive(fd int, p []byte, flags uintptr) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_RECVFROM,
		uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), flags, 0, 0))
}

func send(fd int, p []byte) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_SENDTO,
		uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), unix.MSG_NOSIGNAL, 0, 0))
}

func splice(from, to, size int) (int, error) {
	const flags = unix.SPLICE_F_MOVE | unix.SPLICE_F_NONBLOCK
	return result(unix.RawSyscall6(unix.SYS_SPLICE, uintptr(from), 0, uintptr(to), 0, uintptr(size), flags))
}

func pollEvents(epoll int, events []unix.EpollEvent) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_EPOLL_PWAIT,
		uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0))
}

func closeFD(fd int) (int, error) { return result(unix.RawSyscall(unix.SYS_CLOSE, uintptr(fd), 0, 0)) }

func shutdownWrite(fd int) (int, error) {
	return result(unix.RawSyscall(unix.SYS_SHUTDOWN, uintptr(fd), unix.SHUT_WR, 0))
}

// A sockaddr is a sockaddr_in or a sockaddr_in6: the family in the machine's byte order, the port, and the address.
type sockaddr [unix.SizeofSockaddrInet6]byte

func newSockaddr(addr netip.AddrPort) (sa sockaddr, family int) {
	ip := addr.Addr().As16()
	if addr.Addr().Is4() {
		family = unix.AF_INET
		copy(sa[4:], ip[12:])
	} else {
		family = unix.AF_INET6
		copy(sa[8:], ip[:])
	}
	binary.NativeEndian.PutUint16(sa[:], uint16(family))
	binary.BigEndian.PutUint16(sa[2:], addr.Port())
	return sa, family
}

func (sa *sockaddr) addrPort() netip.AddrPort {
	addr := netip.AddrFrom16([16]byte(sa[8:]))
	if binary.NativeEndian.Uint16(sa[:]) == unix.AF_INET {
		addr = netip.AddrFrom4([4]byte(sa[4:]))
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(sa[2:]))
}

// callWithAddr makes a call that takes an address: bind or connect.
func callWithAddr(call uintptr, fd int, sa sockaddr) error {
	_, err := result(unix.RawSyscall(call, uintptr(fd), uintptr(unsafe.Pointer(&sa)), uintptr(len(sa))))
	return err
}

// callReturningAddr makes a call that returns an address: accept4 or getsockname.
func callReturningAddr(call uintptr, fd int, flags uintptr) (int, netip.AddrPort, error) {
	var sa sockaddr
	size := uint32(len(sa))
	n, err := result(unix.RawSyscall6(call,
		uintptr(fd), uintptr(unsafe.Pointer(&sa)), uintptr(unsafe.Pointer(&size)), flags, 0, 0))
	return n, sa.addrPort(), err
}
