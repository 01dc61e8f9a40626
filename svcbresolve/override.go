package svcbresolve

import (
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// A resolver that overrides or blocks a name often does so for its A query alone, and forwards the other types. dnsmasq
// does, and so Pi-hole. The functions here recognise that from the answers, so that a public record cannot undo it.
// Each returns its reason as the trace gives it, or "".

const (
	reasonBlocked   = "the resolver blocks the name"
	reasonNoName    = "the resolver says that the name does not exist"
	reasonRefused   = "the resolver refuses to give the name's address"
	reasonNoCNAME   = "the resolver overrides the name: its address comes without the CNAME that it has in public"
	reasonOwnAnswer = "the resolver overrides the name: it gives the address as its own, and forwards the rest"
	reasonPrivate   = "the resolver overrides the name: its address is private, and the record leads to public ones"
	reasonStandIn   = "it comes from another server than the name's address"
	reasonOutdated  = "it is stale, and the name has changed since"
)

// overrule says why the HTTPS or SVCB records of a host with these addresses must not be used. They may still be pending.
func (a addresses) overrule(records recordSet) string {
	if records.local {
		return ""
	}
	// NXDOMAIN covers every type. It says nothing of a port-prefixed name, since many servers send it for a name that
	// has only names below it.
	sameName := records.name == a.ipv4.name
	refusal := a.ipv4.replyError()
	switch {
	case a.blocked():
		return reasonBlocked
	case sameName && a.nonexistent() && len(a.ipv4.via) == 0 && !a.ipv4.local:
		return reasonNoName
	case refusal != nil && refusal.Rcode == dns.RcodeRefused && len(a.addrs) == 0 && records.hasData():
		return reasonRefused
	case a.lacksCNAME && records.hasData(): // the records of a port-prefixed name cannot show that themselves
		return reasonNoCNAME
	}
	if reason := a.ipv4.overrule(records); reason != "" {
		return reason
	}
	return a.ipv6.contradicts(records)
}

// blocked reports whether the resolver filters the name. A filter on one address family alone does not count.
func (a addresses) blocked() bool {
	if a.ipv4.pending || a.ipv4.Answer == nil || a.ipv4.local {
		return false
	}
	otherFamilyServes := len(a.ipv4.Records) == 0 && len(a.addrs) > 0
	return a.ipv4.isNullAddress() || (a.ipv4.reasons().ShowFiltering() && !otherFamilyServes)
}

// isNullAddress reports whether the set is 0.0.0.0, which blocklists give in place of an address.
func (set recordSet) isNullAddress() bool {
	return set.hasAddresses() && set.Records[0].Addr().IsUnspecified()
}

// overrule says why another set of the same host must not be used, given this answer to its A query.
func (set recordSet) overrule(other recordSet) string {
	if set.pending || set.Err != nil || set.local || !other.hasData() || other.local {
		return ""
	}
	changed := set.Rcode == dns.RcodeNameError || (set.FromServer && set.Owner != other.Owner)
	switch {
	case other.Stale != nil && set.Stale == nil && set.name == other.name && changed: // RFC 8767 §7
		return reasonOutdated
	case !set.hasAddresses():
		return ""
	case set.isNullAddress(), set.Reasons.ShowFiltering():
		return reasonBlocked
	case set.FromServer && other.answers[0].Rank > set.answers[0].Rank:
		// glibc takes both families from the first server that answers for either.
		return reasonStandIn
	}
	return set.contradicts(other)
}

// mayOverrule reports whether this A query is still running, and there is cause to think that it will overrule the other
// set: that comes from a later server, or the last answer overruled it.
func (set recordSet) mayOverrule(other recordSet) bool {
	if !set.pending || !other.hasData() {
		return false
	}
	previous := set.previous()
	return other.answers[0].Rank > 0 || (previous.Answer != nil && previous.overrule(other) != "")
}

// contradicts says how these addresses show that they are the resolver's own, while the other set was forwarded.
func (set recordSet) contradicts(other recordSet) string {
	if !set.hasAddresses() || !set.FromServer || set.Authentic || !other.hasData() || other.local {
		return ""
	}
	// Chains that only differ prove nothing: a zone may choose among several CDNs for each query (§10.4.4).
	if other.hasCNAMEAt(set.Owner) {
		return reasonNoCNAME
	}
	// The AA bit alone proves nothing either, since some caches set it on whatever they hold. But they hold nothing
	// with a TTL of zero, which is what dnsmasq gives its own names. With local-ttl, a private address has to tell.
	if !set.Authoritative || other.Authoritative {
		return ""
	}
	leavesTheZone := len(other.via) > len(set.via)
	if set.Records[0].TTL == 0 || (set.isPrivate() && other.FromServer && !leavesTheZone) {
		return reasonOwnAnswer
	}
	return ""
}

// isPrivate reports whether the set has addresses, and only private ones.
func (set recordSet) isPrivate() bool {
	return set.hasAddresses() && !slices.ContainsFunc(set.Records, func(r dnsmsg.Record) bool { return !isPrivate(r.Addr()) })
}

func (set recordSet) hasCNAMEAt(name string) bool {
	return slices.ContainsFunc(set.answers, func(a *dnscache.Answer) bool {
		return slices.ContainsFunc(a.Chain, func(cname dnsmsg.Record) bool { return cname.Name == name })
	})
}

// leadsOutside reports whether a host has a private address, while the best endpoint of its records is a public one.
func leadsOutside(ipv4 recordSet, best Endpoint) bool {
	if !ipv4.isPrivate() || ipv4.local || ipv4.Authentic {
		return false
	}
	// For the target ".", Addrs are the host's own, and the hints tell what the zone has.
	allPublic := func(addrs []netip.Addr) bool {
		return len(addrs) > 0 && !slices.ContainsFunc(addrs, func(addr netip.Addr) bool { return !isPublic(addr) })
	}
	ipv4Only := func(addrs []netip.Addr) []netip.Addr { // a private network may well use public IPv6 addresses
		return slices.DeleteFunc(slices.Clone(addrs), netip.Addr.Is6)
	}
	return allPublic(ipv4Only(best.Addrs)) || allPublic(ipv4Only(best.Hints))
}

var (
	sharedAddressSpace = netip.MustParsePrefix("100.64.0.0/10") // RFC 6598; overlay networks use it
	// unroutedRanges are for documentation and benchmarks, and so neither private nor public.
	unroutedRanges = []netip.Prefix{
		netip.MustParsePrefix("192.0.2.0/24"),
		netip.MustParsePrefix("198.51.100.0/24"),
		netip.MustParsePrefix("203.0.113.0/24"),
		netip.MustParsePrefix("198.18.0.0/15"),
	}
)

func isPrivate(addr netip.Addr) bool {
	return addr.IsPrivate() || addr.IsLoopback() || sharedAddressSpace.Contains(addr)
}

func isPublic(addr netip.Addr) bool {
	unrouted := slices.ContainsFunc(unroutedRanges, func(prefix netip.Prefix) bool { return prefix.Contains(addr) })
	return addr.IsGlobalUnicast() && !isPrivate(addr) && !unrouted
}

// awaitOverride delays a result that records from DNS have shaped until the host's A query can no longer overrule them.
// An override comes from the resolver's own memory, so the wait is short unless there is cause for doubt.
func (p *pass) awaitOverride(ipv4, records recordSet, best Endpoint) {
	doubtful := ipv4.mayOverrule(records)
	if previous := ipv4.previous(); previous.Answer != nil {
		var known addresses
		known.add(previous)
		doubtful = doubtful || known.overrule(records) != "" || leadsOutside(previous, best)
	}
	if doubtful {
		p.waitForAnswer()
		return
	}
	p.waitUntil(later(records.Received, ipv4.query.Started).Add(resolutionDelay))
}

// discardRecords puts the reason for not using a host's records in the trace, in place of what was made of them.
func (p *pass) discardRecords(records recordSet, reason string) {
	if reason != reasonNoName {
		p.note(hostOf(records.name), "its "+dns.Type(records.question.Type).String()+" answer is not used, since "+reason)
	}
	if records.pending {
		return
	}
	p.result.Trace = slices.DeleteFunc(p.result.Trace, func(step Step) bool {
		return step.Action == ActionKeep || step.Action == ActionAlias
	})
	for _, r := range records.Records[:min(len(records.Records), maxServices)] {
		p.traceOnce(records.step(ActionSkip, r.Text(), reason))
	}
}
