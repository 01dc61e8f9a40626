package pages

import (
	"errors"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// This file has the requests for which there was nowhere to connect.

func (f facts) seeDNS() step { return f.command("See each step of the look-up:", "resolve") }

// sought names what was looked up, in a sentence.
func (f facts) sought() string {
	if f.routed() {
		return f.server()
	}
	return f.host
}

func (f facts) noSuchHost() advice {
	a := lead("The proxy found no address for %s", f.sought())
	spelling := step{Text: "Check the spelling of the address."}
	switch {
	case f.routed():
		return a.because(f.routeContext()).try(f.operator("Check the host in the route's target.", ""), f.seeDNS(), f.askOperator())
	case f.says("the local records give it no address"):
		return a.because("The proxy's local records cover this name, so DNS is not asked for it.").
			try(f.operator("Give the name an A or AAAA record in the `--records` file.", ""), f.seeDNS(), f.askOperator())
	case hostname.Within(f.host, "onion"):
		return a.because("Only Tor can reach a .onion name.").
			try(f.operator("Give the proxy a rule for it whose `parent` is the SOCKS port of Tor.", ""), f.askOperator())
	case f.hasRecord():
		return a.because(when(f.Local, "The name has an HTTPS record, but that leads to no address.")).try(f.tellOwner(), f.seeDNS())
	case f.Setup.dnsIsOff() && f.Local:
		return a.because("DNS is switched off in the proxy.").
			try(spelling, f.addRoute(), f.operator("To ask DNS, start the proxy without `--dns off`.", ""))
	}
	otherSources := when(f.says("other programs also ask"), "Other programs may know the name from a source that the proxy cannot ask.")
	return a.because(otherSources).try(spelling, f.addRoute(), f.seeDNS())
}

// addRoute is for the domain that is set aside for development (RFC 6761 §6.2).
func (f facts) addRoute() step {
	const purpose = "To serve this name from a server on this machine, here one on port 3000"
	return when(hostname.Within(f.host, "test"), f.flag(purpose, "--route", f.host+"=3000"))
}

func (f facts) dnsFailed() advice {
	a := lead("DNS failed when the proxy looked up %s", f.sought())
	if f.failure.Kind == fault.DNSTimeout {
		a = lead("DNS did not answer when the proxy looked up %s", f.sought())
	}
	if errors.Is(f.failure, svcbresolve.ErrProtectedLookupFailed) {
		a = a.because("The proxy uses encrypted DNS, and so does not connect until it knows whether the site has an HTTPS record.")
	}
	checkServer := f.operator("If other sites fail too, check this machine's network and the proxy's DNS server.", "")
	return a.because(f.routeContext()).try(tryLater, checkServer, f.seeDNS(), f.askOperator())
}

func (f facts) noEndpoint() advice {
	a := lead("The proxy found no address that it can use for %s", f.sought()).because(f.routeContext())
	if f.onlyOtherFamily() {
		const reason = "It has addresses only in the IP version that the proxy is set not to use."
		return a.because(when(f.Local, reason)).try(f.flag("To use both IPv4 and IPv6", "--ip-family", "auto"), f.askOperator())
	}
	unusable := when(f.hasRecord() && f.Local, "The site's HTTPS record offers no server that this connection can use.")
	return a.because(unusable, f.echContext()).try(f.tellOwner(), f.seeDNS(), f.ignoreRecord(), f.askOperator())
}

// onlyOtherFamily reports whether there are addresses, and --ip-family rules them all out.
func (f facts) onlyOtherFamily() bool {
	var addrs []netip.Addr
	for _, e := range f.endpoints() {
		addrs = append(addrs, e.Addrs...)
	}
	has4, has6 := slices.ContainsFunc(addrs, netip.Addr.Is4), slices.ContainsFunc(addrs, netip.Addr.Is6)
	return f.Setup.IPFamily == "ipv4" && has6 && !has4 || f.Setup.IPFamily == "ipv6" && has4 && !has6
}
