package hostname

import (
	"fmt"
	"net/netip"
	"slices"
)

// A Bypass is host patterns, and networks that match hosts given as IP addresses.
type Bypass struct {
	Hosts    Set
	Networks []netip.Prefix
}

// NewBypass reads patterns and networks in CIDR form.
func NewBypass(items ...string) (*Bypass, error) {
	b := new(Bypass)
	for _, item := range items {
		if network, err := ParseNetwork(item); err == nil {
			b.Networks = append(b.Networks, network)
			continue
		}
		if err := b.Hosts.Add(item); err != nil {
			return nil, err
		}
	}
	return b, nil
}

// Match reports whether the normal host and the port are listed.
func (b *Bypass) Match(host string, port uint16) bool {
	addr, _ := Addr(host)
	return InNetworks(b.Networks, addr) || b.Hosts.Match(host, port)
}

// InNetworks reports whether one of the networks holds addr.
func InNetworks(networks []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(networks, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// ParseNetwork reads CIDR, or one address. An IPv4-mapped network becomes IPv4, since the addresses that it is matched
// against are unmapped too.
func ParseNetwork(text string) (netip.Prefix, error) {
	network, err := parsePrefixOrAddr(text)
	if err != nil {
		return network, fmt.Errorf("bad network %.60q: want an address or CIDR, such as 10.0.0.0/8", text)
	}
	const mappedPrefixBits = 96 // of ::ffff:0:0/96
	if network.Addr().Is4In6() && network.Bits() >= mappedPrefixBits {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mappedPrefixBits)
	}
	return network.Masked(), nil
}

func parsePrefixOrAddr(text string) (netip.Prefix, error) {
	addr, err := netip.ParseAddr(text)
	if err == nil && addr.Zone() == "" {
		return netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	return netip.ParsePrefix(text)
}
