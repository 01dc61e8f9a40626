package hostlist

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// A networkSet finds the longest prefix that holds an address, by a binary search.
type networkSet struct {
	prefixes []netip.Prefix
	parents  []int32 // for each prefix, the index of the next wider one that holds it, or -1
}

// index must be called after the last prefix has been appended.
func (s *networkSet) index() {
	slices.SortFunc(s.prefixes, netip.Prefix.Compare) // by address, and then the wider first
	s.prefixes = slices.Clip(slices.Compact(s.prefixes))
	s.parents = make([]int32, len(s.prefixes))
	for i, prefix := range s.prefixes {
		s.parents[i] = int32(s.holder(i-1, prefix.Addr()))
	}
}

// longestMatch returns the length of the longest prefix that holds addr, or -1.
func (s *networkSet) longestMatch(addr netip.Addr) int {
	i, found := slices.BinarySearchFunc(s.prefixes, netip.PrefixFrom(addr, addr.BitLen()), netip.Prefix.Compare)
	if !found {
		i = s.holder(i-1, addr)
	}
	if i < 0 {
		return -1
	}
	return s.prefixes[i].Bits()
}

// holder returns the index of the first among prefix i and its parents that holds addr, or -1.
func (s *networkSet) holder(i int, addr netip.Addr) int {
	for i >= 0 && !s.prefixes[i].Contains(addr) {
		i = int(s.parents[i])
	}
	return i
}

var errBadNetwork = errors.New("not a network, such as 10.0.0.0/8 or 10.0.0.1-10.0.0.9")

// startsNetwork reports whether the word is an address and then "/" or "-". A name such as 10.0.0.1-a.example is not.
func startsNetwork(word string) bool {
	end := strings.IndexAny(word, "/-")
	if end < 0 || !isAddr(word[:end]) {
		return false
	}
	return word[end] == '/' || !hostname.IsName(strings.ToLower(strings.TrimSuffix(word, ".")))
}

// parseNetworks reads CIDR, or Squid's other two forms: ADDRESS/NETMASK and FIRST-LAST.
func parseNetworks(word string) ([]netip.Prefix, error) {
	first, last, isRange := strings.Cut(word, "-")
	if isRange {
		return parseRange(first, last)
	}
	base, mask, _ := strings.Cut(word, "/")
	if strings.Contains(mask, ".") {
		return parseNetmask(base, mask)
	}
	network, err := hostname.ParseNetwork(word)
	if err != nil {
		return nil, errBadNetwork
	}
	return []netip.Prefix{network}, nil
}

// hasHostBits reports whether a word such as 10.1.2.3/8 has more of an address than its length keeps.
func hasHostBits(word string) bool {
	network, _ := netip.ParsePrefix(word)
	return network != network.Masked()
}

func parseNetmask(base, mask string) ([]netip.Prefix, error) {
	addr, _ := netip.ParseAddr(base)
	ones, bits := net.IPMask(net.ParseIP(mask).To4()).Size()
	// In a router's wildcard mask, 0.0.0.0 is one host. It must not be taken for every host.
	isAmbiguous := ones == 0 && !addr.IsUnspecified()
	if !addr.Is4() || bits == 0 || isAmbiguous {
		return nil, errBadNetwork
	}
	return []netip.Prefix{netip.PrefixFrom(addr, ones).Masked()}, nil
}

// parseRange returns the fewest prefixes that cover the addresses from one to another.
func parseRange(from, to string) ([]netip.Prefix, error) {
	first, firstErr := netip.ParseAddr(from)
	last, lastErr := netip.ParseAddr(to)
	first, last = first.Unmap(), last.Unmap()
	hasZone := first.Zone() != "" || last.Zone() != ""
	if firstErr != nil || lastErr != nil || hasZone || first.BitLen() != last.BitLen() || last.Less(first) {
		return nil, errBadNetwork
	}

	everything := netip.PrefixFrom(first, 0).Masked()
	return appendCover(nil, everything, first, last), nil
}

// appendCover appends the parts of a prefix that lie between two addresses, by halving it.
func appendCover(cover []netip.Prefix, prefix netip.Prefix, first, last netip.Addr) []netip.Prefix {
	start, end := prefix.Addr(), lastAddr(prefix)
	switch {
	case end.Less(first) || last.Less(start):
		return cover
	case !start.Less(first) && !last.Less(end):
		return append(cover, prefix)
	}
	lower := netip.PrefixFrom(start, prefix.Bits()+1)
	upper := netip.PrefixFrom(end, prefix.Bits()+1).Masked()
	cover = appendCover(cover, lower, first, last)
	return appendCover(cover, upper, first, last)
}

func lastAddr(prefix netip.Prefix) netip.Addr {
	octets := prefix.Addr().As16()
	hostBits := prefix.Addr().BitLen() - prefix.Bits()
	for i := len(octets) - 1; hostBits > 0; i, hostBits = i-1, hostBits-8 {
		octets[i] |= 0xff >> max(8-hostBits, 0)
	}
	if prefix.Addr().Is4() {
		return netip.AddrFrom16(octets).Unmap()
	}
	return netip.AddrFrom16(octets)
}

func isAddr(word string) bool {
	mayBeAddr := word != "" && (isDigit(word[len(word)-1]) || strings.Contains(word, ":")) // it saves most names an error
	if !mayBeAddr {
		return false
	}
	_, err := netip.ParseAddr(word)
	return err == nil
}

// isSinkhole reports whether the word is an address that block lists answer with.
func isSinkhole(word string) bool {
	addr, _ := netip.ParseAddr(word)
	return addr.IsUnspecified() || addr.IsLoopback()
}

func isDigit(c byte) bool { return '0' <= c && c <= '9' }
