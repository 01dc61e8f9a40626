package config

import (
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/svcbproxy/svcbproxy/policy"
)

// A smokescreenACL is an access list in the format of Stripe's Smokescreen proxy.
type smokescreenACL struct {
	settings *Settings // for warnings

	services       []*service
	defaultService *service // for roles that have no service; it may be nil
	globalAllow    policy.Hosts
	globalDeny     policy.Hosts
	domains        map[*yaml.Node]*domainList // so that aliases share a list
}

// A service says what one role may reach.
type service struct {
	name   string // the role
	action string // for hosts on no list; a key of smokescreenActions
	*domainList
}

// A domainList is a service's allowed_domains.
type domainList struct {
	allowed policy.Hosts
	// everything has the patterns of allowed_domains that match every host. Smokescreen refuses those, so they must not
	// come before the global deny list as the others do.
	everything policy.Hosts
}

var smokescreenActions = map[string]policy.Action{"open": policy.Allow, "report": policy.Report, "enforce": policy.Deny}

// addSmokescreenRules appends the rules of the ACL, if there is one.
func (s *Settings) addSmokescreenRules() error {
	if s.smokescreenFile == "" {
		return nil
	}
	s.noteFile(s.smokescreenFile)
	root, err := readYAML(s.smokescreenFile)
	if err != nil {
		return err
	}
	rules, err := s.smokescreenRules(root)
	if err != nil {
		return err
	}
	catchAll := s.catchAllRule()
	if catchAll != nil {
		s.warnf("%s can never match a request: the rule %q comes first, and matches them all", root.file, catchAll.Name)
	}
	s.Rules = append(s.Rules, rules...)
	s.denyPrivateAsSmokescreenDoes()
	return nil
}

// denyPrivateAsSmokescreenDoes guards private addresses on loopback too, where Smokescreen often runs as a sidecar.
func (s *Settings) denyPrivateAsSmokescreenDoes() {
	if s.Private != auto {
		return
	}
	if s.Policy().Guard.AllowPrivate {
		s.warnf("with smokescreen-acl, private and loopback destinations are denied, as in Smokescreen; " +
			"write private: deny to confirm that, or private: allow or allow-net to reach them")
	}
	s.deniesPrivateForACL, s.Private = true, string(policy.Deny)
}

// smokescreenRules reads a Smokescreen ACL, and returns rules that decide as it does.
func (s *Settings) smokescreenRules(root node) ([]policy.Rule, error) {
	acl := smokescreenACL{settings: s, domains: map[*yaml.Node]*domainList{}}
	if err := acl.read(root); err != nil {
		return nil, err
	}
	var rules []policy.Rule
	for _, service := range acl.services {
		rules = append(rules, acl.rulesFor(service, "service "+service.name, []string{service.name})...)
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
		{Name: label + " allowed_domains", Action: policy.Allow, Roles: roles, Hosts: &s.everything},
		{Name: "global_allow_list", Action: policy.Allow, Roles: roles, Hosts: &acl.globalAllow},
		{Name: label + " " + s.action, Action: smokescreenActions[s.action], Roles: roles},
	}
}

func (acl *smokescreenACL) read(root node) error {
	var version string
	globalDeny := hostList(&acl.globalDeny, "global_deny_list", "")
	err := root.decode(schema{
		flags: Flags{
			Choice(&version, "version", "", "v1"),
			hostList(&acl.globalAllow, "global_allow_list", ""),
			globalDeny,
		},
		sections: map[string]func(node) error{"services": acl.readServices, "default": acl.readDefault},
	})
	if err != nil {
		return err
	}
	if version == "" {
		return root.errorf("a Smokescreen ACL starts with version: v1")
	}
	for key, value := range root.entries() {
		if strings.EqualFold(key.Value, globalDeny.Name) {
			acl.settings.unfold(value, globalDeny, true)
		}
	}
	return nil
}

func (acl *smokescreenACL) readServices(list node) error {
	for _, item := range list.items() {
		s, err := acl.readService(item)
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
	acl.defaultService, err = acl.readService(n)
	return err
}

func (acl *smokescreenACL) readService(n node) (*service, error) {
	s := &service{domainList: new(domainList)}
	readDomains := func(list node) error {
		earlier := acl.domains[list.Node]
		if earlier != nil {
			s.domainList = earlier
			return nil
		}
		acl.domains[list.Node] = s.domainList
		return list.setFlag(listFunc("allowed_domains", "PATTERN", "", s.allow))
	}
	err := n.decode(schema{
		flags: Flags{
			Text(&s.name, "name", "", ""),
			Text(new(string), "project", "", ""), // accepted and not used
			Choice(&s.action, "action", "", "open", "report", "enforce"),
		},
		sections: map[string]func(node) error{"allowed_domains": readDomains},
	})
	if err != nil {
		return nil, err
	}
	if s.action == "" {
		return nil, n.errorf("the service needs an action: open, report or enforce")
	}
	if !s.everything.Empty() {
		acl.settings.warnf(`%s: Smokescreen refuses "*" in allowed_domains, and here it comes after global_deny_list; `+
			"write action: open, or to pass that list too, an allow rule with the role in roles", n.position())
	}
	return s, nil
}

// allow takes one pattern of allowed_domains.
func (d *domainList) allow(pattern string) error {
	host, _, _ := strings.Cut(strings.TrimSpace(pattern), ":")
	if host == "*" {
		return d.everything.Add(pattern)
	}
	return d.allowed.Add(pattern)
}
