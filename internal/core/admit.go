package core

import (
	"cmp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Rules say what clients may reach, and how. The options of a policy rule beat the defaults here.
type Rules struct {
	Policy  *policy.Policy
	Upgrade string        // one of the upgrade modes
	NoSVCB  *hostname.Set // hosts whose records are ignored
	Routes  *routing.Table

	Parents      parent.List      // empty for direct connections
	ParentBypass *hostname.Bypass // hosts that do not go through Parents
	ParentsByURL parent.Set       // has those of the policy's rules too
}

// admission is the first step of every service, and the only source of a permit.
type admission struct {
	Rules
	pseudonym string
	unguarded *policy.Policy // for the way to a route's target

	// These are handed to each permit.
	resolver *svcbresolve.Resolver
	reporter *reporter
}

// admit decides whether the client may have the origin, before anything is looked up. It runs for each request, so a
// reload applies to connections that are open.
func (a *admission) admit(req *Request, origin Origin) (*permit, error) {
	req.Entry.Origin = origin
	if err := req.Authenticate(); err != nil {
		return nil, err
	}
	if a.hasLooped(req.Via) {
		return nil, fault.Loop.Errorf("the request has been through this proxy before")
	}
	return a.authorize(req, origin)
}

// authorize is admit for a request whose user is known.
func (a *admission) authorize(req *Request, origin Origin) (*permit, error) {
	user := req.Entry.User
	asked := policy.Request{Client: req.Client.Addr.Addr(), User: user, Role: user, Host: origin.Host, Port: origin.Port}
	decision := a.Policy.Decide(asked)
	req.Entry.Rule = decision.Rule
	noteReport(req.Entry, decision)
	if decision.Action == policy.Deny {
		return nil, denial(fault.Denied, hostname.Join(origin.Host, origin.Port), decision)
	}

	p := &permit{
		guard:    guard{policy: a.Policy, asked: asked, decision: decision},
		request:  req,
		resolver: a.resolver,
		reporter: a.reporter,
		useSVCB:  !decision.NoSVCB && !a.NoSVCB.Match(origin.Host, origin.Port),
		upgrade:  cmp.Or(decision.Upgrade, a.Upgrade),
	}
	p.parent, p.parents = a.parentsFor(origin, decision)
	if target := a.Routes.Find(origin.Host, origin.Port); target != nil {
		p.routeTo(target, a.unguarded)
	}
	if p.mayUseParent() {
		p.via = append(slices.Clip(req.Via), "1.1 "+a.pseudonym)
	}
	return p, nil
}

func (a *admission) hasLooped(via []string) bool {
	return slices.ContainsFunc(via, func(hops string) bool { return strings.Contains(hops, a.pseudonym) })
}

// parentsFor returns the preferred parent, which is nil for a direct connection, and the list if there is one to fail over in.
func (a *admission) parentsFor(origin Origin, decision policy.Decision) (*parent.Proxy, parent.List) {
	switch {
	case decision.Parent != "":
		return a.ParentsByURL[decision.Parent], nil
	case !a.Parents.HasProxy() || a.ParentBypass.Match(origin.Host, origin.Port):
		return nil, nil
	case len(a.Parents) == 1:
		return a.Parents.First(), nil
	}
	return a.Parents.First(), a.Parents
}
