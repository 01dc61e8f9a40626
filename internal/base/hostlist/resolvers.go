package hostlist

import (
	"cmp"
	"errors"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

func isDnsmasqOption(line string) bool {
	option, value, found := strings.Cut(line, "=")
	if !found || !strings.HasPrefix(unquote(value), "/") {
		return false
	}
	option = strings.TrimSpace(option)
	return strings.EqualFold(option, "address") || strings.EqualFold(option, "server") || strings.EqualFold(option, "local")
}

func unquote(value string) string { return strings.Trim(value, " \t\"'") }

// readDnsmasq reads OPTION=/DOMAIN/[DOMAIN/...][TARGET].
func (p *parser) readDnsmasq(line string) error {
	p.isPlainOrHosts = false
	option, value, _ := strings.Cut(withoutComment(line), "=")
	value = unquote(value)
	end := strings.LastIndexByte(value, '/')
	if end <= 0 {
		return errors.New("want /DOMAIN/ after the dnsmasq option")
	}
	domains, target := value[1:end], value[end+1:]

	// A server that can answer, or "#" for the usual ones, takes the domain out of a wider entry.
	r := listed
	isForwarded := !hasPrefixFold(option, "address") && target != "" && !isSinkhole(target)
	if isForwarded {
		r = passed
	}
	var firstErr error
	for domain := range strings.SplitSeq(domains, "/") {
		if domain == "#" {
			domain = "*"
		}
		firstErr = cmp.Or(firstErr, p.addDomain(r, domain, hostname.Domain))
	}
	return firstErr
}

const (
	unboundClause = "server:"
	unboundZone   = "local-zone:"
	unboundData   = "local-data:"
)

func isUnboundOption(line string) bool {
	if hasPrefixFold(line, unboundClause) {
		rest := strings.TrimSpace(line[len(unboundClause):])
		return rest == "" || !isDigit(rest[0]) // "server:8080" is a host and a port
	}
	return hasPrefixFold(line, unboundZone) || hasPrefixFold(line, unboundData)
}

// unboundZoneTypes has the types of local zone that answer in place of the real one, and those that let queries through.
var unboundZoneTypes = map[string]rank{
	"deny": listed, "refuse": listed, "static": listed, "redirect": listed, "inform_deny": listed, "inform_redirect": listed,
	"always_deny": listed, "always_refuse": listed, "always_nxdomain": listed, "always_nodata": listed, "always_null": listed,
	"transparent": passed, "typetransparent": passed, "always_transparent": passed, "inform": passed,
}

// readUnbound reads local-zone: "DOMAIN" TYPE, and local-data: "RECORD".
func (p *parser) readUnbound(line string) error {
	p.isPlainOrHosts = false
	option, value, _ := strings.Cut(line, ":")
	if hasPrefixFold(line, unboundClause) {
		return p.readAfterClause(strings.TrimSpace(value))
	}
	words := p.split(value)
	for i, word := range words {
		words[i] = unquote(word)
	}
	if len(words) < 2 {
		return errors.New("want a name and a type after " + option)
	}

	if hasPrefixFold(line, unboundData) {
		kind, _ := findType(words[1:])
		if kind != "A" && kind != "AAAA" {
			return errors.New("local data that is not an address")
		}
		return p.addDomain(listed, words[0], hostname.Exact)
	}
	r, known := unboundZoneTypes[strings.ToLower(words[1])]
	if !known {
		return errors.New("a type of local zone that neither blocks nor passes a whole domain")
	}
	return p.addDomain(r, words[0], hostname.Domain)
}

// readAfterClause reads what follows "server:" on its line.
func (p *parser) readAfterClause(rest string) error {
	switch {
	case rest == "" || rest[0] == '#':
		return nil
	case hasPrefixFold(rest, unboundZone), hasPrefixFold(rest, unboundData):
		return p.readUnbound(rest)
	}
	return errors.New("an Unbound option other than local-zone and local-data")
}
