package hostlist

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// Why a line cannot be applied.
var (
	errPath       = errors.New("a URL or a path, which is less than a whole host")
	errRegexp     = errors.New("a regular expression, or a wildcard inside a name")
	errEverything = errors.New("an entry for every name")
	errRedirect   = errors.New("a redirection to another host")
)

// A parser reads the lines of one file.
type parser struct {
	*File
	words    []string // reused for each line
	squidACL string   // the name in the first "acl" line
	used     usage
	adblock  adblockState
	zone     zoneState
}

func parse(path, text string) (*File, error) {
	if err := checkEntryCount(text); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	p := parser{File: &File{path: path, isPlainOrHosts: true}, adblock: newAdblockState(text)}
	p.list.entries = new([tierCount]tier)
	number := 0
	for line := range strings.Lines(text) {
		number++
		if err := p.readLine(line); err != nil {
			p.skip(number, strings.TrimSpace(line), err)
		}
		if err := p.used.check(); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	for r := range p.list.entries {
		p.list.entries[r].networks.index()
	}
	return p.File, nil
}

// readLine passes a line to the reader of its format. It returns why the line, or a part of it, was not applied.
func (p *parser) readLine(raw string) error {
	line := strings.TrimSpace(raw)
	switch {
	case line == "":
		return nil
	case p.isCosmetic(line):
		return errCosmetic
	case p.isComment(line):
		return nil
	case isAdblockRule(line):
		return p.readAdblock(line)
	case isDnsmasqOption(line):
		return p.readDnsmasq(line)
	case isUnboundOption(line):
		return p.readUnbound(line)
	}

	words := p.split(line)
	indented := raw[0] == ' ' || raw[0] == '\t'
	switch {
	case len(words) == 0:
		return nil
	case p.zone.inParentheses && p.zone.continues(words):
		return nil
	case isHostsLine(words):
		return p.readHosts(words)
	case isSquidACL(words):
		return p.readSquidACL(words)
	case isZoneLine(words, indented):
		return p.readRPZ(words, indented)
	}
	return p.readPlain(words)
}

func (p *parser) isComment(line string) bool {
	switch line[0] {
	case '#', ';':
		return true
	case '/':
		return strings.HasPrefix(line, "// ") || line == "//"
	case '[':
		return isAdblockHeader(line)
	case '!':
		// Outside Adblock's format, "!name" is more likely meant to take the name out, and must not pass unnoticed.
		negated, err := hostname.ParsePattern(line[1:])
		return p.adblock.isFilterList || err != nil || !strings.Contains(negated.Host, ".")
	}
	return false
}

// split returns the words before a comment. They are valid until the next call.
func (p *parser) split(line string) []string {
	line, _, _ = strings.Cut(line, "#")
	p.words = p.words[:0]
	for word := range strings.FieldsSeq(line) {
		if word == "!" || word == "//" {
			break
		}
		word, _, endsLine := strings.Cut(word, ";")
		if word != "" {
			p.words = append(p.words, word)
		}
		if endsLine {
			break
		}
	}
	return p.words
}

// addPattern adds a pattern in our own form.
func (p *parser) addPattern(r rank, text string) error {
	pattern, err := parsePattern(text)
	if err == nil {
		p.add(r, pattern)
	}
	return err
}

// addDomain adds a name from a name server's configuration, where "*." narrows the usual scope and there are no ports.
func (p *parser) addDomain(r rank, text string, usual hostname.Scope) error {
	if text == "" || text == "." || text == "*" || text == "*." {
		return errEverything
	}
	pattern, err := parsePattern(text)
	if err != nil {
		return err
	}
	if pattern.Port != 0 || pattern.Host == "" {
		return errors.New("not a domain name")
	}
	if pattern.Scope == hostname.Exact {
		pattern.Scope = usual
	}
	p.add(r, pattern)
	return nil
}

// parsePattern is hostname.ParsePattern, with better reasons for what lists often hold.
func parsePattern(text string) (hostname.Pattern, error) {
	pattern, err := hostname.ParsePattern(text)
	if err == nil {
		return pattern, nil
	}
	name, _ := hostname.CutScope(text)
	betweenSlashes := len(text) > 2 && text[0] == '/' && text[len(text)-1] == '/'
	switch {
	case strings.Contains(text, "/") && !betweenSlashes:
		return pattern, errPath
	case betweenSlashes, strings.ContainsAny(name, `*\(^`):
		return pattern, errRegexp
	case strings.Count(text, ":") == 1: // the error would show what follows, which may be a password
		return pattern, errors.New("not a host and a port")
	}
	return pattern, err
}

func (p *parser) add(r rank, pattern hostname.Pattern) {
	t := &p.list.entries[r]
	addr, isAddr := hostname.Addr(pattern.Host)
	switch {
	case !isAddr || pattern.Scope == hostname.Below:
		t.names.Insert(pattern)
		p.count.names++
		p.used.names++
		p.used.nameBytes += len(pattern.Host)
		if pattern.Scope == hostname.Exact && !strings.Contains(pattern.Host, ".") {
			p.count.words++
		}
	case pattern.Port == 0:
		p.addNetwork(r, netip.PrefixFrom(addr, addr.BitLen()))
		return
	default:
		if t.endpoints == nil {
			t.endpoints = map[netip.AddrPort]bool{}
		}
		t.endpoints[netip.AddrPortFrom(addr, pattern.Port)] = true
		p.list.hasAddress = true
		p.used.networks++
	}
	p.countEntry(r)
}

func (p *parser) addNetwork(r rank, network netip.Prefix) {
	set := &p.list.entries[r].networks
	set.prefixes = append(set.prefixes, network)
	p.list.hasAddress = true
	p.used.networks++
	p.countEntry(r)
}

func (p *parser) countEntry(r rank) {
	if r.isException() {
		p.count.exceptions++
		return
	}
	p.count.entries++
	p.list.hasEntry = true
}

func hasPrefixFold(text, prefix string) bool {
	return len(text) >= len(prefix) && strings.EqualFold(text[:len(prefix)], prefix)
}
