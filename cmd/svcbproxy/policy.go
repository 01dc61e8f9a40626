package main

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func (in *invocation) policyTest(ctx context.Context) error {
	settings := config.New()
	var req policy.Request
	var nameOnly bool
	client := "127.0.0.1"
	origin, resolver, err := in.parseURL(append(config.Flags{
		config.Text(&client, "client", "IP", "the client's address"),
		config.Text(&req.User, "user", "NAME", "who authenticated with a password"),
		config.Text(&req.Role, "role", "NAME", "the name in the client's certificate"),
		config.Switch(&nameOnly, "name-only", "look nothing up, and judge only the host that is asked for"),
	}, settings.Flags...), settings)
	if err != nil {
		return err
	}
	defer resolver.Close()
	if req.Client, err = netip.ParseAddr(client); err != nil {
		return usagef("--client: %q is not an IP address", client)
	}
	req.Client, req.Host, req.Port = req.Client.Unmap(), origin.Host, origin.Port
	req.User, req.Role = cmp.Or(req.User, req.Role), cmp.Or(req.Role, req.User)

	t := trial{settings: settings, policy: settings.Policy(), req: req}
	decision := t.decide()
	if decision.Action != policy.Deny && !nameOnly {
		decision = t.follow(ctx, resolver, origin, decision)
	}
	fmt.Fprintln(in.stdout, describeDecision(decision))
	for _, line := range t.lines {
		fmt.Fprintln(in.stdout, " ", line)
	}
	if decision.Action == policy.Deny {
		return errReported
	}
	return nil
}

// A trial takes a request through the proxy's checks, and dials nothing.
type trial struct {
	settings *config.Settings
	policy   *policy.Policy
	req      policy.Request
	lines    []string
}

func describeDecision(d policy.Decision) string {
	if d.Rule == "" {
		return fmt.Sprintf("%s (no rule matches)", d.Action)
	}
	return fmt.Sprintf("%s (rule: %s)", d.Action, d.Rule)
}

func (t *trial) decide() policy.Decision {
	switch {
	case len(t.settings.Clients) > 0 && !hostname.InNetworks(t.settings.Clients, t.req.Client):
		return policy.Decision{Action: policy.Deny, Rule: "clients"}
	case t.settings.Htpasswd != "" && t.req.User == "":
		t.lines = append(t.lines, "the proxy needs a password: say whose with --user")
		return policy.Decision{Action: policy.Deny, Rule: "htpasswd"}
	}
	decision := t.policy.Decide(t.req)
	var options []string
	for name, set := range map[string]bool{"no-svcb": decision.NoSVCB, "refuse-cleartext": decision.RefuseCleartext, "require-sni": decision.RequireSNI, "upgrade " + decision.Upgrade: decision.Upgrade != ""} {
		if set {
			options = append(options, name)
		}
	}
	if next, err := parent.Parse(decision.Parent); err == nil {
		options = append(options, "parent "+next.String())
	} else if decision.Parent != "" {
		options = append(options, "parent direct")
	}
	if slices.Sort(options); options != nil {
		t.lines = append(t.lines, "with "+strings.Join(options, ", "))
	}
	return decision
}

// follow judges each address of each endpoint. The request is denied if they all are.
func (t *trial) follow(ctx context.Context, resolver *svcbresolve.Resolver, origin svcbresolve.Origin, decision policy.Decision) policy.Decision {
	cleartext := origin.Scheme == "http"
	noSVCB, _ := hostname.NewSet(t.settings.NoSVCB...) // the flag has checked them
	if decision.NoSVCB || noSVCB.Match(origin.Host, origin.Port) || cleartext && cmp.Or(decision.Upgrade, t.settings.Upgrade) == "off" {
		origin.Scheme = ""
	}
	plan, err := resolver.Resolve(ctx, origin)
	if err != nil {
		t.lines = append(t.lines, "only the name was judged: "+err.Error())
		return decision
	}
	if cleartext && !plan.Upgrade && decision.RefuseCleartext {
		return policy.Decision{Action: policy.Deny, Rule: decision.Rule}
	}
	var passed, denied policy.Decision
	for _, e := range plan.Wait(ctx).Endpoints {
		byNames, _ := t.policy.CheckNames(t.req, e.Via, e.Port)
		for _, addr := range e.Addrs {
			to := netip.AddrPortFrom(addr, e.Port)
			verdict := harshest(decision, byNames, t.policy.CheckAddr(t.req, to))
			t.lines = append(t.lines, fmt.Sprintf("%s at %s: %s", e.Target, to, describeDecision(verdict)))
			if verdict.Action == policy.Deny {
				denied = cmp.Or(denied, verdict)
			} else {
				passed = cmp.Or(passed, verdict)
			}
		}
	}
	return cmp.Or(passed, denied)
}

func harshest(decisions ...policy.Decision) policy.Decision {
	severity := map[policy.Action]int{policy.Report: 1, policy.Deny: 2}
	return slices.MaxFunc(decisions, func(a, b policy.Decision) int { return severity[a.Action] - severity[b.Action] })
}
