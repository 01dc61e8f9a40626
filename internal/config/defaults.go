package config

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"

	"github.com/svcbproxy/svcbproxy/policy"
)

const auto = "auto"

// chooseUnmatched settles what happens to a request that no rule matches. Whoever lists what is allowed means that the
// rest is not.
func (s *Settings) chooseUnmatched() {
	hasAllowRule := slices.ContainsFunc(s.Rules, func(r policy.Rule) bool { return r.Action == policy.Allow })
	s.isAllowList = hasAllowRule || s.smokescreenFile != ""
	if s.unmatched != auto {
		s.Unmatched = policy.Action(s.unmatched)
		last := slices.IndexFunc(s.Rules, matchesEverything)
		if last >= 0 && s.Rules[last].Action != s.Unmatched {
			s.warnf("unmatched: %s has no effect, because the rule %q matches every request", s.Unmatched, s.Rules[last].Name)
		}
		return
	}
	if s.emptyRulesAt != "" && !s.isAllowList {
		s.isAllowList = true // its last rule may have been an allow rule
		s.warnf("%s: rules is empty, so every request is denied; write unmatched: allow, or leave the key out, to allow them",
			s.emptyRulesAt)
	}
	if s.isAllowList {
		s.Unmatched = policy.Deny
	}
}

// commentedAllow matches a line of a file on which an allow rule, or an allow list, has been commented out.
var commentedAllow = regexp.MustCompile(`(?im)^[ \t]*#[# \t]*(?:allow(?:-file)?:|[-{ \t]*(?:\w+:.*, *)?action: *["']?allow)`)

// warnOfCommentedAllow warns if revoking the last permission may have turned an allow list into a block list. The comment
// may as well be an example, so it closes nothing.
func (s *Settings) warnOfCommentedAllow() {
	isOpen := s.unmatched == auto && !s.isAllowList && !slices.ContainsFunc(s.Rules, matchesEverything)
	if s.hasCommentedAllow && isOpen {
		s.warnf("%s allows only in a comment, so what no rule matches is allowed; write unmatched: deny, or unmatched: allow",
			s.configFile)
	}
}

// DefaultAction says in one line what happens to a request that no rule matches, and to private destinations.
func (s *Settings) DefaultAction() string {
	p := s.Policy()
	action := fmt.Sprintf("%s what no rule matches", cmp.Or(p.Unmatched, policy.Allow))
	last := slices.IndexFunc(p.Rules, matchesEverything)
	if last >= 0 {
		action = fmt.Sprintf("%s what no other rule matches (rule: %s)", p.Rules[last].Action, p.Rules[last].Name)
	}
	private := "denied"
	switch {
	case p.Guard.AllowPrivate:
		private = "not guarded"
	case len(p.Guard.Allow) > 0:
		private = "denied, except allow-net"
	}
	return fmt.Sprintf("%s; private addresses are %s", action, private)
}

func matchesEverything(r policy.Rule) bool { return r.Covers(new(policy.Rule)) }
