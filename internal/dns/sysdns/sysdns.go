// Package sysdns reads how this machine resolves names, so that internal names work as they do for other programs.
package sysdns

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// Config is the machine's resolver configuration.
type Config struct {
	Servers []netip.AddrPort
	// Split has the servers for the names within a domain. An empty list means that no DNS server is asked.
	Split map[string][]netip.AddrPort
	// SplitHosts has the servers for single hosts. It comes before Split.
	SplitHosts map[string][]netip.AddrPort
	// Native says that the operating system knows more about addresses (VPN rules, multicast DNS) than Servers do.
	Native bool

	Search     []string          // an empty domain is the root, and stands for the name as it is
	NDots      int               // a name with at least this many dots is tried as it is before the search domains
	NoTLDQuery bool              // a name without dots is not tried as it is
	Aliases    map[string]string // full names for names without dots (HOSTALIASES)

	Timeout    time.Duration // how long a server may stay silent before the next is asked; zero if the system has no rule
	Attempts   int           // how often the list of servers is gone through
	OwnTimeout bool          // Timeout or Attempts was configured, and is not a default
	Rotate     bool          // each query starts at another server
	UseTCP     bool
	NoAAAA     bool

	Sources Sources
	// FirstHostsLine says that only the first line for a name counts in the hosts file.
	FirstHostsLine bool
}

const dnsPort = 53

// A Candidate is a name to try for a host.
type Candidate struct {
	Name string
	// Listed is set for a name that comes from the search list. A failure can end the list early, but the host as it is
	// gets tried in any case.
	Listed bool
}

// Candidates returns the names to try for host, in the order of glibc's res_search. The host itself can be there twice.
func (c Config) Candidates(host string) []Candidate {
	if alias, ok := c.Aliases[host]; ok {
		name, rooted := strings.CutSuffix(alias, ".")
		if rooted {
			return []Candidate{{Name: name}}
		}
		host = name
	}
	dots := strings.Count(host, ".")
	candidates := make([]Candidate, 0, len(c.Search)+1)
	if dots >= c.NDots {
		candidates = append(candidates, Candidate{Name: host})
	}
	for _, domain := range c.Search {
		name := strings.TrimSuffix(host+"."+domain, ".")
		if hostname.IsName(name) {
			candidates = append(candidates, Candidate{Name: name, Listed: true})
		}
	}
	forbiddenAsIs := c.NoTLDQuery && dots == 0 && len(c.Search) > 0
	if dots < c.NDots && !forbiddenAsIs {
		candidates = append(candidates, Candidate{Name: host})
	}
	return candidates
}

// addSearch extends the search list. It leaves out a domain that no host can be within.
func (c *Config) addSearch(domains ...string) {
	for _, domain := range domains {
		name, ok := normalizeDomain(domain)
		if ok && !slices.Contains(c.Search, name) {
			c.Search = append(c.Search, name)
		}
	}
}

// normalizeDomain accepts a dot at either end. It returns the root as the empty string.
func normalizeDomain(domain string) (name string, ok bool) {
	domain = strings.TrimPrefix(domain, ".")
	if domain == "" {
		return "", true
	}
	name, err := hostname.Normalize(domain)
	return name, err == nil
}

// setServers gives a normal domain its servers. Those of the root are the default.
func (c *Config) setServers(domain string, servers []netip.AddrPort) {
	if domain == "" {
		c.Servers = servers
		return
	}
	if c.Split == nil {
		c.Split = map[string][]netip.AddrPort{}
	}
	c.Split[domain] = servers
}

// ServersFor returns the servers of the longest domain that contains name.
func (c Config) ServersFor(name string) []netip.AddrPort {
	for name != "" {
		if servers, ok := c.Split[name]; ok {
			return servers
		}
		_, name, _ = strings.Cut(name, ".")
	}
	return c.Servers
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
