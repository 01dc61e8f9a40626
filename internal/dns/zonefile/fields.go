package zonefile

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

// A recordLine is what follows the owner in a record: [TTL] [CLASS] TYPE DATA, with TTL and class in either order.
type recordLine struct {
	ttl        uint32
	hasTTL     bool
	otherClass bool   // not IN
	typeName   string // in upper case; empty if the line ends before it
	data       []string
}

func splitRecord(fields []string) recordLine {
	var r recordLine
	for i, field := range fields {
		ttl, isTTL := parseTTL(field)
		if isTTL {
			r.ttl, r.hasTTL = ttl, true
			continue
		}
		word := strings.ToUpper(field)
		class, isClass := parseClass(word)
		if !isClass {
			r.typeName, r.data = word, fields[i+1:]
			break
		}
		r.otherClass = class != dns.ClassINET
	}
	return r
}

// omitsOwner reports whether an entry is for the owner before it (RFC 1035 §5.1). Pasted records are often indented as a
// whole, so an indented line that starts with a name has that owner.
func (e entry) omitsOwner() bool {
	if !e.indented {
		return false
	}
	first := strings.ToUpper(e.fields[0])
	_, isTTL := parseTTL(first)
	if isTTL || first == "IN" || isKnownType(first) {
		return true
	}
	_, isClass := parseClass(first)
	spelledAsType := typeSyntax.MatchString(e.fields[0])
	return spelledAsType && (isClass || !isKnownType(splitRecord(e.fields[1:]).typeName))
}

// classAliases has the names of classes that miekg/dns lacks.
var classAliases = map[string]uint16{"CHAOS": dns.ClassCHAOS, "HESIOD": dns.ClassHESIOD}

func parseClass(word string) (uint16, bool) {
	if class, ok := classAliases[word]; ok {
		return class, true
	}
	return parseMnemonic(word, "CLASS", dns.StringToClass)
}

func parseType(word string) (uint16, bool) { return parseMnemonic(word, "TYPE", dns.StringToType) }

// parseMnemonic reads a registered name, or the prefix and a number (RFC 3597 §5).
func parseMnemonic(word, prefix string, registered map[string]uint16) (uint16, bool) {
	if digits, ok := strings.CutPrefix(word, prefix); ok {
		n, err := strconv.ParseUint(digits, 10, 16)
		return uint16(n), err == nil
	}
	code, ok := registered[word]
	return code, ok
}

var (
	keptTypes  = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeCNAME, dns.TypeHTTPS, dns.TypeSVCB}
	typeSyntax = regexp.MustCompile(`^[A-Z][A-Z0-9_-]*$`)
	// providerAliases are the words with which providers mark a name whose addresses they copy from another.
	providerAliases = []string{"ALIAS", "ANAME", "AWS", "R53_ALIAS", "AZURE_ALIAS", "APEXALIAS"}
	// providerSites are what GoDaddy's exports have in place of the address of a site that it hosts.
	providerSites = []string{"parked", "websitebuilder site"}
)

func isKnownType(word string) bool {
	_, isRegistered := parseType(word)
	return isRegistered || isDraftType(word)
}

func isKeptType(word string) bool {
	code, _ := parseType(word)
	return slices.Contains(keptTypes, code) || isDraftType(word)
}

// isMistyped reports whether a type that is not known is more likely a slip than a type that is new or a provider's own.
func (r recordLine) isMistyped() bool {
	isScript := r.typeName == "LUA" // PowerDNS's, whose data starts with the type that it answers with
	if isScript || slices.Contains(providerAliases, r.typeName) {
		return false
	}
	standsForClass := len(r.data) > 1 && isKeptType(strings.ToUpper(r.data[0]))
	nearlyKept := slices.ContainsFunc([]string{"AAAA", "CNAME", "HTTPS", "SVCB"}, func(kept string) bool {
		return oneSlipApart(r.typeName, kept)
	})
	return !typeSyntax.MatchString(r.typeName) || standsForClass || nearlyKept
}

// oneSlipApart reports whether two words differ by one letter that is missing, added or replaced, or by two that are swapped.
func oneSlipApart(a, b string) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	swapped := len(a) == 2 && len(b) == 2 && a[0] == b[1] && a[1] == b[0]
	return swapped || (len(a) <= 1 && len(b) <= 1)
}

var ttlUnits = map[rune]uint64{'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800}

// parseTTL reads seconds, or BIND's form such as 1h30m.
func parseTTL(field string) (uint32, bool) {
	var total, number uint64
	afterDigit := false
	for _, c := range strings.ToLower(field) {
		isDigit := '0' <= c && c <= '9'
		unit, isUnit := ttlUnits[c]
		switch {
		case isDigit:
			number = number*10 + uint64(c-'0')
		case isUnit && afterDigit:
			total += number * unit
			number = 0
		default:
			return 0, false
		}
		afterDigit = isDigit
		if total+number > math.MaxInt32 { // RFC 2181 §8
			return 0, false
		}
	}
	return uint32(total + number), true
}
