// Package hostname gives every host one spelling, and matches hosts against patterns.
//
// A normal host is a lower-case ASCII name without a final dot, or an IP address as netip prints it. Policy, DNS, the
// pool and the log all use that one value, so they cannot disagree about where a request goes.
package hostname

import (
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/net/idna"
)

// Limits of RFC 1035 §2.3.4, in presentation form.
const (
	maxName  = 253
	maxLabel = 63
)

// browserIDNA is the profile of the WHATWG URL standard.
var browserIDNA = idna.New(
	idna.MapForLookup(),
	idna.BidiRule(),
	idna.StrictDomainName(false),
	idna.CheckHyphens(false),
)

// Normalize returns the normal form of a name or an IP address. An IPv6 address may have brackets.
func Normalize(host string) (string, error) {
	normal, err := normalize(host)
	if err != nil {
		return "", fmt.Errorf("bad host %.80q: %w", host, err)
	}
	return normal, nil
}

func normalize(host string) (string, error) {
	if inner, bracketed := strings.CutPrefix(host, "["); bracketed {
		inner, closed := strings.CutSuffix(inner, "]")
		if !closed || !strings.Contains(inner, ":") {
			return "", errors.New("brackets hold an IPv6 address only")
		}
		return normalizeIPv6(inner)
	}
	if strings.Contains(host, ":") {
		return normalizeIPv6(host)
	}
	return normalizeNameOrIPv4(host)
}

func normalizeIPv6(host string) (string, error) {
	addr, err := netip.ParseAddr(host)
	if err != nil || addr.Zone() != "" {
		return "", errors.New("not a name, or an IPv6 address without a zone")
	}
	return addr.Unmap().String(), nil
}

func normalizeNameOrIPv4(host string) (string, error) {
	host, ok := toASCII(host)
	if !ok {
		return "", errors.New("not a valid international name")
	}
	host = strings.TrimSuffix(strings.ToLower(host), ".")
	if err := checkLabels(host); err != nil {
		return "", err
	}
	// Other programs read 2130706433, 0x7f.1 and 0177.0.0.1 as addresses, so none of them may pass as a name.
	if endsInNumber(host) {
		if _, err := netip.ParseAddr(host); err != nil {
			return "", errors.New("write an IPv4 address as four decimal numbers")
		}
	}
	return host, nil
}

// toASCII converts an international name to Punycode.
func toASCII(host string) (ascii string, ok bool) {
	if isASCII(host) {
		return host, true
	}
	if len(host) > utf8.UTFMax*maxName || !utf8.ValidString(host) {
		return "", false
	}
	ascii, err := browserIDNA.ToASCII(host)
	return ascii, err == nil
}

func isASCII(s string) bool {
	for i := range len(s) {
		if s[i] >= utf8.RuneSelf {
			return false
		}
	}
	return true
}

func checkLabels(name string) error {
	if len(name) > maxName {
		return fmt.Errorf("longer than %d characters", maxName)
	}
	for label := range strings.SplitSeq(name, ".") {
		if label == "" || len(label) > maxLabel {
			return fmt.Errorf("each label needs 1 to %d characters", maxLabel)
		}
		for _, c := range []byte(label) {
			if !isLabelByte(c) {
				return fmt.Errorf("a name cannot hold %q", c)
			}
		}
	}
	return nil
}

func isLabelByte(c byte) bool {
	return ('a' <= c && c <= 'z') || ('0' <= c && c <= '9') || c == '-' || c == '_'
}

// endsInNumber reports whether the last label is a decimal or hexadecimal number. The WHATWG URL standard reads such a
// host as an IPv4 address.
func endsInNumber(name string) bool {
	last := name[strings.LastIndexByte(name, '.')+1:]
	if hex, ok := strings.CutPrefix(last, "0x"); ok {
		return strings.Trim(hex, "0123456789abcdef") == ""
	}
	if last == "" || last[0] > '9' { // most names are settled here
		return false
	}
	return strings.Trim(last, "0123456789") == ""
}

// Addr returns the address that a normal host spells, if it is a literal. It does not allocate for a name.
func Addr(host string) (netip.Addr, bool) {
	if !strings.Contains(host, ":") && !endsInNumber(host) {
		return netip.Addr{}, false
	}
	addr, err := netip.ParseAddr(host)
	return addr, err == nil
}

// IsName reports whether s is a name in normal form.
func IsName(s string) bool {
	return checkLabels(s) == nil && !endsInNumber(s)
}

// IsAbsolute reports whether a host, or host:port, was written with a final dot, which Normalize drops. Such a name is
// not looked up under the search domains.
func IsAbsolute(authority string) bool {
	host, _ := cutPort(authority)
	last, _ := utf8.DecodeLastRuneInString(host)
	return strings.ContainsRune(".\u3002\uff0e\uff61", last) // IDNA maps the other three to a dot
}

// IsAbsoluteInURL is IsAbsolute for the host of a URL, whose scheme may be left out.
func IsAbsoluteInURL(url string) bool {
	_, authority := SplitURL(url)
	return IsAbsolute(authority)
}

// SplitURL returns the scheme of a URL that a person typed, which is https if it has none, and its authority.
func SplitURL(url string) (scheme, authority string) {
	url = strings.TrimSpace(url)
	scheme, rest, ok := strings.Cut(url, "://")
	if !ok || strings.ContainsAny(scheme, "/?#") {
		scheme, rest = "https", url
	}
	if end := strings.IndexAny(rest, "/?#"); end >= 0 {
		rest = rest[:end]
	}
	return scheme, rest
}

// ForLookup returns a normal host as a resolver must get it: with its final dot again, if it was absolute.
func ForLookup(host string, absolute bool) string {
	if absolute {
		return host + "."
	}
	return host
}

// Within reports whether the normal name is domain or lies below it.
func Within(name, domain string) bool {
	rest, ok := strings.CutSuffix(name, domain)
	return ok && (rest == "" || strings.HasSuffix(rest, "."))
}

// Split parses host[:port] and normalises the host. With a defaultPort of zero the port is required.
func Split(authority string, defaultPort uint16) (host string, port uint16, err error) {
	host, digits := cutPort(authority)
	if strings.Contains(host, "@") {
		return "", 0, errors.New("bad host: it holds a user name") // not quoted: it may hold a password
	}
	if strings.Contains(host, ":") && host[0] != '[' {
		return "", 0, fmt.Errorf("bad host %.80q: an IPv6 address needs brackets", authority)
	}
	if host, err = Normalize(host); err != nil {
		return "", 0, err
	}
	if digits != "" {
		port, err = ParsePort(digits)
		return host, port, err
	}
	if defaultPort == 0 {
		return "", 0, fmt.Errorf("%.80q has no port", authority)
	}
	return host, defaultPort, nil
}

func cutPort(authority string) (host, port string) {
	i := strings.LastIndexByte(authority, ':')
	if i < 0 || strings.ContainsAny(authority[i:], "]@") {
		return authority, ""
	}
	return authority[:i], authority[i+1:]
}

// ParsePort parses a port from 1 to 65535.
func ParsePort(s string) (uint16, error) {
	port, err := strconv.ParseUint(s, 10, 16)
	if err != nil || port == 0 {
		return 0, fmt.Errorf("bad port %.20q: want 1 to 65535", s)
	}
	return uint16(port), nil
}

// Join returns host:port, with brackets around an IPv6 address.
func Join(host string, port uint16) string {
	return Bracket(host) + ":" + strconv.Itoa(int(port))
}

// Bracket returns a normal host as it is written in a URL.
func Bracket(host string) string {
	if strings.Contains(host, ":") {
		return "[" + host + "]"
	}
	return host
}

// IsStrictName is IsName for labels of letters, digits and inner hyphens only (RFC 1123 §2.1).
func IsStrictName(name string) bool {
	dotted := "." + name + "."
	hyphenAtLabelEdge := strings.Contains(dotted, ".-") || strings.Contains(dotted, "-.")
	return IsName(name) && !strings.Contains(name, "_") && !hyphenAtLabelEdge
}
