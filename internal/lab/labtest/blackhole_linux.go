package labtest

import (
	"net"
	"net/netip"
	"syscall"
	"testing"
)

// Blackhole returns an address that never answers a SYN: a listener whose queue is full.
func Blackhole(t testing.TB) netip.AddrPort {
	t.Helper()
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	Check(t, err)
	t.Cleanup(func() { l.Close() })
	raw, err := l.SyscallConn()
	Check(t, err)
	shrinkQueue := func(fd uintptr) { Check(t, syscall.Listen(int(fd), 0)) }
	Check(t, raw.Control(shrinkQueue))
	filler, err := net.Dial("tcp", l.Addr().String())
	Check(t, err)
	t.Cleanup(func() { filler.Close() })
	return netip.MustParseAddrPort(l.Addr().String())
}
