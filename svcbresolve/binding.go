package svcbresolve

import (
	"fmt"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// A binding is an origin's service binding: the aliases that were followed, and the service records at their end.
type binding struct {
	host string   // the origin's host, with its search domain if one was used
	via  []string // the CNAME and alias targets that were followed

	alias       string           // the last alias target, if any
	aliasVia    []string         // via, up to and including alias
	aliasAnswer *dnscache.Answer // the answer that pointed to alias
	aliasSets   []recordSet      // the sets whose alias was followed; kept only for a ClientQuery

	first    recordSet  // the set at the origin's record name
	set      recordSet  // the last set that was looked up
	services []Endpoint // its usable service records, still without addresses
}

func (b binding) exists() bool { return b.alias != "" || len(b.services) > 0 }

// followAliases follows AliasMode records from the origin's record name to its ServiceMode records (§3). first is the
// set at that name.
func (p *pass) followAliases(origin Origin, first recordSet, hostAddrs addresses) binding {
	b := binding{host: origin.Host, first: first, set: first}
	start := first.name
	for {
		if b.set.pending {
			p.awaitRecords(b, hostAddrs)
			return b
		}
		b.via = append(b.via, b.set.via...)
		if b.set.looped || len(b.via) > maxHops {
			return p.dropChain(start, b.set.looped)
		}
		if b.set.Err != nil && b.set.protected {
			p.err = fmt.Errorf("%w: %s: %w", ErrProtectedLookupFailed, b.set.question, b.set.Err)
			return b
		}

		records := p.unpackRecords(b.set)
		if !slices.ContainsFunc(records, svcb.Record.IsAlias) {
			b.services = p.usableServices(b.set, records, origin.Secure())
			return b
		}
		target := p.pickAlias(b.set, records)
		if target == "" {
			return b
		}
		looped := target == start || slices.Contains(b.via, target)
		if looped || len(b.via) == maxHops {
			return p.dropChain(start, looped)
		}
		b.via = append(b.via, target)
		b.alias = target
		b.aliasVia = slices.Clone(b.via)
		b.aliasAnswer = b.set.Answer
		if p.client != nil {
			b.aliasSets = append(b.aliasSets, b.set)
		}
		b.set = p.followCNAMEs(dnsmsg.Question{Name: target, Type: first.question.Type}, b.aliasAnswer)
	}
}

// dropChain handles a chain that loops or is too long: it acts as if the origin had no record (§3.1).
func (p *pass) dropChain(name string, looped bool) binding {
	reason := fmt.Sprintf("the chain is longer than %d aliases and CNAMEs", maxHops)
	if looped {
		reason = "the aliases form a loop"
	}
	p.trace(Step{Action: ActionSkip, Name: name, Reason: reason + ", so there is no record", Fault: true})
	return binding{}
}

// awaitRecords decides how long to wait for a pending HTTPS or SVCB query. After an alias, it also starts the address
// queries that will be needed if the answer is empty or has the target ".", which saves a round trip (§5).
func (p *pass) awaitRecords(b binding, hostAddrs addresses) {
	fallback := hostAddrs
	if b.alias != "" {
		fallback = p.lookupAddresses(b.alias, b.aliasAnswer)
	}
	settledAt, settled := fallback.settledAt()
	canGoOn := settled || len(hostAddrs.addrs) > 0
	if b.set.protected || !canGoOn {
		p.waitForAnswer()
		return
	}
	wait := p.resolver.cfg.RecordWait
	if !settled { // the alias target's addresses are missing too, and those get the time of any target
		wait = max(wait, targetDelay)
	}
	// The wait counts from the start of the shared query, not of this request, so only the first request waits.
	deadline := later(settledAt, b.set.query.Started).Add(wait)
	if p.now.Before(deadline) {
		p.waitUntil(deadline)
		return
	}
	p.abandon(b.set.question, p.now)
	p.repeatNow()
}
