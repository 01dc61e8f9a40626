package config

import (
	"slices"

	"github.com/svcbproxy/svcbproxy/policy"
)

// A smokescreenACL is an access list in the format of Stripe's Smokescreen proxy.
type smokescreenACL struct {
	services       []*service
	defaultService *service // for roles that have no service; it may be nil
	globalAllow    policy.Hosts
	globalDeny     policy.Hosts
}

// A service says what one role may reach.
type service struct {
	name    string // the role
	action  string // for hosts on no list; a key of smokescreenActions
	allowed policy.Hosts
}

var smokescreenActions = map[string]policy.Action{"open": policy.Allow, "report": policy.Report, "enforce": policy.Deny}

// smokescreenRules reads a Smokescreen ACL, and returns rules that decide as it does.
func smokescreenRules(root node) ([]policy.Rule, error) {
	var acl smokescreenACL
	if err := acl.read(root); err != nil {
		return nil, err
	}
	var rules []policy.Rule
	for _, s := range acl.services {
		rules = append(rules, acl.rulesFor(s, "service "+s.name, []string{s.name})...)
	}
	if acl.defaultService == nil {
		return append(rules, policy.Rule{Name: "no service for the role, and no default", Action: policy.Deny}), nil
	}
	return append(rules, acl.rulesFor(acl.defaultService, "default", nil)...), nil
}

// rulesFor returns one service's rules, in Smokescreen's order of precedence.
func (acl *smokescreenACL) rulesFor(s *service, label string, roles []string) []policy.Rule {
	return []policy.Rule{
		{Name: label + " allowed_domains", Action: policy.Allow, Roles: roles, Hosts: &s.allowed},
		{Name: "global_deny_list", Action: policy.Deny, Roles: roles, Hosts: &acl.globalDeny},
		{Name: "global_allow_list", Action: policy.Allow, Roles: roles, Hosts: &acl.globalAllow},
		{Name: label + " " + s.action, Action: smokescreenActions[s.action], Roles: roles},
	}
}

func (acl *smokescreenACL) read(root node) error {
	var version string
	err := root.decode(schema{
		flags: Flags{
			Choice(&version, "version", "", "v1"),
			hostList(&acl.globalAllow, "global_allow_list", ""),
			hostList(&acl.globalDeny, "global_deny_list", ""),
		},
		sections: map[string]func(node) error{"services": acl.readServices, "default": acl.readDefault},
	})
	if err != nil {
		return err
	}
	if version == "" {
		return root.errorf("a Smokescreen ACL starts with version: v1")
	}
	return nil
}

func (acl *smokescreenACL) readServices(list node) error {
	for _, item := range list.items() {
		s, err := readService(item)
		if err != nil {
			return err
		}
		if s.name == "" || s.name == "*" { // in a rule, "*" would match every role
			return item.errorf("the service needs a name")
		}
		if slices.ContainsFunc(acl.services, func(other *service) bool { return other.name == s.name }) {
			return item.errorf("the service %q is listed twice", s.name)
		}
		acl.services = append(acl.services, s)
	}
	return nil
}

func (acl *smokescreenACL) readDefault(n node) error {
	if n.isNull() {
		return nil
	}
	var err error
	acl.defaultService, err = readService(n)
	return err
}

func readService(n node) (*service, error) {
	s := new(service)
	err := n.decode(schema{flags: Flags{
		Text(&s.name, "name", "", ""),
		Text(new(string), "project", "", ""), // accepted and not used
		Choice(&s.action, "action", "", "open", "report", "enforce"),
		hostList(&s.allowed, "allowed_domains", ""),
	}})
	if err != nil {
		return nil, err
	}
	if s.action == "" {
		return nil, n.errorf("the service needs an action: open, report or enforce")
	}
	return s, nil
}
