package policy

import (
	"net/netip"
	"slices"
)

// A Guard keeps requests away from addresses that are not on the public Internet.
type Guard struct {
	// AllowPrivate lets requests reach loopback, private and other special-purpose addresses, but not those that serve
	// cloud metadata or stand for no single host.
	AllowPrivate bool
	// Allow and Deny come before the built-in ranges. The longest prefix that contains an address decides, and Deny
	// wins a tie.
	Allow, Deny []netip.Prefix
}

// An addrClass says which setting lets a request reach an address.
type addrClass int

const (
	public    addrClass = iota
	private             // needs Guard.AllowPrivate or Guard.Allow
	sensitive           // needs Guard.Allow
)

// A specialRange is a block of special-purpose addresses.
type specialRange struct {
	netip.Prefix
	class addrClass
	rule  string // for the Decision that denies it
}

func rangesOf(class addrClass, name string, prefixes ...string) []specialRange {
	ranges := make([]specialRange, len(prefixes))
	for i, prefix := range prefixes {
		ranges[i] = specialRange{Prefix: netip.MustParsePrefix(prefix), class: class, rule: "address guard: " + name}
	}
	return ranges
}

// specialRanges follows IANA's registries of special-purpose addresses. The first range that contains an address
// applies, so an exception comes before the wider range that it is part of.
var specialRanges = slices.Concat(
	rangesOf(sensitive, "link-local address", "169.254.0.0/16", "fe80::/10"),
	rangesOf(sensitive, "cloud metadata address",
		"100.100.100.200/32", "168.63.129.16/32", "192.0.0.192/32", "fd00:ec2::/64", "fd20:ce::254/128"),
	rangesOf(sensitive, "unspecified address", "0.0.0.0/8", "::/128"),
	rangesOf(sensitive, "multicast or broadcast address", "224.0.0.0/4", "255.255.255.255/32", "ff00::/8"),
	rangesOf(private, "loopback address", "127.0.0.0/8", "::1/128"),
	rangesOf(private, "private address",
		"10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "100.64.0.0/10", "fc00::/7", "fec0::/10", "64:ff9b:1::/48"),
	// These are globally reachable, although they lie within the reserved ranges below.
	rangesOf(public, "",
		"192.0.0.9/32", "192.0.0.10/32", "64:ff9b::/96", "2001:1::1/128", "2001:1::2/128", "2001:1::3/128",
		"2001:3::/32", "2001:4:112::/48", "2001:20::/28", "2001:30::/28"),
	rangesOf(private, "documentation address",
		"192.0.2.0/24", "198.51.100.0/24", "203.0.113.0/24", "2001:db8::/32", "3fff::/20"),
	rangesOf(private, "reserved address",
		"192.0.0.0/24", "192.88.99.0/24", "198.18.0.0/15", "240.0.0.0/4", "2001::/23", "::/3", "4000::/2", "8000::/1"),
)

// check judges an address, and also the IPv4 address that a NAT64 or 6to4 gateway would turn it into.
func (g *Guard) check(addr netip.Addr) Decision {
	embedded := embeddedIPv4(addr)
	if embedded.IsValid() {
		decision := g.checkOne(embedded)
		if decision.Action == Deny {
			return decision
		}
	}
	return g.checkOne(addr)
}

func (g *Guard) checkOne(addr netip.Addr) Decision {
	allowBits := longestMatch(g.Allow, addr)
	denyBits := longestMatch(g.Deny, addr)
	if denyBits >= 0 && denyBits >= allowBits {
		return Decision{Action: Deny, Rule: "deny-net"}
	}
	if allowBits >= 0 {
		return allowed
	}
	special := findSpecialRange(addr)
	if special != nil && !g.allowsClass(special.class) {
		return Decision{Action: Deny, Rule: special.rule}
	}
	return allowed
}

func (g *Guard) allowsClass(class addrClass) bool {
	return class == public || (class == private && g.AllowPrivate)
}

// findSpecialRange returns the first special range that contains addr, or nil.
func findSpecialRange(addr netip.Addr) *specialRange {
	for i := range specialRanges {
		if specialRanges[i].Contains(addr) {
			return &specialRanges[i]
		}
	}
	return nil
}

// longestMatch returns the length of the longest prefix that contains addr, or -1.
func longestMatch(prefixes []netip.Prefix, addr netip.Addr) int {
	longest := -1
	for _, prefix := range prefixes {
		if prefix.Contains(addr) {
			longest = max(longest, prefix.Bits())
		}
	}
	return longest
}

var (
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
	localNAT64 = netip.MustParsePrefix("64:ff9b:1::/48")
	sixToFour  = netip.MustParsePrefix("2002::/16")
)

// embeddedIPv4 returns the address inside a NAT64 or 6to4 address, or the zero address.
func embeddedIPv4(addr netip.Addr) netip.Addr {
	b := addr.As16()
	switch {
	case nat64.Contains(addr), localNAT64.Contains(addr):
		return netip.AddrFrom4([4]byte(b[12:]))
	case sixToFour.Contains(addr):
		return netip.AddrFrom4([4]byte(b[2:6]))
	}
	return netip.Addr{}
}
