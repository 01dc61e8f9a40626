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
	NDots   int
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
		if name := host + "." + domain; hostname.IsName(name) {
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
		if name, err := hostname.Normalize(domain); err == nil && !slices.Contains(c.Search, name) {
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

func appendServer(servers []netip.AddrPort, text string) []netip.AddrPort {
	addr, err := netip.ParseAddr(strings.TrimSpace(text))
	if server := netip.AddrPortFrom(addr.Unmap(), dnsPort); err == nil && !slices.Contains(servers, server) {
		return append(servers, server)
	}
	return servers
}

// ParseResolvConf reads the format of resolv.conf(5). Like the C library, it passes over what it cannot read, and
// uses this machine when no server is listed.
func ParseResolvConf(text string) Config {
	c := Config{NDots: 1}
	for _, words := range textfile.Fields(strings.ReplaceAll(text, ";", "#")) {
		for i, word := range words[1:] {
			switch words[0] {
			case "nameserver":
				c.Servers = appendServer(c.Servers, word)
			case "search", "domain":
				if i == 0 {
					c.Search = nil // the last line wins
				}
				c.addSearch(word)
			case "options":
				if digits, ok := strings.CutPrefix(word, "ndots:"); ok {
					c.NDots, _ = strconv.Atoi(digits)
				}
			}
		}
	}
	if len(c.Servers) == 0 {
		c.Servers = appendServer(nil, "127.0.0.1")
	}
	return c
}

// AddScutil adds the per-domain resolvers in the output of macOS's "scutil --dns".
func (c *Config) AddScutil(output string) {
	output, _, _ = strings.Cut(output, "(for scoped queries)")
	for block := range strings.SplitSeq(output, "resolver #") {
		var domain string
		var servers []netip.AddrPort
		for line := range strings.Lines(block) {
			key, value, _ := strings.Cut(line, ":")
			switch key, value = strings.TrimSpace(key), strings.TrimSpace(value); {
			case key == "domain":
				domain = value
			case strings.HasPrefix(key, "nameserver["):
				servers = appendServer(servers, value)
			case key == "port":
				if port, err := hostname.ParsePort(value); err == nil {
					for i, server := range servers {
						servers[i] = netip.AddrPortFrom(server.Addr(), port)
					}
				}
			}
		}
		c.addSplit(domain, servers)
	}
}

// Hosts maps names to addresses.
type Hosts map[string][]netip.Addr

// ParseHosts reads the format of hosts(5), passing over what it cannot read.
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
