package config

import (
	"slices"

	"github.com/svcbproxy/svcbproxy/policy"
)

// A service is an entry of a Smokescreen ACL: a role, or the default.
type service struct {
	name    string
	action  string
	allowed policy.Hosts
}

var smokescreenActions = map[string]policy.Action{"open": policy.Allow, "report": policy.Report, "enforce": policy.Deny}

// smokescreenRules turns a Smokescreen ACL into rules with the same precedence: the role's list, global deny, global
// allow, and then the role's action.
func smokescreenRules(root node) ([]policy.Rule, error) {
	var version string
	var services []*service
	var fallback *service
	globalAllow, globalDeny := new(policy.Hosts), new(policy.Hosts)
	err := root.apply(Flags{
		Choice(&version, "version", "", "v1"), hostsKey("global_allow_list", globalAllow), hostsKey("global_deny_list", globalDeny),
	}, nil, sections{
		"services": func(list node) (err error) { services, err = readServices(list); return err },
		"default": func(n node) (err error) {
			if !n.isNull() {
				fallback, err = readService(n)
			}
			return err
		},
	})
	if err != nil {
		return nil, err
	}
	if version == "" {
		return nil, root.errorf("a Smokescreen ACL starts with version: v1")
	}

	var rules []policy.Rule
	add := func(s *service, label string, roles []string) {
		rules = append(rules,
			policy.Rule{Name: label + " allowed_domains", Action: policy.Allow, Roles: roles, Hosts: &s.allowed},
			policy.Rule{Name: "global_deny_list", Action: policy.Deny, Roles: roles, Hosts: globalDeny},
			policy.Rule{Name: "global_allow_list", Action: policy.Allow, Roles: roles, Hosts: globalAllow},
			policy.Rule{Name: label + " " + s.action, Action: smokescreenActions[s.action], Roles: roles})
	}
	for _, s := range services {
		add(s, "service "+s.name, []string{s.name})
	}
	if fallback == nil {
		return append(rules, policy.Rule{Name: "no service for the role, and no default", Action: policy.Deny}), nil
	}
	add(fallback, "default", nil)
	return rules, nil
}

func hostsKey(name string, hosts *policy.Hosts) *Flag {
	return Strings(new([]string), name, "PATTERN", "", func(pattern string) error { return hosts.Add(pattern) })
}

func readServices(list node) (services []*service, err error) {
	for _, item := range list.items() {
		s, err := readService(item)
		switch {
		case err != nil:
			return nil, err
		case s.name == "" || s.name == "*":
			return nil, item.errorf("the service needs a name")
		case slices.ContainsFunc(services, func(other *service) bool { return other.name == s.name }):
			return nil, item.errorf("the service %q is listed twice", s.name)
		}
		services = append(services, s)
	}
	return services, nil
}

func readService(n node) (*service, error) {
	s := new(service)
	err := n.apply(Flags{
		Text(&s.name, "name", "", ""), Text(new(string), "project", "", ""),
		Choice(&s.action, "action", "", "open", "report", "enforce"), hostsKey("allowed_domains", &s.allowed),
	}, nil, nil)
	if err == nil && s.action == "" {
		err = n.errorf("the service needs an action: open, report or enforce")
	}
	return s, err
}
