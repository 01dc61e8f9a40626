package sysdns

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"strings"
)

// WindowsSettings are the DNS settings of Windows, as its API and its registry give them.
type WindowsSettings struct {
	Adapters []Adapter // those that are up
	// The rules of the Name Resolution Policy Table, where VPNs put their split DNS.
	LocalRules, GroupPolicyRules []PolicyRule
	SearchList                   string // separated by commas
}

// An Adapter is a network interface of Windows.
type Adapter struct {
	Metric  uint32
	Suffix  string
	Servers []netip.Addr
}

// A PolicyRule is a rule of the Name Resolution Policy Table.
type PolicyRule struct {
	Names   []string // each a host, a domain with a dot in front, or "." for every name
	Servers string   // separated by semicolons; none exempts the names from wider rules
}

// placeholderServers are what Windows lists for an adapter that has no IPv6 resolver.
var placeholderServers = netip.MustParsePrefix("fec0::/10")

// Config returns where Windows sends each name: by the policy table, or else to the adapter with the lowest metric. The
// other adapters' servers are no fallback, since they may lie outside a VPN.
func (w WindowsSettings) Config() Config {
	c := Config{NDots: 1, Native: true}
	suffixes := c.addAdapters(w.Adapters)
	if list := splitList(w.SearchList); len(list) > 0 {
		suffixes = list
	}
	c.addSearch(suffixes...)

	rules := w.GroupPolicyRules // even one of these turns the local rules off
	if len(rules) == 0 {
		rules = w.LocalRules
	}
	c.addPolicyRules(rules)
	return c
}

// addAdapters sets the default servers and those of each adapter's suffix, and returns the suffixes.
func (c *Config) addAdapters(adapters []Adapter) (suffixes []string) {
	byMetric := func(a, b Adapter) int { return cmp.Compare(a.Metric, b.Metric) }
	for _, adapter := range slices.SortedStableFunc(slices.Values(adapters), byMetric) {
		var servers []netip.AddrPort
		for _, addr := range adapter.Servers {
			if !placeholderServers.Contains(addr) {
				servers = appendServer(servers, addr.String())
			}
		}
		if c.Servers == nil {
			c.Servers = servers
		}
		suffix, ok := normalizeDomain(adapter.Suffix)
		if !ok || suffix == "" {
			continue
		}
		suffixes = append(suffixes, suffix)
		if servers != nil && c.Split[suffix] == nil {
			c.setServers(suffix, servers)
		}
	}
	return suffixes
}

// addPolicyRules applies the rules. A rule beats every adapter's suffix within its domain, however long that is.
func (c *Config) addPolicyRules(rules []PolicyRule) {
	var ruled Config
	hosts := map[string][]netip.AddrPort{}
	for _, rule := range rules {
		var servers []netip.AddrPort
		for _, text := range splitList(rule.Servers) {
			servers = appendServer(servers, text)
		}
		for _, text := range rule.Names {
			name, ok := normalizeDomain(text)
			if !ok || text == "" {
				continue
			}
			chosen := servers
			if chosen == nil {
				chosen = c.ServersFor(name)
			}
			if strings.HasPrefix(text, ".") {
				ruled.setServers(name, chosen)
			} else {
				hosts[name] = chosen
			}
		}
	}
	maps.DeleteFunc(c.Split, func(suffix string, _ []netip.AddrPort) bool { return ruled.ServersFor(suffix) != nil })
	for domain, servers := range ruled.Split {
		c.setServers(domain, servers)
	}
	if ruled.Servers != nil {
		c.Servers = ruled.Servers
	}
	c.SplitHosts = hosts
}

func splitList(list string) []string {
	return strings.FieldsFunc(list, func(c rune) bool { return c == ',' || c == ';' || c == ' ' })
}
