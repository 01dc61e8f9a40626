package sysdns

import (
	"net/netip"
	"strconv"
	"strings"
	"time"
)

// The defaults and limits of resolv.conf(5).
const (
	maxServers      = 3
	maxNDots        = 15
	defaultTimeout  = 5 * time.Second
	maxTimeout      = 30 // seconds
	defaultAttempts = 2
	maxAttempts     = 5
)

// A Process is what the C library reads besides its files.
type Process struct {
	Hostname  string
	LookupEnv func(name string) (value string, isSet bool)
}

// parseResolvConf reads resolv.conf(5) as glibc does. So a keyword must start its line, a comment must have a line of its
// own, and what cannot be read is skipped.
func parseResolvConf(text string, process Process) Config {
	c := Config{NDots: 1, Timeout: defaultTimeout, Attempts: defaultAttempts}
	var servers, search []string
	for line := range strings.Lines(text) {
		words := strings.Fields(line)
		if len(words) < 2 || !strings.HasPrefix(line, words[0]) {
			continue
		}
		switch values := words[1:]; words[0] {
		case "nameserver":
			if addr, ok := parseServerAddr(values[0]); ok {
				servers = append(servers, addr.String())
			}
		case "domain":
			search = values[:1]
		case "search":
			search = values
		case "options":
			c.setOptions(values)
		}
	}

	if servers == nil {
		servers = []string{"127.0.0.1"}
	}
	for _, server := range servers[:min(len(servers), maxServers)] {
		c.Servers = appendServer(c.Servers, server)
	}
	c.addSearch(searchList(search, process)...)
	options, _ := process.LookupEnv("RES_OPTIONS")
	c.setOptions(strings.Fields(options))
	return c
}

// searchList chooses among LOCALDOMAIN, the file's list, and the domain of the machine's own name, in that order.
func searchList(fromFile []string, process Process) []string {
	if domains, ok := process.LookupEnv("LOCALDOMAIN"); ok {
		list := strings.Fields(domains)
		if len(list) == 0 {
			return []string{"."}
		}
		return list
	}
	_, ownDomain, hasDomain := strings.Cut(process.Hostname, ".")
	if fromFile == nil && hasDomain {
		return []string{ownDomain}
	}
	return fromFile
}

// setOptions applies the options that can change which address a name gets.
func (c *Config) setOptions(options []string) {
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, ":")
		switch {
		case name == "ndots" && hasValue:
			c.NDots = min(leadingNumber(value), maxNDots)
		case name == "timeout" && hasValue:
			c.Timeout = time.Duration(min(max(leadingNumber(value), 1), maxTimeout)) * time.Second
			c.OwnTimeout = true
		case name == "attempts" && hasValue:
			c.Attempts = min(max(leadingNumber(value), 1), maxAttempts)
			c.OwnTimeout = true
		// glibc compares only the start of a word, so it accepts "rotate," too.
		case strings.HasPrefix(option, "rotate"):
			c.Rotate = true
		case strings.HasPrefix(option, "use-vc"):
			c.UseTCP = true
		case strings.HasPrefix(option, "no-aaaa"):
			c.NoAAAA = true
		case strings.HasPrefix(option, "no-tld-query"), strings.HasPrefix(option, "no_tld_query"):
			c.NoTLDQuery = true
		}
	}
}

// leadingNumber returns the number that text starts with, or zero.
func leadingNumber(text string) int {
	rest := strings.TrimLeft(text, "0123456789")
	number, _ := strconv.Atoi(strings.TrimSuffix(text, rest)) // too large a number gives the largest int
	return number
}

// parseServerAddr reads an IP address, or the older forms of inet_aton(3), such as 127.1 and 192.168.001.001.
func parseServerAddr(text string) (netip.Addr, bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr, true
	}
	parts := strings.Split(strings.ToLower(text), ".")
	goOnlySyntax := strings.ContainsAny(text, "_oO") || strings.Contains("."+strings.ToLower(text), ".0b")
	if len(parts) > 4 || goOnlySyntax {
		return netip.Addr{}, false
	}
	var value uint64
	for i, part := range parts {
		bits := 8
		if i == len(parts)-1 {
			bits = 32 - 8*i // the last part fills the bytes that are left
		}
		number, err := strconv.ParseUint(part, 0, bits)
		if err != nil {
			return netip.Addr{}, false
		}
		value = value<<bits | number
	}
	return netip.AddrFrom4([4]byte{byte(value >> 24), byte(value >> 16), byte(value >> 8), byte(value)}), true
}
