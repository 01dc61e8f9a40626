package core

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A reporter logs would_deny for exactly the requests that would be denied if each "report" in the policy were "deny".
// A policy without any has a nil reporter.
type reporter struct {
	dialer  *dial.Dialer
	maxWait time.Duration // for the addresses of an endpoint that enforcing might have used
}

func newReporter(cfg Config) *reporter {
	isReport := func(r policy.Rule) bool { return r.Action == policy.Report }
	if cfg.Rules.Policy.Unmatched != policy.Report && !slices.ContainsFunc(cfg.Rules.Policy.Rules, isReport) {
		return nil
	}
	return &reporter{dialer: cfg.Outbound.Dialer, maxWait: cfg.AttemptDelay}
}

// noteReport records the first rule in report mode that a request meets.
func noteReport(entry *journal.Entry, decision policy.Decision) {
	if decision.Action == policy.Report && entry.WouldDeny == "" {
		entry.WouldDeny = decision.Rule
	}
}

// reportDial records would_deny if enforcing would leave none of the dials a route. The route that was taken does not
// tell: enforcing skips a denied endpoint, and denies before it could learn that a server is down.
func (p *permit) reportDial(ctx context.Context, dials ...dial.Request) {
	entry := p.request.Entry
	if p.reporter == nil || entry.WouldDeny != "" {
		return
	}
	enforcing := &enforcingGuard{guard: &p.guard}
	for _, req := range dials {
		req.Guard = enforcing
		if p.reporter.findsRoute(ctx, &req) {
			return
		}
	}
	entry.WouldDeny = enforcing.reported
}

func (r *reporter) findsRoute(ctx context.Context, req *dial.Request) bool {
	found := r.dialer.HasRoute(req)
	if found || req.Plan.Complete() {
		return found
	}
	ctx, cancel := context.WithTimeout(ctx, r.maxWait)
	defer cancel()
	for !found && !req.Plan.Complete() && ctx.Err() == nil {
		req.Plan = req.Plan.Next(ctx)
		found = r.dialer.HasRoute(req)
	}
	return found
}

// An enforcingGuard also denies what its guard only reports. It serves one goroutine, and nothing is dialled with it.
type enforcingGuard struct {
	*guard
	reported string // the first rule that it has enforced
}

// CheckEndpoint implements dial.Guard.
func (g *enforcingGuard) CheckEndpoint(e *svcbresolve.Endpoint) error {
	decision, _ := g.decideEndpoint(e)
	return g.enforce(decision)
}

// CheckAddr implements dial.Guard.
func (g *enforcingGuard) CheckAddr(to netip.AddrPort) error {
	return g.enforce(g.policy.CheckAddr(g.asked, to))
}

func (g *enforcingGuard) enforce(decision policy.Decision) error {
	if decision.Action == policy.Allow {
		return nil
	}
	if decision.Action == policy.Report {
		g.reported = cmp.Or(g.reported, decision.Rule)
	}
	return denial(fault.Denied, g.asked.Host, decision)
}
