package config

import (
	"slices"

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
