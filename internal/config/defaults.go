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
		catchAll := s.catchAllRule()
		if catchAll != nil && catchAll.Action != s.Unmatched {
			s.warnf("unmatched: %s has no effect, because the rule %q matches every request", s.Unmatched, catchAll.Name)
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

// DefaultAction says in one line what happens to a request that no rule matches, and to private destinations.
func (s *Settings) DefaultAction() string {
	p := s.Policy()
	action := fmt.Sprintf("%s what no rule matches", cmp.Or(p.Unmatched, policy.Allow))
	catchAll := s.catchAllRule()
	if catchAll != nil {
		action = fmt.Sprintf("%s what no other rule matches (rule: %s)", catchAll.Action, catchAll.Name)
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

func (s *Settings) deniesByDefault() bool {
	catchAll := s.catchAllRule()
	if catchAll != nil {
		return catchAll.Action == policy.Deny
	}
	return s.Unmatched == policy.Deny
}

// catchAllRule returns the first rule that matches every request, or nil.
func (s *Settings) catchAllRule() *policy.Rule {
	for i := range s.Rules {
		if s.Rules[i].Covers(new(policy.Rule)) {
			return &s.Rules[i]
		}
	}
	return nil
}

// AllowedHosts returns the patterns of the setting allow.
func (s *Settings) AllowedHosts() []string { return s.allow }
