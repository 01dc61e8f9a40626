package access

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/policy"
)

// UnreachableRules returns a warning for each rule that can never match, because of who gets through the gate or of what the
// address guard denies. passwordFile is what to call the source of g.Passwords.
func (g *Gate) UnreachableRules(p *policy.Policy, passwordFile string) []string {
	return slices.Concat(g.unknownNames(p.Rules, passwordFile), g.unadmittedClients(p.Rules), guardedNetworks(p))
}

// unknownNames warns of users and roles that no client can have. A certificate may bring any name.
func (g *Gate) unknownNames(rules []policy.Rule, passwordFile string) (warnings []string) {
	if g.ClientCAs != nil {
		return nil
	}
	firstRule := map[string]string{} // by each unknown name
	for _, rule := range rules {
		for _, name := range slices.Concat(rule.Users, rule.Roles) {
			if g.Passwords == nil {
				return []string{fmt.Sprintf("the rule %q, like any with users or roles, can never match: "+
					"without htpasswd or tls-client-ca no client has a name", rule.Name)}
			}
			if name != "*" && !g.Passwords.Has(name) && firstRule[name] == "" {
				firstRule[name] = rule.Name
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(firstRule)) {
		warnings = append(warnings, fmt.Sprintf("the rule %q can never match %.60q, who is not in %s", firstRule[name], name, passwordFile))
	}
	return warnings
}

// unadmittedClients warns of rules for clients that are turned away before any rule is asked.
func (g *Gate) unadmittedClients(rules []policy.Rule) []string {
	const maxPairs = 10_000_000 // to compare; both lists may come from large files
	isAdmitted := func(network netip.Prefix) bool { return slices.ContainsFunc(g.Networks, network.Overlaps) }
	neverMatches := func(rule policy.Rule) bool {
		pairs := len(rule.Clients) * len(g.Networks)
		return pairs > 0 && pairs <= maxPairs && !slices.ContainsFunc(rule.Clients, isAdmitted)
	}
	return warnOfEach(rules, neverMatches, "the setting clients admits none of its clients")
}

// guardedNetworks warns of rules that allow only private networks which the address guard denies.
func guardedNetworks(p *policy.Policy) []string {
	if p.Guard.AllowPrivate {
		return nil
	}
	mayPass := func(network netip.Prefix) bool {
		const widest = 8 // of the private blocks
		first := network.Addr()
		isPrivate := (first.IsPrivate() || first.IsLoopback()) && network.Bits() >= widest
		return !isPrivate || slices.ContainsFunc(p.Guard.Allow, network.Overlaps)
	}
	neverMatches := func(rule policy.Rule) bool {
		return rule.Action == policy.Allow && len(rule.Networks) > 0 && !slices.ContainsFunc(rule.Networks, mayPass)
	}
	return warnOfEach(p.Rules, neverMatches, "the address guard denies its networks, unless they are in allow-net")
}

func warnOfEach(rules []policy.Rule, neverMatches func(policy.Rule) bool, reason string) (warnings []string) {
	for _, rule := range rules {
		if neverMatches(rule) {
			warnings = append(warnings, fmt.Sprintf("the rule %q can never match: %s", rule.Name, reason))
		}
	}
	return warnings
}
