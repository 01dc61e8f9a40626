package main

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

type policyTestOptions struct {
	client, user, role string
	nameOnly           bool
}

func (a *app) policyTestCommand() *cobra.Command {
	loader := config.NewLoader()
	opts := policyTestOptions{client: "127.0.0.1"}
	cmd := &cobra.Command{
		Use:     "test URL [flags]",
		Short:   "print the decision for a client and a URL, and the rule behind it",
		Example: "svcbproxy policy test --config gateway.yaml --client 10.1.2.3 --user ci https://example.com",
		Args:    argCount(1, 1),
		RunE: func(cmd *cobra.Command, args []string) error {
			l, err := a.newLookup(loader, args[0])
			if err != nil {
				return err
			}
			defer l.resolver.Close()
			return a.policyTest(cmd.Context(), l, opts)
		},
	}
	addFlags(cmd,
		config.Text(&opts.client, "client", "IP", "the client's address"),
		config.Text(&opts.user, "user", "NAME", "who authenticated with a password"),
		config.Text(&opts.role, "role", "NAME", "the name in the client's certificate"),
		config.Switch(&opts.nameOnly, "name-only", "look nothing up, and judge only the host that is asked for"),
	)
	addFlags(cmd, loader.Flags...)
	return cmd
}

func (a *app) policyTest(ctx context.Context, l lookup, opts policyTestOptions) error {
	client, err := netip.ParseAddr(opts.client)
	if err != nil {
		return usagef("--client: %q is not an IP address", opts.client)
	}
	sim := simulation{
		lookup: l,
		policy: l.settings.Policy(),
		request: policy.Request{
			Client: client.Unmap(),
			User:   cmp.Or(opts.user, opts.role),
			Role:   cmp.Or(opts.role, opts.user),
			Host:   l.origin.Host,
			Port:   l.origin.Port,
		},
	}

	decision := sim.decideByName()
	switch {
	case decision.Action == policy.Deny || opts.nameOnly:
	case l.target != nil:
		decision = sim.decideForRoute(ctx, decision)
	default:
		decision = sim.decideAfterResolving(ctx, decision)
	}

	fmt.Fprintln(a.stdout, describeDecision(decision))
	for _, note := range sim.notes {
		fmt.Fprintf(a.stdout, "  %s\n", note)
	}
	if decision.Action == policy.Deny {
		return errReported
	}
	return nil
}

// A simulation takes a request through the proxy's checks, and dials nothing.
type simulation struct {
	lookup
	policy  *policy.Policy
	request policy.Request
	notes   []string // printed under the decision
}

// decideByName makes the checks that the proxy makes before it asks DNS.
func (s *simulation) decideByName() policy.Decision {
	clientAllowed := len(s.settings.Clients) == 0 || hostname.InNetworks(s.settings.Clients, s.request.Client)
	if !clientAllowed {
		return policy.Decision{Action: policy.Deny, Rule: "clients"}
	}
	if s.settings.Htpasswd != "" && s.request.User == "" {
		s.notes = append(s.notes, "the proxy needs a password: say whose with --user")
		return policy.Decision{Action: policy.Deny, Rule: "htpasswd"}
	}

	decision := s.policy.Decide(s.request)
	options := describeOptions(decision.Options)
	if options != "" {
		s.notes = append(s.notes, "with "+options)
	}
	s.noteParents(decision)
	return decision
}

// noteParents says how the request would go out, unless its rule or a route has said so.
func (s *simulation) noteParents(decision policy.Decision) {
	parents := s.settings.ParentList()
	if decision.Action == policy.Deny || decision.Parent != "" || s.target != nil || !parents.HasProxy() {
		return
	}
	bypass, _ := hostname.NewBypass(s.settings.ParentBypass...) // the flag has checked the patterns
	if bypass.Match(s.request.Host, s.request.Port) {
		s.notes = append(s.notes, "direct, by parent-bypass")
		return
	}
	s.notes = append(s.notes, "by way of "+parents.String())
}

// decideForRoute checks the addresses of a route's target, which the rules judge and the address guard does not.
func (s *simulation) decideForRoute(ctx context.Context, byName policy.Decision) policy.Decision {
	s.notes = append(s.notes, "by the route to "+s.target.URL())
	if s.origin.Scheme == "http" && byName.RefuseCleartext {
		return policy.Decision{Action: policy.Deny, Rule: byName.Rule}
	}
	result, err := s.target.Resolve(ctx, s.resolver)
	if err != nil {
		s.notes = append(s.notes, "only the name was judged: "+err.Error())
		return byName
	}
	s.policy = routing.Unguarded(s.policy)
	return s.decideByEndpoints(result.Wait(ctx), byName)
}

// decideAfterResolving resolves the origin as the proxy would, and checks where it leads.
func (s *simulation) decideAfterResolving(ctx context.Context, byName policy.Decision) policy.Decision {
	origin := s.origin
	cleartext := origin.Scheme == "http"
	noSVCBHosts, _ := hostname.NewSet(s.settings.NoSVCB...) // the flag has checked the patterns
	noSVCB := byName.NoSVCB || noSVCBHosts.Match(origin.Host, origin.Port)
	upgradeOff := cleartext && cmp.Or(byName.Upgrade, s.settings.Upgrade) == "off"
	if noSVCB || upgradeOff {
		origin.Scheme = "" // without a scheme, only addresses are looked up
	}

	result, err := s.resolve(ctx, origin.Scheme)
	if err != nil {
		s.notes = append(s.notes, "only the name was judged: "+err.Error())
		return byName
	}
	staysCleartext := cleartext && !result.Upgrade
	if staysCleartext && byName.RefuseCleartext {
		return policy.Decision{Action: policy.Deny, Rule: byName.Rule}
	}
	return s.decideByEndpoints(result.Wait(ctx), byName)
}

// decideByEndpoints checks each address of each endpoint. The request is denied, or reported, only if they all are.
func (s *simulation) decideByEndpoints(result *svcbresolve.Result, byName policy.Decision) policy.Decision {
	first := map[policy.Action]policy.Decision{}
	for _, endpoint := range result.Endpoints {
		byAliases := byName
		if s.target == nil {
			byAliases, _ = s.policy.CheckNames(s.request, endpoint.Via, endpoint.Port)
		}
		for _, addr := range endpoint.Addrs {
			destination := netip.AddrPortFrom(addr, endpoint.Port)
			byAddress := s.policy.CheckAddr(s.request, destination)
			decision := strictest(byName, byAliases, byAddress)
			s.notes = append(s.notes, fmt.Sprintf("%s at %s: %s", endpoint.Target, destination, describeDecision(decision)))
			first[decision.Action] = cmp.Or(first[decision.Action], decision)
		}
	}
	return cmp.Or(first[policy.Allow], first[policy.Report], first[policy.Deny])
}

// strictest returns the first decision that denies, or else the first that reports, or else the first.
func strictest(decisions ...policy.Decision) policy.Decision {
	severity := map[policy.Action]int{policy.Report: 1, policy.Deny: 2}
	return slices.MaxFunc(decisions, func(a, b policy.Decision) int { return severity[a.Action] - severity[b.Action] })
}

func describeDecision(d policy.Decision) string {
	if d.Rule == "" {
		return fmt.Sprintf("%s (no rule matches)", d.Action)
	}
	return fmt.Sprintf("%s (rule: %s)", d.Action, d.Rule)
}

// describeOptions lists the options that a rule sets, by their keys in alphabetical order.
func describeOptions(options policy.Options) string {
	var parts []string
	if options.NoSVCB {
		parts = append(parts, "no-svcb")
	}
	if options.Parent != "" {
		parts = append(parts, "parent "+describeParent(options.Parent))
	}
	if options.RefuseCleartext {
		parts = append(parts, "refuse-cleartext")
	}
	if options.RequireSNI {
		parts = append(parts, "require-sni")
	}
	if options.Upgrade != "" {
		parts = append(parts, "upgrade "+options.Upgrade)
	}
	return strings.Join(parts, ", ")
}

// describeParent returns a parent's URL without its password.
func describeParent(url string) string {
	next, err := parent.Parse(url)
	if err != nil {
		return "direct" // the only other value that a rule takes
	}
	return next.String()
}
