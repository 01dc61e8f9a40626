package svcbresolve

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
)

const (
	// resolutionDelay is how long to wait for the second address family (RFC 8305 §3), or for addresses to replace
	// hints (§7.3).
	resolutionDelay = 50 * time.Millisecond
	// targetDelay is how long to wait for an endpoint's first address when a less preferred endpoint is ready.
	targetDelay = time.Second
)

// findEndpoints is the client procedure of §3.
func (p *pass) findEndpoints() {
	if addr, ok := hostname.Addr(p.origin.Host); ok {
		p.note(p.origin.Host, "an IP address is not looked up")
		literal := Endpoint{Kind: KindOrigin, Target: p.origin.Host, Port: p.origin.Port, Addrs: []netip.Addr{addr}}
		p.result.Endpoints = []Endpoint{literal}
		return
	}
	hostAddrs, b := p.search()
	if p.stopped() {
		return
	}

	lookedUp := p.applyBinding(b, hostAddrs)
	shapedByDNS := b.exists() && !b.first.local
	switch {
	case shapedByDNS && hostAddrs.ipv4.pending:
		p.awaitOverride(hostAddrs.ipv4, b.first, p.result.Endpoints[0])
	case shapedByDNS && leadsOutside(hostAddrs.ipv4, p.result.Endpoints[0]):
		p.discardRecords(b.first, reasonPrivate)
		b = binding{}
		lookedUp = p.applyBinding(b, hostAddrs)
	}
	if p.client != nil {
		lookedUp = p.keepOnlyOrigin(b, lookedUp)
	}
	p.awaitAddresses(lookedUp, b.set.Answer)
}

// applyBinding fills in the result for a binding, which may be empty. It returns the address look-up of each endpoint.
func (p *pass) applyBinding(b binding, hostAddrs addresses) []addresses {
	p.result.Origin = p.origin.Secure()
	p.result.Upgrade = p.origin.isHTTP() && (b.alias != "" || slices.ContainsFunc(b.services, speaksHTTP))
	if p.origin.Scheme == "http" && !p.result.Upgrade {
		p.result.Origin = p.origin
		b = binding{} // the records describe the https origin, which will not be used (§9.5)
	}
	p.result.RequireECH = p.requireECH(b.services)
	return p.listEndpoints(b, hostAddrs)
}

// requireECH reports whether there are usable services and all of them offer ECH (RFC 9848 §5.1).
func (p *pass) requireECH(services []Endpoint) bool {
	anyUsable := false
	for _, e := range services {
		if p.origin.isHTTP() && !speaksHTTP(e) {
			continue
		}
		if e.ECH == nil {
			return false
		}
		anyUsable = true
	}
	return anyUsable
}

// listEndpoints adds the endpoints to the result in the order of §3: the services, the last alias target, the origin.
// It returns the address look-up of each, in the same order.
func (p *pass) listEndpoints(b binding, hostAddrs addresses) []addresses {
	p.result.Endpoints = make([]Endpoint, 0, len(b.services)+1)
	lookedUp := make([]addresses, 0, len(b.services)+1)
	add := func(e Endpoint, via []string, a addresses) {
		e.Via = slices.Concat(via, a.via)
		e.Addrs, e.Pending = a.addrs, a.pending
		// Where no record applies, as on another port, a local hint is all that is known of the host.
		if e.Hints == nil && (e.Kind != KindOrigin || !b.exists()) {
			e.Hints = p.localHints(a.ipv4)
		}
		if len(e.Addrs) == 0 && len(e.Hints) > 0 && !a.blocked() {
			e.Addrs, e.FromHints = interleave(e.Hints), true
		}
		p.result.Endpoints = append(p.result.Endpoints, e)
		lookedUp = append(lookedUp, a)
	}

	for _, service := range b.services {
		target, targetAddrs := p.lookupTarget(service.Target, b)
		service.Target = target
		via := b.via
		if target != p.origin.Host && !slices.Contains(via, target) {
			via = append(slices.Clip(via), target)
		}
		add(service, via, targetAddrs)
	}
	port := p.result.Origin.Port
	if b.alias != "" {
		aliasAddrs := p.lookupAddresses(b.alias, b.aliasAnswer)
		add(Endpoint{Kind: KindAlias, Target: b.alias, Port: port}, b.aliasVia, aliasAddrs)
	}
	add(Endpoint{Kind: KindOrigin, Target: p.origin.Host, Port: port}, nil, hostAddrs)
	return lookedUp
}

// localHints returns the hints that the local records give for the name at the end of a look-up's CNAMEs.
func (p *pass) localHints(set recordSet) []netip.Addr {
	name := set.name
	if len(set.via) > 0 {
		name = set.via[len(set.via)-1]
	}
	return p.localView(name).hintsFor(name)
}

// lookupTarget returns the name to connect to for a service's target, and its addresses.
//
// That is the target itself, with one exception. The target "." of a record at _8443._https.example.com means that
// port-prefixed name (§2.5.2), and few zones give such a name an address. If it has none, the host is used instead.
func (p *pass) lookupTarget(target string, b binding) (string, addresses) {
	a := p.lookupAddresses(target, b.set.Answer)
	recordName := p.originAt(b.host).RecordName()
	portPrefixed := target == recordName && recordName != b.host
	awaitingIPv4 := a.pending && a.noIPv4At.IsZero()
	if !portPrefixed || len(a.addrs) > 0 || awaitingIPv4 {
		return target, a
	}
	ipv6Deadline := later(a.noIPv4At, a.startedAt).Add(resolutionDelay)
	if a.pending && p.now.Before(ipv6Deadline) {
		p.waitUntil(ipv6Deadline)
		return target, a
	}
	p.note(target, "has no address, so those of "+b.host+" are used")
	return b.host, p.lookupAddresses(b.host, nil)
}

// awaitAddresses delays the result until the most preferred endpoints can be dialled. lookedUp holds the address
// look-up of each endpoint, and serviceAnswer is the answer that gave their hints.
func (p *pass) awaitAddresses(lookedUp []addresses, serviceAnswer *dnscache.Answer) {
	endpoints := p.result.Endpoints
	if slices.ContainsFunc(endpoints, func(e Endpoint) bool { return e.Pending }) {
		p.result.unfinished = p.resolution
	}
	firstReady := slices.IndexFunc(endpoints, func(e Endpoint) bool { return len(e.Addrs) > 0 })
	if firstReady < 0 {
		switch {
		case !p.result.Complete():
			p.waitForAnswer()
		case p.withdrawStaleAnswers(): // they lead nowhere, so the fresh ones are worth the wait
			p.repeatNow()
		default:
			p.err = p.noAddressError(lookedUp)
		}
		return
	}

	// Endpoints that rank below the first ready one will probably not be needed, so they are not waited for.
	for i, e := range endpoints[:endOfPriority(endpoints, firstReady)] {
		a := lookedUp[i]
		if !a.pending {
			continue
		}
		switch {
		case len(a.addrs) > 0: // one family is missing
			p.waitUntil(later(a.receivedAt, a.startedAt).Add(resolutionDelay))
		case e.FromHints && serviceAnswer != nil:
			p.waitUntil(later(serviceAnswer.Received, a.startedAt).Add(resolutionDelay))
		default:
			p.waitUntil(a.startedAt.Add(targetDelay))
		}
	}
}

// noAddressError says why no endpoint has an address: a look-up failed, or the names have none.
func (p *pass) noAddressError(lookedUp []addresses) error {
	var cause error
	var reasons string
	for _, a := range lookedUp {
		cause = cmp.Or(cause, a.err, a.staleDenial())
		reasons = cmp.Or(reasons, a.ipv4.reasons().Suffix())
	}
	explanation := p.explainMissingAddress()
	if explanation != "" {
		p.note(p.origin.Host, explanation)
		explanation = "; " + explanation
	}
	if cause != nil {
		return fmt.Errorf("%w: %w%s", ErrLookupFailed, cause, explanation)
	}
	return fmt.Errorf("%w: %s%s%s", ErrNotFound, p.origin.Host, reasons, explanation)
}

// explainMissingAddress returns a cause that lies outside DNS, or "".
func (p *pass) explainMissingAddress() string {
	host := p.origin.Host
	switch {
	case p.isPinned(host):
		return "the local records give it no address for this port"
	case isOnion(host):
		return onionExplanation
	}
	return p.network.system.Sources.Explain(host)
}
