package core

import (
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A guard applies the policy to the names and addresses that an admitted request leads to.
type guard struct {
	policy   *policy.Policy
	asked    policy.Request
	decision policy.Decision // on the host that was asked for
	target   *routing.Target // nil unless that host has a route
}

// CheckEndpoint implements dial.Guard.
func (g *guard) CheckEndpoint(e *svcbresolve.Endpoint) error {
	decision, name := g.decideEndpoint(e)
	if decision.Action == policy.Deny {
		return denial(fault.Denied, g.asked.Host+" leads to "+hostname.Join(name, e.Port)+", which", decision)
	}
	return nil
}

// decideEndpoint judges the names and the port that DNS has led to. Those of a route's target are the operator's own.
func (g *guard) decideEndpoint(e *svcbresolve.Endpoint) (decision policy.Decision, about string) {
	if g.target != nil {
		return policy.Decision{Action: policy.Allow}, g.asked.Host
	}
	return g.policy.CheckNames(g.asked, e.Via, e.Port)
}

// CheckAddr implements dial.Guard.
func (g *guard) CheckAddr(to netip.AddrPort) error {
	if !to.Addr().IsValid() {
		if g.decision.NeedsAddress() {
			return denial(fault.AddressDenied, g.asked.Host+", whose address only the parent knows,", g.decision)
		}
		return nil
	}
	decision := g.policy.CheckAddr(g.asked, to)
	if decision.Action == policy.Deny {
		err := denial(fault.AddressDenied, to.String(), decision)
		err.Addr = to.Addr().Unmap().WithZone("")
		return err
	}
	return nil
}

// Strict implements dial.Guard.
func (g *guard) Strict() bool { return g.policy.RestrictsAddresses() }

// checkServerName judges the name in a ClientHello as if it had been asked for.
func (g *guard) checkServerName(entry *journal.Entry, name string) error {
	asked := g.asked
	asked.Host = name
	_, err := g.checkBeside(entry, asked, "the TLS server name "+name)
	return err
}

// checkBeside judges an origin that a request names beside its own. what is that origin in a denial.
func (g *guard) checkBeside(entry *journal.Entry, asked policy.Request, what string) (policy.Decision, error) {
	decision := g.policy.Decide(asked)
	// The addresses that get judged are those of the tunnel's host, so they cannot vouch for another name.
	if decision.Action != policy.Deny && asked.Host != g.asked.Host {
		withoutAddress := g.policy.CheckAddr(asked, netip.AddrPortFrom(netip.Addr{}, asked.Port))
		if withoutAddress.Action != policy.Allow {
			withoutAddress.Options = decision.Options
			decision = withoutAddress
		}
	}
	noteReport(entry, decision)
	if decision.Action == policy.Deny {
		return decision, denial(fault.Denied, what, decision)
	}
	return decision, nil
}

// inspectsContent reports whether the rule makes demands on what a tunnel carries.
func (g *guard) inspectsContent() bool { return g.decision.RequireSNI || g.decision.RefuseCleartext }

// forbid returns the denial for something that an option of the allowing rule excludes.
func (g *guard) forbid(what string) error { return denial(fault.Denied, what, g.decision) }

func denial(kind *fault.Kind, what string, decision policy.Decision) *fault.Error {
	err := kind.Errorf("%s is denied by policy (%s)", what, decision.Rule)
	err.Rule = decision.Rule
	return err
}
