package hostlist

import (
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// zoneState is what a line of a response policy zone (RPZ) takes from those before it. Names are in lower case, and have
// no final dot. The zone parser of miekg/dns is not used, because it ends at the first bad line.
type zoneState struct {
	origin        string
	apex          string // the zone's own name, which is no part of a trigger
	owner         string // of the last record
	inParentheses bool
}

// recordTypes are those that policy zones hold. The first three carry the policy.
var recordTypes = []string{
	"CNAME", "A", "AAAA", "SOA", "NS", "TXT", "MX", "DNAME", "HTTPS", "RRSIG", "NSEC", "NSEC3", "NSEC3PARAM", "DNSKEY", "ZONEMD", "TSIG",
}

// findType reads [TTL] [CLASS] TYPE DATA..., and returns the type in upper case, or nothing.
func findType(words []string) (kind string, data []string) {
	const maxBeforeType = 2
	for i, word := range words[:min(len(words), maxBeforeType+1)] {
		known := slices.IndexFunc(recordTypes, func(kind string) bool { return strings.EqualFold(kind, word) })
		if known >= 0 && i+1 < len(words) {
			return recordTypes[known], words[i+1:]
		}
		if !isTTL(word) && !strings.EqualFold(word, "IN") && !strings.EqualFold(word, "ANY") {
			break
		}
	}
	return "", nil
}

func isTTL(word string) bool {
	return word != "" && isDigit(word[0]) && strings.Trim(word, "0123456789smhdwSMHDW") == ""
}

func isZoneLine(words []string, indented bool) bool {
	if len(words) < 2 {
		return false
	}
	withOwner, _ := findType(words[1:])
	withoutOwner, _ := findType(words)
	return words[0][0] == '$' || withOwner != "" || (indented && withoutOwner != "")
}

// continues reports whether the words are the rest of a record in parentheses. A missing ")" must not swallow the list,
// so a line that is a policy record ends them too.
func (z *zoneState) continues(words []string) bool {
	kind, _ := findType(words[1:])
	isRecord := kind == "CNAME" || kind == "A" || kind == "AAAA"
	z.inParentheses = !isRecord && !anyHas(words, ")")
	return !isRecord
}

func anyHas(words []string, text string) bool {
	return slices.ContainsFunc(words, func(word string) bool { return strings.Contains(word, text) })
}

func (z *zoneState) absolute(name string) string {
	name, isAbsolute := strings.CutSuffix(strings.ToLower(name), ".")
	switch {
	case name == "@":
		return z.origin
	case isAbsolute || z.origin == "":
		return name
	}
	return name + "." + z.origin
}

func (z *zoneState) readDirective(name, value string) error {
	switch strings.ToUpper(name) {
	case "$TTL":
		return nil
	case "$ORIGIN":
		origin := z.absolute(value)
		if len(origin) > maxNameLength {
			return errors.New("an origin that is too long for a name")
		}
		namesTheZone := z.apex == "" && strings.HasSuffix(value, ".")
		if namesTheZone {
			z.apex = origin
		}
		z.origin = origin
		return nil
	}
	return errors.New("a directive other than $ORIGIN and $TTL")
}

const maxNameLength = 253 // RFC 1035 §2.3.4

func (p *parser) readRPZ(words []string, indented bool) error {
	p.isPlainOrHosts = false
	z := &p.zone
	if words[0][0] == '$' {
		return z.readDirective(words[0], words[1])
	}
	kind, data := findType(words)
	hasOwner := !indented || kind == ""
	if hasOwner {
		z.owner = z.absolute(words[0])
		kind, data = findType(words[1:])
	}
	z.inParentheses = kind != "TXT" && anyHas(data, "(") && !anyHas(data, ")")

	switch {
	case kind == "SOA":
		z.apex = z.owner
		return nil
	case z.owner == z.apex:
		return nil // the zone's own records
	}
	trigger := z.owner
	if z.apex != "" {
		trigger = strings.TrimSuffix(trigger, "."+z.apex)
	}
	r, err := policyOf(trigger, kind, strings.ToLower(data[0]))
	if err != nil {
		return err
	}
	return p.addTrigger(r, trigger)
}

// policyOf returns the rank that a record gives its trigger.
func policyOf(trigger, kind, data string) (rank, error) {
	isAddress := kind == "A" || kind == "AAAA"
	switch {
	case isAddress && strings.Contains(trigger, "."): // a single label is a host in the zone, such as its name server
		return listed, nil
	case kind != "CNAME":
		return 0, errors.New("a record that sets no policy")
	case data == "." || data == "*." || data == "rpz-drop.":
		return listed, nil
	case data == "rpz-passthru." || data == "rpz-tcp-only." || data == trigger+".":
		return passed, nil
	}
	return 0, errRedirect
}

func (p *parser) addTrigger(r rank, trigger string) error {
	lastDot := strings.LastIndexByte(trigger, '.')
	lastLabel := trigger[lastDot+1:]
	if lastDot < 0 || !strings.HasPrefix(lastLabel, "rpz-") {
		return p.addDomain(r, trigger, hostname.Exact)
	}
	if lastLabel != "rpz-ip" {
		return errors.New("a trigger on the client or on name servers")
	}
	network, err := parseReversedNetwork(trigger[:lastDot])
	if err != nil {
		return err
	}
	p.addNetwork(r, network)
	p.namesNetworks = true
	return nil
}

// parseReversedNetwork reads 24.0.2.0.192 as 192.0.2.0/24, and 32.zz.db8.2001 as 2001:db8::/32.
func parseReversedNetwork(name string) (netip.Prefix, error) {
	labels := strings.Split(name, ".")
	bits, parts := labels[0], labels[1:]
	slices.Reverse(parts)
	addr := strings.Join(parts, ".")
	if !isAddr(addr) {
		addr = strings.NewReplacer(":zz:", "::", "zz:", "::", ":zz", "::", "zz", "::").Replace(strings.Join(parts, ":"))
	}
	return hostname.ParseNetwork(addr + "/" + bits)
}
