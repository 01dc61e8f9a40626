// Package sysdns reads how this machine resolves names, so that internal names work as they do for other programs.
package sysdns

import (
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// Config is the machine's resolver configuration.
type Config struct {
	Servers []netip.AddrPort
	Split   map[string][]netip.AddrPort // servers for names within a domain
	Search  []string
	NDots   int // a name with at least this many dots is tried as it is before the search domains
	// Native says that the operating system knows more about addresses (VPN rules, multicast DNS) than Servers do.
	Native bool
}

const (
	dnsPort   = 53
	maxSearch = 6 // the traditional limit of resolv.conf, which also bounds the look-ups of a resolution
)

// Candidates returns the names to try for host, in order.
func (c Config) Candidates(host string) []string {
	var names []string
	for _, domain := range c.Search[:min(len(c.Search), maxSearch)] {
		name := host + "." + domain
		if hostname.IsName(name) {
			names = append(names, name)
		}
	}
	if strings.Count(host, ".") >= c.NDots {
		return slices.Insert(names, 0, host)
	}
	return append(names, host)
}

func (c *Config) addSearch(domains ...string) {
	for _, domain := range domains {
		name, err := hostname.Normalize(domain)
		if err == nil && !slices.Contains(c.Search, name) {
			c.Search = append(c.Search, name)
		}
	}
}

func (c *Config) addSplit(domain string, servers []netip.AddrPort) {
	name, err := hostname.Normalize(strings.TrimPrefix(domain, "."))
	if err != nil || len(servers) == 0 {
		return
	}
	if c.Split == nil {
		c.Split = map[string][]netip.AddrPort{}
	}
	c.Split[name] = servers
}

// appendServer appends the server at the IP address in text, unless text is no address or the server is listed already.
func appendServer(servers []netip.AddrPort, text string) []netip.AddrPort {
	addr, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil {
		return servers
	}
	server := netip.AddrPortFrom(addr.Unmap(), dnsPort)
	if slices.Contains(servers, server) {
		return servers
	}
	return append(servers, server)
}

// ParseResolvConf reads the format of resolv.conf(5). Like the C library, it skips what it cannot read, and
// uses this machine when no server is listed.
func ParseResolvConf(text string) Config {
	c := Config{NDots: 1}
	for _, words := range textfile.Fields(strings.ReplaceAll(text, ";", "#")) {
		c.applyDirective(words[0], words[1:])
	}
	if len(c.Servers) == 0 {
		c.Servers = appendServer(nil, "127.0.0.1")
	}
	return c
}

// applyDirective applies one line of resolv.conf.
func (c *Config) applyDirective(keyword string, values []string) {
	switch keyword {
	case "nameserver":
		for _, value := range values {
			c.Servers = appendServer(c.Servers, value)
		}
	case "search", "domain":
		if len(values) > 0 {
			c.Search = nil // the last line wins
			c.addSearch(values...)
		}
	case "options":
		for _, option := range values {
			if digits, ok := strings.CutPrefix(option, "ndots:"); ok {
				c.NDots, _ = strconv.Atoi(digits)
			}
		}
	}
}

// AddScutil adds the per-domain resolvers in the output of macOS's "scutil --dns".
func (c *Config) AddScutil(output string) {
	unscoped, _, _ := strings.Cut(output, "(for scoped queries)")
	for block := range strings.SplitSeq(unscoped, "resolver #") {
		domain, servers := parseScutilResolver(block)
		c.addSplit(domain, servers)
	}
}

// parseScutilResolver reads the "key : value" lines of one resolver.
func parseScutilResolver(block string) (domain string, servers []netip.AddrPort) {
	for line := range strings.Lines(block) {
		key, value, _ := strings.Cut(line, ":")
		key, value = strings.TrimSpace(key), strings.TrimSpace(value)
		switch {
		case key == "domain":
			domain = value
		case strings.HasPrefix(key, "nameserver["):
			servers = appendServer(servers, value)
		case key == "port":
			port, err := hostname.ParsePort(value)
			if err != nil {
				continue
			}
			for i, server := range servers {
				servers[i] = netip.AddrPortFrom(server.Addr(), port)
			}
		}
	}
	return domain, servers
}

// Hosts maps names to addresses.
type Hosts map[string][]netip.Addr

// ParseHosts reads the format of hosts(5), skipping what it cannot read.
func ParseHosts(text string) Hosts {
	hosts := Hosts{}
	for _, words := range textfile.Fields(text) {
		addr, err := netip.ParseAddr(words[0])
		if err != nil {
			continue
		}
		for _, word := range words[1:] {
			if name, err := hostname.Normalize(word); err == nil {
				hosts[name] = append(hosts[name], addr.Unmap().WithZone(""))
			}
		}
	}
	return hosts
}

// LocalAddrs returns the addresses of the machine's interfaces, sorted.
func LocalAddrs() ([]netip.Addr, error) {
	networks, err := net.InterfaceAddrs()
	var addrs []netip.Addr
	for _, network := range networks {
		if prefix, err := netip.ParsePrefix(network.String()); err == nil {
			addrs = append(addrs, prefix.Addr().Unmap())
		}
	}
	slices.SortFunc(addrs, netip.Addr.Compare)
	return addrs, err
}
