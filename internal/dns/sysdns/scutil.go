package sysdns

import (
	"net/netip"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// defaultOrder is the order of a resolver that shows none. A VPN's resolvers have a lower one.
const defaultOrder = 200000

// A scutilResolver is one block in the output of macOS's "scutil --dns".
type scutilResolver struct {
	domain    string
	servers   []netip.AddrPort
	order     int
	multicast bool
}

// SetScutil takes the servers from the output of macOS's "scutil --dns". Of the resolvers for one domain, or for no
// domain, only the one with the lowest order is used: the others may lie outside a VPN.
func (c *Config) SetScutil(output string) {
	c.Servers, c.Split = nil, nil
	// The later sections are for programs that choose an interface or a service.
	general, _, _ := strings.Cut(output, "DNS configuration (for ")
	bestOrder := map[string]int{}
	for block := range strings.SplitSeq(general, "resolver #") {
		resolver := parseScutilResolver(block)
		domain, ok := normalizeDomain(resolver.domain)
		usable := ok && (resolver.servers != nil || resolver.multicast)
		order, seen := bestOrder[domain]
		if usable && (!seen || resolver.order < order) {
			bestOrder[domain] = resolver.order
			c.setServers(domain, resolver.servers)
		}
	}
}

// parseScutilResolver reads the "key : value" lines of one resolver.
func parseScutilResolver(block string) scutilResolver {
	resolver := scutilResolver{order: defaultOrder}
	port := uint16(dnsPort)
	for line := range strings.Lines(block) {
		key, value, _ := strings.Cut(line, ":")
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		switch {
		case key == "domain":
			resolver.domain = value
		case strings.HasPrefix(key, "nameserver["):
			resolver.servers = appendServer(resolver.servers, value)
		case key == "options":
			resolver.multicast = strings.Contains(value, "mdns")
		case key == "order":
			if order, err := strconv.Atoi(value); err == nil {
				resolver.order = order
			}
		case key == "port":
			if number, err := hostname.ParsePort(value); err == nil {
				port = number
			}
		}
	}
	for i, server := range resolver.servers {
		resolver.servers[i] = netip.AddrPortFrom(server.Addr(), port)
	}
	return resolver
}
