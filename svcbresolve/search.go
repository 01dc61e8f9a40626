package svcbresolve

import (
	"cmp"
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
)

const maxNameLength = 253 // in text form, without the final dot (RFC 1035 §2.3.4)

// A candidate is one name that the origin's host may stand for, with what is known of it.
type candidate struct {
	sysdns.Candidate
	expanded bool      // the name is not the host as it was given
	hinted   bool      // the local records give it a hint, which stands for an address on any port
	records  recordSet // at its record name; zero if it can have none
	addrs    addresses
	binding  binding
}

func (c candidate) found() bool { return len(c.addrs.addrs) > 0 || c.binding.exists() || c.hinted }

// search finds the name that the origin's host stands for, as getaddrinfo would, and returns its addresses and its
// binding.
//
// The addresses alone choose among the search domains, so a slow or failed HTTPS query cannot change the choice. Only
// if no name has an address does a record under a search domain count.
func (p *pass) search() (addresses, binding) {
	var tried []candidate
	listEnded := false
	for _, name := range p.candidates() {
		// A search domain must not turn a host into a name of this machine.
		skipped := name.Listed && (listEnded || isLocalhost(name.Name))
		if skipped {
			continue
		}
		c := p.try(name)
		if p.stopped() || c.found() {
			return c.addrs, c.binding
		}
		switch c.addrs.searchVerdict() {
		case verdictUnknown:
			p.waitForAnswer()
			return c.addrs, c.binding
		case verdictEndSearch:
			return p.withoutAddress(append(tried, c))
		case verdictEndList:
			listEnded = listEnded || c.Listed
		case verdictNext:
			if c.addrs.pending { // a server may deny the name for A, and still give an IPv6 address
				p.waitUntil(later(c.addrs.noIPv4At, c.addrs.startedAt).Add(resolutionDelay))
			}
		}
		if p.stopped() {
			return c.addrs, c.binding
		}
		tried = append(tried, c)
	}
	return p.withoutAddress(tried)
}

// candidates returns the names to try for the origin's host.
func (p *pass) candidates() []sysdns.Candidate {
	host, system := p.origin.Host, p.network.system
	nothingToSearch := len(system.Search) == 0 && len(system.Aliases) == 0
	if nothingToSearch || p.absolute || p.knownLocally(host) {
		return []sysdns.Candidate{{Name: host}}
	}
	return system.Candidates(host)
}

// try starts the three queries for a name, and follows its records if they can decide the search.
func (p *pass) try(name sysdns.Candidate) candidate {
	c := candidate{Candidate: name, expanded: name.Name != p.origin.Host}
	if c.expanded {
		p.expansions = append(p.expansions, c.Name)
	}
	origin := p.originAt(c.Name)
	p.explainLocalData(origin)
	canHaveRecords := origin.Scheme != "" && len(origin.RecordName()) <= maxNameLength
	if canHaveRecords {
		c.records = p.followCNAMEs(origin.question(), nil)
	}
	c.addrs = p.lookupAddresses(c.Name, nil)
	c.hinted = p.localHints(c.addrs.ipv4) != nil
	if c.expanded {
		c.addrs.via = slices.Insert(c.addrs.via, 0, c.Name)
	}
	if !c.expanded || len(c.addrs.addrs) > 0 || p.knownLocally(c.Name) {
		c.binding = p.bind(c)
	}
	return c
}

// originAt returns the origin with another name as its host.
func (p *pass) originAt(host string) Origin { return Origin{p.origin.Scheme, host, p.origin.Port} }

// bind follows the records of a candidate, unless its addresses show that they are not meant for this network.
func (p *pass) bind(c candidate) binding {
	if c.records.name == "" {
		return binding{}
	}
	if reason := c.addrs.overrule(c.records); reason != "" {
		p.discardRecords(c.records, reason)
		return binding{}
	}
	b := p.followAliases(p.originAt(c.Name), c.records, c.addrs)
	if c.expanded {
		b.via = slices.Insert(b.via, 0, c.Name)
		b.aliasVia = slices.Insert(b.aliasVia, 0, c.Name)
	}
	return b
}

// withoutAddress ends a search in which DNS gave no name an address.
func (p *pass) withoutAddress(tried []candidate) (addresses, binding) {
	reported := reportedAddresses(tried)
	host := p.origin.Host
	use := p.network.system.Sources.HostsFile
	hostsFileIsNext := use == sysdns.HostsAfterDNS || (use == sysdns.HostsAfterFailure && endedInOutage(tried))
	if listed := p.network.hosts[host]; hostsFileIsNext && listed != nil {
		p.note(host, "DNS has no address, so the hosts file is used (nsswitch.conf)")
		return addresses{addrs: interleave(listed)}, binding{}
	}
	var unusable binding // a client that does its own SVCB may still want its records
	for _, c := range tried {
		if !c.expanded {
			unusable = c.binding
			continue
		}
		c.binding = p.bind(c)
		if p.stopped() || c.found() {
			return c.addrs, c.binding
		}
	}
	return reported, unusable
}

// endedInOutage reports whether no server took the last query of a search. Only then does glibc count DNS as unavailable.
func endedInOutage(tried []candidate) bool {
	if len(tried) == 0 {
		return false
	}
	last := tried[len(tried)-1].addrs
	return last.ipv4.outcome().isOutage() && last.ipv6.outcome().isOutage()
}

// reportedAddresses returns the look-up that explains a failed search. As with glibc, that is the one of the host as it
// is if that came first. Otherwise a failure under a search domain says more than that the host itself does not exist.
func reportedAddresses(tried []candidate) addresses {
	asIs := slices.IndexFunc(tried, func(c candidate) bool { return !c.expanded })
	if asIs == 0 {
		return tried[0].addrs
	}
	var reported addresses
	if asIs > 0 {
		reported = tried[asIs].addrs
	}
	for _, c := range tried {
		reported.err = cmp.Or(reported.err, c.addrs.err)
	}
	return reported
}

// A verdict says how a search goes on after a name that has no address.
type verdict int

const (
	verdictUnknown   verdict = iota // a query is still running
	verdictNext                     // try the next name
	verdictEndList                  // skip the other search domains, but still try the host as it is
	verdictEndSearch                // try nothing more
)

// searchVerdict follows glibc's res_search, which judges the two address queries as one. Where that depends on which reply
// comes first, it is taken to be the one for A.
func (a addresses) searchVerdict() verdict {
	ipv4, ipv6 := a.ipv4.outcome(), a.ipv6.outcome()
	either := func(o outcome) bool { return ipv4 == o || ipv6 == o }
	switch {
	case ipv4 == outcomeNoName && ipv6 != outcomeCNAMEOnly:
		return verdictNext
	case a.pending:
		return verdictUnknown
	case a.ipv4.protected && (ipv4 == outcomeServerFailure || ipv4 == outcomeSilence):
		return verdictEndSearch // an attacker must not be able to steer the search to another host (§3.1)
	case ipv4 == outcomeSilence && ipv6 != outcomeServerFailure:
		return verdictEndList
	case either(outcomeCNAMEOnly):
		return verdictEndSearch
	case either(outcomeBadReply):
		return verdictEndList
	case either(outcomeNoName), either(outcomeNoData), ipv4 == outcomeServerFailure, ipv4 == outcomeSilence:
		return verdictNext
	}
	return verdictEndList
}

// An outcome is the way in which a query gave no address.
type outcome int

const (
	outcomePending       outcome = iota
	outcomeNoName                // NXDOMAIN
	outcomeNoData                // the name has no records of the type
	outcomeCNAMEOnly             // the name exists as a CNAME, whose target has no records of the type
	outcomeServerFailure         // SERVFAIL
	outcomeDeclined              // REFUSED, NOTIMP or a referral
	outcomeBadReply              // any other code
	outcomeSilence               // a time-out or a transport error
)

func (o outcome) isOutage() bool {
	return o == outcomeServerFailure || o == outcomeDeclined || o == outcomeSilence
}

func (set recordSet) outcome() outcome {
	if set.pending {
		return outcomePending
	}
	reply := set.replyError()
	switch {
	case set.Err == nil && set.Rcode == dns.RcodeNameError:
		return outcomeNoName
	case set.Err == nil && len(set.via) > 0:
		return outcomeCNAMEOnly
	case set.Err == nil:
		return outcomeNoData
	case reply == nil:
		return outcomeSilence
	case reply.Rcode == dns.RcodeServerFailure:
		return outcomeServerFailure
	case reply.IsRefusal(), reply.Rcode == dns.RcodeSuccess:
		return outcomeDeclined
	}
	return outcomeBadReply
}
