// Package policy decides who may reach what. Its decisions are pure values, each with the rule behind it; it opens no
// socket and makes no look-up.
//
// A request is judged in three steps: [Policy.Decide] on the host that was asked for, before any look-up;
// [Policy.CheckNames] on the names that DNS leads through; and [Policy.CheckAddr] on each address about to be dialled.
package policy

import (
	"cmp"
	"net/netip"
)

// An Action is what a rule does with the requests that it matches.
type Action string

// The actions.
const (
	Allow  Action = "allow"
	Deny   Action = "deny"
	Report Action = "report" // allow, where Deny in its place would have denied
)

// A Request is who asks for what. Hosts, here and in every method, are in lower case, in ASCII, and without a final
// dot or brackets.
type Request struct {
	Client netip.Addr
	User   string // who authenticated, if anyone
	Role   string // the name in the client's certificate, or else User
	Host   string
	Port   uint16
}

// A Decision is an action and the reason for it.
type Decision struct {
	Action Action
	Rule   string
	Options

	// needsAddress is set when the name alone would be denied, but an earlier rule with Networks may allow its address.
	needsAddress bool
}

// Options change how an allowed request is served.
type Options struct {
	Upgrade         string // a mode, in place of the proxy's
	Parent          string // a URL or "direct", in place of the proxy's
	NoSVCB          bool
	RefuseCleartext bool
	RequireSNI      bool // a tunnel must start with a ClientHello whose name is allowed too
}

// A Policy is ordered rules and an address guard. The zero Policy allows every public destination. It must not be
// changed while in use.
type Policy struct {
	Rules []Rule
	// Unmatched is the action when no rule matches. Empty means Allow.
	Unmatched Action
	Guard     Guard
}

var allowed = Decision{Action: Allow}

// Decide judges the host that was asked for: the first rule that matches decides.
func (p *Policy) Decide(req Request) Decision {
	decision, index := p.decideByName(req)
	if decision.Action == Allow {
		return decision
	}
	// An earlier rule on addresses may yet let the request through, which CheckAddr sees after the look-up.
	denied := decision.Action == Deny
	earlier := p.Rules[:index]
	if r := firstOnAddresses(earlier, Allow, req); r != nil {
		if denied {
			return Decision{Action: Allow, Rule: r.Name, needsAddress: true}
		}
		return Decision{Action: Allow, Rule: r.Name, Options: decision.Options}
	}
	if r := firstOnAddresses(earlier, Report, req); r != nil && denied {
		return Decision{Action: Report, Rule: r.Name, needsAddress: true}
	}
	return decision
}

// firstOnAddresses returns the first rule with the action that may decide the request by its address, or nil.
func firstOnAddresses(rules []Rule, action Action, req Request) *Rule {
	for i := range rules {
		r := &rules[i]
		if r.Action == action && !r.onlyReportsAddresses() && r.mayMatchAddress(req) {
			return r
		}
	}
	return nil
}

// NeedsAddress reports whether the request is allowed only if its address turns out to be in an allowed network.
func (d Decision) NeedsAddress() bool { return d.needsAddress }

// decideByName applies the rules without Networks. It also returns the index of the rule that matched, or
// len(p.Rules) if none did.
func (p *Policy) decideByName(req Request) (Decision, int) {
	for i := range p.Rules {
		r := &p.Rules[i]
		if r.Networks == nil && r.matches(req) {
			return Decision{Action: r.Action, Rule: r.Name, Options: r.options()}, i
		}
	}
	if p.Unmatched == "" || p.Unmatched == Allow {
		return allowed, len(p.Rules)
	}
	return Decision{Action: p.Unmatched, Rule: "unmatched"}, len(p.Rules)
}

// CheckNames judges the CNAMEs, aliases and targets on the way to an endpoint, and the port that will be dialled. It
// also returns the name that the decision is about.
//
// A rule applies here only if it lists the name, or lists the port that a record changed to; the first such rule
// decides. So an allow list need not know every CDN behind its sites, and DNS cannot lead to a denied name or port.
func (p *Policy) CheckNames(req Request, names []string, port uint16) (decision Decision, about string) {
	decision, about = p.checkChangedPort(req, port), req.Host
	if decision.Action == Deny {
		return decision, about
	}
	for _, name := range names {
		if name == req.Host {
			continue // Decide has judged it
		}
		for _, namePort := range [...]uint16{port, req.Port} {
			listed := p.checkListedName(req, name, namePort)
			if listed.Action == Deny {
				return listed, name
			}
			if listed.Action != Allow {
				decision, about = listed, name
			}
		}
	}
	return decision, about
}

// checkChangedPort applies the first rule that lists the port, in Ports or in a host pattern, if it is not the port
// that was asked for.
func (p *Policy) checkChangedPort(req Request, port uint16) Decision {
	if port == req.Port {
		return allowed
	}
	for i := range p.Rules {
		r := &p.Rules[i]
		if r.Networks != nil || !r.matches(req.withPort(port)) {
			continue
		}
		matchesAnyPort := r.matches(req.withPort(0)) // no rule lists port 0
		if !matchesAnyPort || r.Hosts.listsPort(req.Host, port) {
			return Decision{Action: r.Action, Rule: r.Name}
		}
	}
	return allowed
}

// checkListedName applies the first rule that lists the name. The pattern "*" does not count as listing it.
func (p *Policy) checkListedName(req Request, name string, port uint16) Decision {
	for i := range p.Rules {
		r := &p.Rules[i]
		if r.Networks != nil || r.Hosts == nil {
			continue
		}
		if r.matchesClient(req) && r.matchesPort(port) && r.Hosts.matchNamed(name, port) {
			return Decision{Action: r.Action, Rule: r.Name}
		}
	}
	return allowed
}

func (req Request) withPort(port uint16) Request {
	req.Port = port
	return req
}

// CheckAddr judges an address that is about to be dialled. The address must pass the guard, and the first rule whose
// Networks contain it, even if a rule on names comes earlier. That rule is looked up twice: for the port that was
// asked for, and for the port that is dialled. The zero address is in no network.
func (p *Policy) CheckAddr(req Request, to netip.AddrPort) Decision {
	addr := to.Addr().Unmap().WithZone("")
	byGuard := p.Guard.check(addr)
	if byGuard.Action == Deny || !p.hasNetworks() {
		return byGuard
	}
	byName, nameIndex := p.decideByName(req)
	onAskedPort, networkIndex := p.decideByNetwork(req, addr)
	onDialledPort := onAskedPort
	if to.Port() != req.Port {
		onDialledPort, _ = p.decideByNetwork(req.withPort(to.Port()), addr)
	}
	networkRuleIsFirst := networkIndex < nameIndex
	switch {
	case onAskedPort.Action == Deny:
		return onAskedPort
	case onDialledPort.Action == Deny:
		return onDialledPort
	case byName.Action == Deny && !networkRuleIsFirst:
		return byName
	case onDialledPort.Action == Report:
		return onDialledPort
	case byName.Action == Report && !networkRuleIsFirst:
		return Decision{Action: Report, Rule: byName.Rule}
	}
	return onAskedPort
}

// decideByNetwork applies the rules with Networks. It also returns the index of the rule that matched, or
// len(p.Rules) if none did.
func (p *Policy) decideByNetwork(req Request, addr netip.Addr) (Decision, int) {
	decision, index := allowed, len(p.Rules)
	var reported *Rule
	for i := range p.Rules {
		r := &p.Rules[i]
		if !r.matchesAddress(req, addr) {
			continue
		}
		if !r.onlyReportsAddresses() {
			decision, index = Decision{Action: r.Action, Rule: r.Name}, i
			break
		}
		reported = cmp.Or(reported, r)
	}
	if reported != nil && decision.Action != Deny {
		decision = Decision{Action: Report, Rule: reported.Name}
	}
	return decision, index
}

func (p *Policy) hasNetworks() bool {
	for i := range p.Rules {
		if p.Rules[i].judgesAddresses() {
			return true
		}
	}
	return false
}

// RestrictsAddresses reports whether anything beyond link-local addresses can be denied by its address. If so, a
// parent proxy has to be given the address that was checked, and not a name.
func (p *Policy) RestrictsAddresses() bool {
	return !p.Guard.AllowPrivate || len(p.Guard.Deny) > 0 || p.hasNetworks()
}
