package sysdns

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
)

// Hosts maps names to addresses.
type Hosts map[string][]netip.Addr

// parseHosts reads the format of hosts(5), skipping what it cannot read.
func parseHosts(text string, firstLineOnly bool) Hosts {
	hosts := Hosts{}
	for _, words := range textfile.Fields(text) {
		addr, err := netip.ParseAddr(words[0])
		if err != nil || addr.Zone() != "" {
			continue
		}
		addr = addr.Unmap()
		for _, word := range words[1:] {
			name, err := hostname.Normalize(word)
			hidden := firstLineOnly && hosts[name] != nil
			if err == nil && !hidden && !slices.Contains(hosts[name], addr) {
				hosts[name] = append(hosts[name], addr)
			}
		}
	}
	return hosts
}

// usesAllHostsLines reports whether host.conf(5), or the variable that overrides it, says "multi on".
func usesAllHostsLines(hostConf string, process Process) bool {
	setting := "off"
	for _, words := range textfile.Fields(hostConf) {
		if len(words) > 1 && strings.EqualFold(words[0], "multi") {
			setting = words[1]
		}
	}
	if value, ok := process.LookupEnv("RESOLV_MULTI"); ok {
		setting = value
	}
	return strings.EqualFold(setting, "on")
}

// parseAliases reads the file that HOSTALIASES names (hostname(7)). A full name keeps its final dot.
func parseAliases(text string) map[string]string {
	aliases := map[string]string{}
	for _, words := range textfile.Fields(text) {
		if len(words) < 2 {
			continue
		}
		alias, full := strings.ToLower(words[0]), strings.ToLower(words[1])
		usable := !strings.Contains(alias, ".") && hostname.IsName(strings.TrimSuffix(full, "."))
		if usable && aliases[alias] == "" {
			aliases[alias] = full
		}
	}
	return aliases
}
