//go:build !linux

package sock

import "net/netip"

func destinationBeforeNAT(uintptr, bool) (netip.AddrPort, bool) { return netip.AddrPort{}, false }
func setTransparent(uintptr) bool                               { return false }
func maySetTransparent() bool                                   { return false }
