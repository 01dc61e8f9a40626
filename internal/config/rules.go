package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/policy"
)

// assembleRules puts the rules in their order: --deny, the file's rules, --allow, then Smokescreen's.
func (s *Settings) assembleRules() error {
	deny, err := flagRule("deny", policy.Deny, s.deny, s.denyFiles)
	if err != nil {
		return err
	}
	allow, err := flagRule("allow", policy.Allow, s.allow, s.allowFiles)
	if err != nil {
		return err
	}
	s.Rules = slices.Concat(deny, s.fileRules, allow)
	for _, rule := range s.Rules {
		if rule.Hosts != nil && rule.Hosts.Empty() {
			s.Warnings = append(s.Warnings, fmt.Sprintf("the host list of the rule %q is empty, so it matches nothing", rule.Name))
		}
	}
	for _, pattern := range s.deny {
		if _, err := netip.ParseAddr(pattern); err == nil {
			s.Warnings = append(s.Warnings, "--deny "+pattern+" does not stop names that lead to that address; --deny-net does")
		}
	}
	if s.smokescreen != "" {
		root, err := readYAML(s.smokescreen)
		if err != nil {
			return err
		}
		rules, err := smokescreenRules(root)
		if err != nil {
			return err
		}
		s.Rules = append(s.Rules, rules...)
	}
	if s.unmatched != "auto" {
		s.Unmatched = policy.Action(s.unmatched)
	} else if slices.ContainsFunc(s.Rules, func(r policy.Rule) bool { return r.Action == policy.Allow }) {
		s.Unmatched = policy.Deny // whoever lists what is allowed means that the rest is not
	}
	return nil
}

func flagRule(name string, action policy.Action, patterns, files []string) ([]policy.Rule, error) {
	if len(patterns)+len(files) == 0 {
		return nil, nil
	}
	hosts := new(policy.Hosts)
	err := hosts.Add(patterns...)
	for _, file := range files {
		err = cmp.Or(err, hosts.AddFile(file))
	}
	return []policy.Rule{{Name: name, Action: action, Hosts: hosts}}, err
}

func (s *Settings) readRules(list node) error {
	for _, item := range list.items() {
		rule, err := readRule(item)
		if err != nil {
			return err
		}
		s.fileRules = append(s.fileRules, rule)
	}
	return nil
}

// ruleKeys is the one list of a rule's keys.
func ruleKeys(r *policy.Rule, hosts *policy.Hosts) (conditions, others Flags) {
	conditions = Flags{
		networks(&r.Clients, "clients", "the client's network"),
		Strings(&r.Users, "users", "NAME", `who authenticated; "*" is anyone who did`, nil),
		Strings(&r.Roles, "roles", "NAME", "the name in the client's certificate, or else the user's", nil),
		Strings(new([]string), "hosts", "PATTERN", "the host that was asked for", func(pattern string) error { return hosts.Add(pattern) }),
		Strings(new([]string), "hosts-file", "FILE", "the same, from a list, plain or in hosts format", hosts.AddFile).AsPath(),
		List(&r.Ports, "ports", "PORT[-PORT]", "the port", parsePorts),
		networks(&r.Networks, "networks", "the address about to be dialled"),
	}
	return conditions, Flags{
		Text(&r.Name, "name", "TEXT", "what the log calls the rule; by default its file and line"),
		Choice(&r.Action, "action", "report allows, and logs would_deny", "allow", "deny", "report"),
		Choice(&r.Upgrade, "upgrade", "in place of the proxy's mode", upgradeModes...),
		Switch(&r.NoSVCB, "no-svcb", "plain address look-ups only"),
		Switch(&r.RefuseCleartext, "refuse-cleartext", "deny http that is not upgraded, tunnels that do not start with TLS, and UDP"),
		Switch(&r.RequireSNI, "require-sni", "deny tunnels unless their TLS server name passes the rules too, and UDP"),
		Text(&r.Parent, "parent", "URL|direct", "in place of the proxy's parent").Checked(checkParent),
	}
}

func readRule(n node) (policy.Rule, error) {
	var rule policy.Rule
	hosts := new(policy.Hosts)
	conditions, others := ruleKeys(&rule, hosts)
	if err := n.apply(append(others, conditions...), nil, nil); err != nil {
		return rule, err
	}
	if err := n.refuseEmpty(conditions.Names()...); err != nil {
		return rule, err
	}
	if n.has("hosts") || n.has("hosts-file") {
		rule.Hosts = hosts
	}
	rule.Name = cmp.Or(rule.Name, fmt.Sprintf("%s:%d", filepath.Base(n.file), n.Line))
	switch {
	case rule.Action == "":
		return rule, n.errorf("the rule needs an action: allow, deny or report")
	case rule.Networks != nil && rule.Options != policy.Options{}:
		return rule, n.errorf("a rule with networks cannot set options, which are needed before the address is known")
	}
	return rule, nil
}

func parsePorts(text string) (policy.PortRange, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, firstErr := hostname.ParsePort(strings.TrimSpace(from))
	last, lastErr := hostname.ParsePort(strings.TrimSpace(to))
	if cmp.Or(firstErr, lastErr) != nil || first > last {
		return policy.PortRange{}, fmt.Errorf("%.20q is not a port, or a range such as 8000-8999", text)
	}
	return policy.PortRange{First: first, Last: last}, nil
}
