//go:build !linux

package labtest

import (
	"net/netip"
	"testing"
)

// Blackhole skips the test, since only Linux is known to drop a SYN for a full queue.
func Blackhole(t testing.TB) netip.AddrPort {
	t.Skip("no way to make an address that does not answer")
	return netip.AddrPort{}
}
