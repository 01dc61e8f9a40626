//go:build !linux

package launch

import "net/netip"

func canTellOwners(netip.AddrPort) bool { return false }

func isOurs(_, _ netip.AddrPort) bool { return false }
