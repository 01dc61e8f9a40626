package config

import (
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/policy"
)

// maxEarlierRules is how many rules each is compared with, so that a generated file still loads quickly.
const maxEarlierRules = 500

// warnOfHiddenRules warns of each rule that an earlier one leaves nothing to decide.
func (s *Settings) warnOfHiddenRules() {
	for i := range s.Rules {
		rule := &s.Rules[i]
		earlier := s.Rules[:min(i, maxEarlierRules)]
		first := slices.IndexFunc(earlier, func(r policy.Rule) bool { return hides(&r, rule) })
		if first >= 0 {
			s.warnf("the rule %q can never match what is asked for: the rule %q comes first, and matches all of that",
				rule.Name, earlier[first].Name)
		}
	}
}

func hides(earlier, later *policy.Rule) bool {
	// A rule on networks judges addresses even after a rule on names has let the request through.
	stillJudges := later.Networks != nil && earlier.Networks == nil && earlier.Action != policy.Deny
	isEmpty := later.Hosts != nil && later.Hosts.Empty() // it has a warning of its own
	return !stillJudges && !isEmpty && earlier.Covers(later)
}

// warnOfIdlePatterns warns of the patterns in a rule's hosts that match less than they seem to.
func (s *Settings) warnOfIdlePatterns(n node, rule *policy.Rule) {
	for _, text := range unseenHosts(n) {
		pattern, _ := hostname.ParsePattern(text)
		hasPort := func(ports policy.PortRange) bool { return ports.First <= pattern.Port && pattern.Port <= ports.Last }
		_, isAddress := hostname.Addr(pattern.Host)
		switch {
		case pattern.Port != 0 && rule.Ports != nil && !slices.ContainsFunc(rule.Ports, hasPort):
			s.warnf("%s: %s can never match, because its port is not among the rule's ports", n.position(), text)
		case isAddress && rule.Action == policy.Deny && rule.Networks == nil:
			s.warnf("%s: an address in hosts does not stop names that lead to it; networks does", n.position())
		}
	}
}

// unseenHosts returns the patterns in a rule's hosts, unless an earlier rule has the same list through an alias.
func unseenHosts(rule node) (patterns []string) {
	for key, list := range rule.entries() {
		if !strings.EqualFold(key.Value, "hosts") || !list.isFirstVisit() {
			continue
		}
		for _, item := range list.items() {
			patterns = append(patterns, splitItems(item.Value)...)
		}
	}
	return patterns
}
