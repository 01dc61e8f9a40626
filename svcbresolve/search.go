package svcbresolve

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxNameLength = 253 // in text form, without the final dot (RFC 1035 §2.3.4)

// search looks up the origin's host under each search domain, and returns the addresses and the binding of the first
// name that exists.
func (p *pass) search() (hostAddrs addresses, b binding) {
	host := p.origin.Host
	for _, name := range p.resolver.network.Load().search.Candidates(host) {
		expanded := name != host
		if expanded && p.knownLocally(host) {
			continue
		}
		candidate := Origin{p.origin.Scheme, name, p.origin.Port}
		canHaveRecords := candidate.Scheme != "" && len(candidate.RecordName()) <= maxNameLength
		if canHaveRecords {
			b = p.followAliases(candidate)
		}
		hostAddrs = p.lookupAddresses(name, nil)
		if expanded {
			hostAddrs.via = slices.Insert(hostAddrs.via, 0, name)
			b.via = slices.Insert(b.via, 0, name)
			b.aliasVia = slices.Insert(b.aliasVia, 0, name)
		}

		// Only a negative answer moves on to the next name. After a failure, that name could be a different host.
		found := b.exists() || len(hostAddrs.addrs) > 0
		uncertain := !hostAddrs.nonexistent() && (hostAddrs.pending || hostAddrs.err != nil)
		if p.stopped() || found || uncertain {
			break
		}
	}
	return hostAddrs, b
}

// knownLocally reports whether name is answered without DNS: by the local records, the hosts file, or as localhost.
func (p *pass) knownLocally(name string) bool {
	n := p.resolver.network.Load()
	for _, qtype := range []uint16{dns.TypeA, dns.TypeAAAA, p.origin.question().Type} {
		if answer, _ := p.resolver.localAnswer(n, dnsmsg.Question{Name: name, Type: qtype}); answer != nil {
			return true
		}
	}
	return false
}
