package config

import (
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
	deny, err := s.rulesFromFlags(policy.Deny, s.deny, s.denyFiles)
	if err != nil {
		return err
	}
	allow, err := s.rulesFromFlags(policy.Allow, s.allow, s.allowFiles)
	if err != nil {
		return err
	}
	s.Rules = slices.Concat(deny, s.fileRules, allow)
	s.allowIndex = len(deny) + len(s.fileRules)
	s.warnAboutRules() // before Smokescreen's are added, in which empty lists are usual

	if err := s.addSmokescreenRules(); err != nil {
		return err
	}
	s.chooseUnmatched()
	return nil
}

// warnAboutRules warns of rules that match less than their author probably meant.
func (s *Settings) warnAboutRules() {
	s.warnOfHiddenRules()
	for _, rule := range s.Rules {
		if rule.Hosts != nil && rule.Hosts.Empty() {
			s.warnf("the host list of the rule %q is empty, so it matches nothing", rule.Name)
		}
	}
	for _, pattern := range s.deny {
		addr, _ := netip.ParseAddr(pattern)
		if addr.IsValid() {
			s.warnf("--deny %s does not stop names that lead to that address; --deny-net does", pattern)
		}
	}
}

// rulesFromFlags returns one rule, named after its action, for all the patterns and files. Without any it returns none.
func (s *Settings) rulesFromFlags(action policy.Action, patterns, files []string) ([]policy.Rule, error) {
	if len(patterns) == 0 && len(files) == 0 {
		return nil, nil
	}
	hosts := new(policy.Hosts)
	if err := hosts.Add(patterns...); err != nil {
		return nil, err
	}
	if err := s.addHostLists(hosts, files, action); err != nil {
		return nil, err
	}
	return []policy.Rule{{Name: string(action), Action: action, Hosts: hosts}}, nil
}

// readRules reads the value of the configuration file's key "rules".
func (s *Settings) readRules(list node) error {
	if len(list.items()) == 0 {
		s.emptyRulesAt = list.position()
	}
	for _, item := range list.items() {
		rule, err := s.readRule(item)
		if err != nil {
			return err
		}
		s.fileRules = append(s.fileRules, rule)
	}
	return nil
}

// ruleKeys are the keys of one rule in the configuration file.
type ruleKeys struct {
	basics     Flags
	conditions Flags // what the rule matches
	options    Flags // how the requests that it matches are served
}

// newRuleKeys is the one list of a rule's keys. The flags that it returns write to r, hosts and files.
func newRuleKeys(r *policy.Rule, hosts *policy.Hosts, files *ruleFiles) ruleKeys {
	return ruleKeys{
		basics: Flags{
			Text(&r.Name, "name", "TEXT", "what the log calls the rule; by default its file and line"),
			Choice(&r.Action, "action", "report allows, and logs would_deny", "allow", "deny", "report"),
		},
		conditions: Flags{
			networkList(&r.Clients, "clients", "the client's network"),
			fileList(&files.clients, "clients-file", "FILE", "the same, from a list"),
			stringList(&r.Users, "users", "NAME", `who authenticated; "*" is anyone who did`, nil),
			stringList(&r.Roles, "roles", "NAME", "the name in the client's certificate, or else the user's", nil),
			hostList(hosts, "hosts", "the host that was asked for"),
			fileList(&files.hosts, "hosts-file", "FILE", "the same, from a list; its addresses judge where names lead"),
			listOf(&r.Ports, "ports", "PORT[-PORT]", "the port", parsePortRange),
			networkList(&r.Networks, "networks", "the address about to be dialled"),
		},
		options: Flags{
			Choice(&r.Upgrade, "upgrade", "in place of the proxy's mode", upgradeModes...),
			Switch(&r.NoSVCB, "no-svcb", "plain address look-ups only"),
			Switch(&r.RefuseCleartext, "refuse-cleartext",
				"deny http that is not upgraded, tunnels that do not start with TLS, and UDP"),
			Switch(&r.RequireSNI, "require-sni", "deny tunnels unless their TLS server name passes the rules too, and UDP"),
			Text(&r.Parent, "parent", "URL|direct", "in place of the proxy's parent").checkedBy(checkParent),
		},
	}
}

func (k ruleKeys) all() Flags { return slices.Concat(k.basics, k.conditions, k.options) }

func (s *Settings) readRule(n node) (policy.Rule, error) {
	var rule policy.Rule
	hosts := new(policy.Hosts)
	var files ruleFiles
	keys := newRuleKeys(&rule, hosts, &files)
	s.watchNetworks(keys.conditions)
	if err := n.decode(schema{flags: keys.all()}); err != nil {
		return policy.Rule{}, err
	}
	if err := n.refuseEmpty(keys.conditions.Names()...); err != nil {
		return policy.Rule{}, err
	}
	if rule.Action == "" {
		return policy.Rule{}, n.errorf("the rule needs an action: allow, deny or report")
	}
	hasOptions := rule.Options != policy.Options{}
	if rule.Networks != nil && hasOptions {
		return policy.Rule{}, n.errorf("a rule with networks cannot set options, which are needed before the address is known")
	}

	s.mendSlipsInRule(n, keys, &rule)
	s.warnOfIdlePatterns(n, &rule)
	s.warnOfLiftedConditions(n, rule.Action, keys.conditions)
	if err := s.addRuleFiles(&rule, hosts, files); err != nil {
		return policy.Rule{}, n.errorf("%w", err)
	}

	// Nil matches every host, whereas an empty list matches none.
	if n.has("hosts") || n.has("hosts-file") {
		rule.Hosts = hosts
	}
	if rule.Name == "" {
		rule.Name = fmt.Sprintf("%s:%d", filepath.Base(n.file), n.Line)
	}
	return rule, nil
}

// mendSlipsInRule warns of the keys of a rule that restrict less than they seem to, and closes what it can.
func (s *Settings) mendSlipsInRule(n node, keys ruleKeys, rule *policy.Rule) {
	for key, value := range n.entries() {
		name := strings.ToLower(key.Value)
		f := keys.all().Find(name)
		switch name {
		case "users", "roles", "hosts":
			s.unfold(value, f, rule.Action != policy.Allow)
		case "refuse-cleartext", "require-sni":
			if value.isNull() && rule.Networks == nil {
				_ = f.Set("true") // a switch takes that
				s.warnf("%s: %s has no value, so it is on, as a flag would be; write %[2]s: false to turn it off", key.position(), name)
			}
		default:
			if value.isNull() && keys.options.Find(name) != nil {
				s.warnf("%s: %s is empty, so it has no effect", key.position(), name)
			}
		}
	}
	if rule.Action == policy.Report && (rule.RefuseCleartext || rule.RequireSNI) {
		s.warnf("%s: a report rule never blocks, so refuse-cleartext and require-sni do nothing in it; "+
			"write action: allow to enforce them", n.position())
	}
}

func parsePortRange(text string) (policy.PortRange, error) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, firstErr := hostname.ParsePort(strings.TrimSpace(from))
	last, lastErr := hostname.ParsePort(strings.TrimSpace(to))
	if firstErr != nil || lastErr != nil || first > last {
		return policy.PortRange{}, fmt.Errorf("%.20q is not a port, or a range such as 8000-8999", text)
	}
	return policy.PortRange{First: first, Last: last}, nil
}
