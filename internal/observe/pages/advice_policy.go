package pages

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/policy"
)

// This file has the requests that the proxy, or its parent, will not serve.

// The names of the rules that the operator has not written.
const (
	ruleUnmatched   = "unmatched"
	ruleDeny        = "deny"
	ruleDenyNet     = "deny-net"
	ruleGuardPrefix = "address guard: "
)

func (f facts) denied() advice {
	switch {
	case f.failure.Setting == access.SettingClients, f.failure.Setting == access.SettingTransparentClients:
		client := f.Entry.Client.Addr().WithZone("")
		allow := f.flag("To let this address in, beside the networks that it lists now", "--"+f.failure.Setting, onlyAddress(client))
		return lead("Your address may not use this proxy").try(allow, f.askOperator())
	case f.attempt != nil: // our own rules deny before any attempt
		return lead("The next proxy on the way does not allow %s", f.host).
			try(f.operator("This proxy's own rules allow it. Ask whoever runs the parent proxy.", ""), f.askOperator())
	case f.says("clear text to "):
		return lead("The proxy does not allow %s without encryption", f.host).because(f.deniedBy()).try(
			step{Text: "Try the address with `https://` in place of `http://`."},
			f.operator("To allow plain http, take `refuse-cleartext` out of that rule.", ""),
		)
	case f.says(" leads to "):
		return lead("%s leads to a name or port that the proxy does not allow", f.host).because(f.deniedBy()).
			try(f.command("See where the name leads:", "resolve"), f.changeRule(), f.askOperator())
	}
	return lead("The proxy does not allow %s", f.host).because(f.deniedBy()).try(f.changeRule(), f.askOperator())
}

func (f facts) deniedBy() string {
	switch f.failure.Rule {
	case ruleUnmatched:
		return "No rule allows this request, and the proxy denies what no rule allows."
	case "":
		return "A rule without a name denies it."
	}
	return fmt.Sprintf("The rule “%s” denies it.", f.failure.Rule)
}

func (f facts) changeRule() step {
	switch f.failure.Rule {
	case ruleUnmatched:
		return f.flag("To allow it", "--allow", f.Entry.Origin.Host)
	case ruleDeny:
		return f.operator("To allow it, take it out of that rule. `--deny` and `--deny-file` make a rule of that name.", "")
	case ruleDenyNet:
		return f.operator("To allow it, take its network out of `--deny-net`.", "")
	}
	return f.operator("To allow it, change that rule in the proxy's configuration.", "")
}

func (f facts) addressDenied() advice {
	class, byGuard := strings.CutPrefix(f.failure.Rule, ruleGuardPrefix)
	isOwnPort := f.says("is the proxy itself")
	switch {
	case isOwnPort && f.routed():
		return lead("The route for %s leads back to the proxy itself", f.host).
			try(f.operator("Give the route the port of your server, not one of the proxy's own.", ""), f.askOperator())
	case isOwnPort:
		return lead("%s leads to the proxy itself, which does not connect to its own ports", f.Entry.Origin.Authority()).try(
			step{Text: "Check the host and the port in the address."},
			f.operator("To reach one of the proxy's own ports, make the browser bypass the proxy for it.", ""),
		)
	case byGuard:
		return f.guarded(class)
	case f.says("only the parent knows"):
		return lead("The proxy allows %s only at certain addresses, and found no address for it", f.host).
			try(step{Text: "Check the spelling of the address."}, f.seeDNS(), f.askOperator())
	}
	return lead("The proxy does not allow the address of %s", f.host).because(f.deniedBy()).try(f.changeRule(), f.askOperator())
}

// guarded explains a denial by the address guard. It never suggests opening what even --private allow keeps shut, such
// as a cloud's metadata service.
func (f facts) guarded(class string) advice {
	first, _, _ := strings.Cut(f.failure.Error(), " ")
	denied, err := netip.ParseAddrPort(first)
	network := onlyAddress(denied.Addr())
	isPrivate := passes(policy.Guard{AllowPrivate: true}, denied)
	flagHelps := err == nil && isPrivate && passes(policy.Guard{Allow: []netip.Prefix{network}}, denied)
	isLiteral := denied.Addr().String() == f.Entry.Origin.Host
	blockedInDNS := denied.Addr().IsUnspecified() && !isLiteral
	return lead("The proxy does not allow the address of %s", f.host).because(
		fmt.Sprintf("It keeps its clients away from every %s.", class),
		when(blockedInDNS, "A DNS filter gives such an address to the names that it blocks."),
	).try(
		when(flagHelps, f.flag("To let every client of the proxy reach that address", "--allow-net", network)),
		when(!flagHelps && isLiteral, step{Text: "Check the address."}),
		when(!isLiteral, f.seeDNS()),
		when(!flagHelps && !isLiteral, f.operator("If the site should work, check the proxy's DNS server.", "")),
		f.askOperator(),
	)
}

func passes(guard policy.Guard, to netip.AddrPort) bool {
	p := policy.Policy{Guard: guard}
	return p.CheckAddr(policy.Request{Port: to.Port()}, to).Action == policy.Allow
}

func onlyAddress(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func (f facts) loop() advice {
	redirectedBack := f.Entry.Route.Endpoint != nil && f.attempt == nil
	if !redirectedBack && f.Entry.Door == journal.DoorTransparent {
		exempt := f.operator("Exempt the proxy from the firewall rule, or give it a `--dns` server with the real addresses.", "")
		return lead("The proxy's own connections are sent back to it").because("Trying again will not help.").try(exempt, f.askOperator())
	}
	if !redirectedBack {
		return lead("The request goes round in a circle of proxies").because("Trying again will not help.").
			try(f.operator("Check `--parent` on each proxy of the chain: one of them leads back to an earlier one.", ""), f.askOperator())
	}
	return lead("%s sends the browser round in a circle", f.host).
		because("Its HTTPS record sends http to https, and its server redirects https back to http.").
		try(step{Text: "Tell the site's owner, who must remove the record or the redirect."}, f.stayOnHTTP(), f.askOperator())
}
