package hostlist

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

var (
	errCosmetic  = errors.New("a cosmetic rule, which only changes a page")
	errCondition = errors.New("a rule for only some requests to the host")
)

// adblockState is what a line of an Adblock list needs to know of the others.
type adblockState struct {
	isFilterList bool
	disabled     map[string]bool // the rules that a $badfilter rule cancels
}

func newAdblockState(text string) adblockState {
	startsLine := func(prefix string) bool {
		return strings.HasPrefix(text, prefix) || strings.Contains(text, "\n"+prefix)
	}
	s := adblockState{isFilterList: isAdblockHeader(text) || slices.ContainsFunc([]string{"||", "@@", "! Title"}, startsLine)}
	if !strings.Contains(text, "badfilter") {
		return s
	}
	s.disabled = map[string]bool{}
	for line := range strings.Lines(text) {
		rule := withoutComment(line)
		if strings.Contains(rule, "badfilter") {
			s.disabled[dropBadfilter.Replace(rule)] = true
		}
	}
	return s
}

var dropBadfilter = strings.NewReplacer("$badfilter,", "$", "$badfilter", "", ",badfilter", "")

func isAdblockHeader(line string) bool {
	return hasPrefixFold(line, "[adblock") || hasPrefixFold(line, "[adguard") || hasPrefixFold(line, "[ublock")
}

func isAdblockRule(line string) bool {
	if line[0] == '|' || strings.HasPrefix(line, "@@") || strings.HasPrefix(line, "://") {
		return true
	}
	return (line[0] == '.' || line[0] == '*') && strings.Contains(withoutComment(line), "^")
}

// withoutComment returns a line up to a "#" or "!" that follows a space.
func withoutComment(line string) string {
	for i := 1; i < len(line); i++ {
		afterSpace := line[i-1] == ' ' || line[i-1] == '\t'
		if afterSpace && (line[i] == '#' || line[i] == '!') {
			return strings.TrimSpace(line[:i])
		}
	}
	return strings.TrimSpace(line)
}

var (
	// cosmeticMark matches from the first "#" of a rule that hides elements or injects styles or scripts.
	cosmeticMark = regexp.MustCompile(`^#@?(?:\$\??|[?%])?#`)
	// hashComment matches a comment that starts with several "#".
	hashComment = regexp.MustCompile(`^(?:##+(?:\s|$)|####)`)
)

// isCosmetic tells "example.com##.banner" from a name and a comment.
func (p *parser) isCosmetic(line string) bool {
	i := strings.IndexByte(line, '#')
	if i < 0 || strings.ContainsAny(line[:i], " \t") || line[0] == '!' || line[0] == ';' {
		return false
	}
	namesSite := i > 0
	if !namesSite && !p.adblock.isFilterList {
		return false
	}
	isSurelyRule := namesSite && p.adblock.isFilterList
	return cosmeticMark.MatchString(line[i:]) && (isSurelyRule || !hashComment.MatchString(line[i:]))
}

// isURLFragment reports whether a bare word in a filter list is text to look for in URLs, such as ".ad." or "-banner".
// Read as a pattern, the first would be a whole country.
func isURLFragment(word string) bool {
	name, _ := hostname.CutScope(word)
	hasLooseEnd := strings.Trim(name, ".-_") != name
	return hasLooseEnd || !strings.ContainsAny(name, ".:")
}

// readAdblock reads [@@]PATTERN[$MODIFIER,...].
func (p *parser) readAdblock(line string) error {
	p.isPlainOrHosts = false
	rule := withoutComment(line)
	if p.adblock.disabled[rule] {
		return nil
	}
	rule, isException := strings.CutPrefix(rule, "@@")
	text, modifierList, _ := strings.Cut(rule, "$")
	pattern, err := parseAdblockPattern(text)
	if err != nil {
		return err
	}
	m, err := parseModifiers(modifierList)
	if err != nil || m.badfilter {
		return err
	}

	r := listed
	switch {
	case isException && m.important:
		r = importantException
	case isException:
		r = excepted
	case m.important:
		r = important
	}
	if m.spared != nil {
		return p.addPartial(r, pattern, m.spared)
	}
	p.add(r, pattern)
	return nil
}

// adblockAnchors are the starts of a pattern that tie it to a whole label, each with the names that it then covers.
var adblockAnchors = []struct {
	text  string
	scope hostname.Scope
}{
	{"||*.", hostname.Below}, {"||", hostname.Domain},
	{"|", hostname.Exact}, {"://", hostname.Exact},
	{"*.", hostname.Below}, {".", hostname.Below},
}

func parseAdblockPattern(text string) (hostname.Pattern, error) {
	for _, anchor := range adblockAnchors {
		rest, found := strings.CutPrefix(text, anchor.text)
		if !found {
			continue
		}
		name := strings.TrimSuffix(strings.TrimSuffix(rest, "|"), "^")
		// With no mark at its end, "||ads." or "||ads" is the start of many names, and not a top-level domain.
		isNameStart := name == rest && (strings.HasSuffix(name, ".") || !strings.Contains(name, "."))
		if strings.ContainsAny(name, "/^") {
			return hostname.Pattern{}, errPath
		}
		if isNameStart || strings.Contains(name, "*") || strings.HasPrefix(name, ".") {
			return hostname.Pattern{}, errRegexp
		}
		pattern, err := parsePattern(name)
		pattern.Scope = anchor.scope
		return pattern, err
	}
	return hostname.Pattern{}, errPath
}

// modifiers are those that leave a rule about whole hosts.
type modifiers struct {
	important, badfilter bool
	spared               []string // of $denyallow
}

func parseModifiers(list string) (m modifiers, err error) {
	if list == "" {
		return m, nil
	}
	var coversAll, namesType bool
	for modifier := range strings.SplitSeq(list, ",") {
		name, value, _ := strings.Cut(modifier, "=")
		switch strings.ToLower(name) {
		case "important":
			m.important = true
		case "badfilter":
			m.badfilter = true
		case "all":
			coversAll = true
		case "document", "doc", "popup":
			namesType = true
		case "dnsrewrite":
			if !isRefusal(value) {
				return m, errRedirect
			}
		case "denyallow":
			if m.spared, err = parseDenyallow(value); err != nil {
				return m, err
			}
		default:
			return m, errCondition
		}
	}
	if namesType && !coversAll {
		return m, errCondition
	}
	return m, nil
}

// isRefusal reports whether the answer of a $dnsrewrite, in its short form or as RCODE;TYPE;VALUE, leads nowhere.
func isRefusal(answer string) bool {
	rcode, _, _ := strings.Cut(strings.ToUpper(answer), ";")
	value := answer[strings.LastIndexByte(answer, ';')+1:]
	return rcode == "NXDOMAIN" || rcode == "REFUSED" || rcode == "SERVFAIL" || isSinkhole(value)
}

func parseDenyallow(list string) (domains []string, err error) {
	for text := range strings.SplitSeq(list, "|") {
		pattern, err := parsePattern("." + text)
		if err != nil {
			return nil, err
		}
		domains = append(domains, pattern.Host)
	}
	return domains, nil
}

func (p *parser) addPartial(r rank, pattern hostname.Pattern, spared []string) error {
	if r != listed || !hostname.IsName(pattern.Host) {
		return errCondition
	}
	entry := partialEntry{pattern, spared}
	p.used.spared += len(spared)
	if p.list.partial == nil {
		p.list.partial = map[string][]partialEntry{}
	}
	p.list.partial[pattern.Host] = append(p.list.partial[pattern.Host], entry)
	p.count.names++
	p.countEntry(r)
	return nil
}
