package config

import (
	"cmp"
	"fmt"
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

func matchesEverything(r policy.Rule) bool {
	anyClient := r.Clients == nil && r.Users == nil && r.Roles == nil
	return anyClient && r.Hosts == nil && r.Ports == nil && r.Networks == nil
}
