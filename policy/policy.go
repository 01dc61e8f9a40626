// Package policy decides who may reach what. Its decisions are pure values, each with the rule behind it; it opens no
// socket and makes no look-up.
//
// A request is judged in three steps: [Policy.Decide] on the host that was asked for, before any look-up;
// [Policy.CheckNames] on the names that DNS leads through; and [Policy.CheckAddr] on each address about to be dialled.
package policy

import "net/netip"

// An Action is what a rule does with the requests that it matches.
type Action string

// The actions.
const (
	Allow  Action = "allow"
	Deny   Action = "deny"
	Report Action = "report" // allow, and log that it would have been denied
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

	// onlyNetworks is set when the name alone would be denied, and a rule on networks may yet allow an address.
	onlyNetworks bool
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
	decision, index := p.byName(req)
	if decision.Action != Deny {
		return decision
	}
	for i := range p.Rules[:index] {
		if r := &p.Rules[i]; r.Networks != nil && r.Action != Deny && r.matches(req) {
			return Decision{Action: Allow, Rule: r.Name, onlyNetworks: true}
		}
	}
	return decision
}

// NeedsAddress reports whether the request is allowed only if its address turns out to be in an allowed network.
func (d Decision) NeedsAddress() bool { return d.onlyNetworks }

// byName returns the decision of the rules without networks, and the place of the rule that made it.
func (p *Policy) byName(req Request) (Decision, int) {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.Networks == nil && r.matches(req) {
			return Decision{Action: r.Action, Rule: r.Name, Options: r.Options}, i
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
// Only a rule that lists a name, or the port if a record changed it, has a say, and the first such decides. So an allow
// list need not know every CDN behind its sites, while a denied name or port cannot be reached by a detour.
func (p *Policy) CheckNames(req Request, names []string, port uint16) (decision Decision, about string) {
	decision, about = p.checkPort(req, port), req.Host
	for _, name := range names {
		for _, port := range [...]uint16{port, req.Port} {
			if decision.Action == Deny || name == req.Host {
				break
			}
			if listed := p.checkListed(req, name, port); listed.Action != Allow {
				decision, about = listed, name
			}
		}
	}
	return decision, about
}

// checkPort looks for a rule that lists the new port, by itself or in a host pattern. No rule lists port 0.
func (p *Policy) checkPort(req Request, port uint16) Decision {
	for i := 0; i < len(p.Rules) && port != req.Port; i++ {
		if r := &p.Rules[i]; r.Networks == nil && r.matches(req.at(port)) && !r.matches(req.at(0)) {
			return Decision{Action: r.Action, Rule: r.Name}
		}
	}
	return allowed
}

func (p *Policy) checkListed(req Request, name string, port uint16) Decision {
	for i := range p.Rules {
		r := &p.Rules[i]
		if r.Networks == nil && r.Hosts != nil && r.matchesClient(req) && r.matchesPort(port) && r.Hosts.set.MatchNamed(name, port) {
			return Decision{Action: r.Action, Rule: r.Name}
		}
	}
	return allowed
}

func (req Request) at(port uint16) Request {
	req.Port = port
	return req
}

// CheckAddr judges an address that is about to be dialled. It has to pass both the guard and the first rule whose
// networks hold it, wherever that rule stands: on the port that was asked for, and on the one that is dialled.
func (p *Policy) CheckAddr(req Request, to netip.AddrPort) Decision {
	addr := to.Addr().Unmap().WithZone("")
	if decision := p.Guard.check(addr); decision.Action == Deny || !p.hasNetworks() {
		return decision
	}
	byName, nameIndex := p.byName(req)
	asked, index := p.byNetwork(req, addr)
	dialled := asked
	if to.Port() != req.Port {
		dialled, _ = p.byNetwork(req.at(to.Port()), addr)
	}
	switch {
	case asked.Action == Deny:
		return asked
	case dialled.Action == Deny:
		return dialled
	case byName.Action == Deny && index >= nameIndex:
		return byName
	case dialled.Action == Report:
		return dialled
	}
	return asked
}

// byNetwork returns the decision of the rules with networks, and the place of the rule that made it.
func (p *Policy) byNetwork(req Request, addr netip.Addr) (Decision, int) {
	for i := range p.Rules {
		if r := &p.Rules[i]; r.holds(addr) && r.matches(req) {
			return Decision{Action: r.Action, Rule: r.Name}, i
		}
	}
	return allowed, len(p.Rules)
}

func (p *Policy) hasNetworks() bool {
	for i := range p.Rules {
		if p.Rules[i].Networks != nil {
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
