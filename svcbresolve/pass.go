package svcbresolve

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

const maxResultLife = time.Hour

// A pass is one walk of §3 over the answers that a resolution has so far.
type pass struct {
	*resolution
	now    time.Time
	traced map[dnsmsg.Question]bool

	result     *Result
	err        error
	validUntil time.Time // when the first answer behind the result is due to be asked again

	waiting   bool      // the result should not be used yet
	waitUntil time.Time // when to look again even if no answer has come; zero for never
}

func (r *resolution) pass(walk func(*pass)) *pass {
	r.collect()
	now := time.Now()
	p := &pass{resolution: r, now: now, traced: map[dnsmsg.Question]bool{}, result: &Result{Origin: r.origin}, validUntil: now.Add(maxResultLife)}
	walk(p)
	return p
}

func (p *pass) findEndpoints() {
	if addr, ok := hostname.Addr(p.origin.Host); ok {
		p.note(p.origin.Host, "an IP address is not looked up")
		p.result.Endpoints = []Endpoint{{Kind: KindOrigin, Target: p.origin.Host, Port: p.origin.Port, Addrs: []netip.Addr{addr}}}
		return
	}
	own, found := p.search()
	if p.err == nil && !p.waiting {
		p.assemble(own, found)
	}
}

// wait asks for another pass before the result is used: when an answer comes, and at the latest at until, if given.
func (p *pass) wait(until time.Time) {
	if !until.IsZero() && !p.now.Before(until) {
		return
	}
	p.waiting = true
	if p.waitUntil.IsZero() || !until.IsZero() && until.Before(p.waitUntil) {
		p.waitUntil = until
	}
}

// search tries the host under each search domain, until one has addresses or records.
func (p *pass) search() (own addresses, found binding) {
	for _, name := range p.resolver.network.Load().search.Candidates(p.origin.Host) {
		if name != p.origin.Host && p.knownLocally(p.origin.Host) {
			continue
		}
		named := Origin{p.origin.Scheme, name, p.origin.Port}
		if named.Scheme != "" && len(named.RecordName()) <= 253 {
			found = p.bind(named)
		}
		own = p.addresses(name, nil)
		if name != p.origin.Host {
			for _, via := range []*[]string{&own.via, &found.via, &found.aliasVia} {
				*via = slices.Insert(*via, 0, name)
			}
		}
		// Only a clear "no" moves on: a name that merely failed must not be answered by another.
		if p.waiting || p.err != nil || found.exists() || len(own.addrs) > 0 || !own.gone() && (own.pending || own.err != nil) {
			break
		}
	}
	return own, found
}

func (p *pass) knownLocally(name string) bool {
	return slices.ContainsFunc([]uint16{dns.TypeA, dns.TypeAAAA, p.origin.question().Type}, func(t uint16) bool {
		a, _ := p.resolver.localAnswer(p.resolver.network.Load(), dnsmsg.Question{Name: name, Type: t})
		return a != nil
	})
}

// A binding is what an origin's records say.
type binding struct {
	host     string
	via      []string // the CNAME and alias targets passed
	alias    string   // the last alias target
	aliasVia []string // via, as far as alias
	aliasBy  *dnscache.Answer
	services []Endpoint // without addresses
	set      recordSet  // that holds the services
}

func (b binding) exists() bool { return b.alias != "" || len(b.services) > 0 }

// bind follows aliases from the origin's record name to its service records.
func (p *pass) bind(origin Origin) binding {
	b := binding{host: origin.Host}
	q := origin.question()
	start := q.Name
	for {
		b.set = p.follow(q, b.aliasBy)
		if b.set.pending {
			p.awaitRecords(b)
			return b
		}
		b.via = append(b.via, b.set.via...)
		if len(b.via) > maxHops || b.set.looped {
			return p.dropChain(start, b.set.looped)
		}
		if b.set.Err != nil && b.set.protected {
			p.err = fmt.Errorf("%w: %s: %w", ErrProtectedLookupFailed, b.set.question, b.set.Err)
			return b
		}
		records := p.unpack(b.set)
		if !slices.ContainsFunc(records, svcb.Record.IsAlias) {
			b.services = p.services(b.set, records, origin.Secure())
			return b
		}
		target := p.pickAlias(b.set, records)
		if target == "" {
			return b
		}
		if looped := target == start || slices.Contains(b.via, target); looped || len(b.via) == maxHops {
			return p.dropChain(start, looped)
		}
		b.via = append(b.via, target)
		b.alias, b.aliasVia, b.aliasBy = target, slices.Clone(b.via), b.set.Answer
		q.Name = target
	}
}

// dropChain acts as if the origin had no record (§3.1).
func (p *pass) dropChain(name string, looped bool) binding {
	reason := fmt.Sprintf("the chain is longer than %d aliases and CNAMEs", maxHops)
	if looped {
		reason = "the aliases form a loop"
	}
	p.trace(Step{Action: ActionSkip, Name: name, Reason: reason + ", so there is no record", Fault: true})
	return binding{}
}

// awaitRecords decides how long an unanswered HTTPS query is worth. It also asks for the addresses that will be needed
// if the answer is empty or says ".", so that the usual cases take one round trip (§5).
func (p *pass) awaitRecords(b binding) {
	fallback := p.addresses(cmp.Or(b.alias, b.host), b.aliasBy)
	if fallback.gone() { // as under most search domains
		fallback.arrived = fallback.noIPv4
	}
	if b.set.protected || len(fallback.addrs) == 0 && !fallback.gone() {
		p.wait(time.Time{})
		return
	}
	// The clock starts with the shared query, not with this request, so only the first request waits.
	if until := later(fallback.arrived, b.set.started).Add(p.resolver.cfg.RecordWait); p.now.Before(until) {
		p.wait(until)
		return
	}
	p.abandon(b.set.question)
	p.wait(p.now.Add(time.Nanosecond))
}

// assemble lists the endpoints in the order of §3.
func (p *pass) assemble(own addresses, b binding) {
	result := p.result
	secure := p.origin.Secure()
	result.Upgrade = p.origin.isWeb() && (b.alias != "" || slices.ContainsFunc(b.services, speaksHTTP))
	if p.origin.Scheme == "http" && !result.Upgrade {
		b = binding{}
	} else {
		result.Origin = secure
	}

	var found []addresses
	add := func(e Endpoint, via []string, a addresses) {
		e.Via = slices.Concat(via, a.via)
		e.Addrs, e.Pending = a.addrs, a.pending
		if len(e.Addrs) == 0 && len(e.Hints) > 0 {
			e.Addrs, e.FromHints = interleave(e.Hints), true
		}
		result.Endpoints, found = append(result.Endpoints, e), append(found, a)
	}
	for _, e := range b.services {
		a := p.targetAddresses(&e, b)
		via := b.via
		if e.Target != p.origin.Host && !slices.Contains(via, e.Target) {
			via = append(slices.Clip(via), e.Target)
		}
		add(e, via, a)
	}
	if b.alias != "" {
		add(Endpoint{Kind: KindAlias, Target: b.alias, Port: secure.Port}, b.aliasVia, p.addresses(b.alias, b.aliasBy))
	}
	add(Endpoint{Kind: KindOrigin, Target: p.origin.Host, Port: result.Origin.Port}, nil, own)
	result.RequireECH = p.requireECH(b.services)
	p.awaitAddresses(found, b.set.Answer)
}

// targetAddresses looks up a service's target. Few zones give a port-prefixed name an address, so when "." stands for
// one that has none, the host's are used.
func (p *pass) targetAddresses(e *Endpoint, b binding) addresses {
	a := p.addresses(e.Target, b.set.Answer)
	prefixed := Origin{p.origin.Scheme, b.host, p.origin.Port}.RecordName()
	if e.Target != prefixed || prefixed == b.host || len(a.addrs) > 0 || a.pending && a.noIPv4.IsZero() {
		return a
	}
	if until := later(a.noIPv4, a.started).Add(resolutionDelay); a.pending && p.now.Before(until) {
		p.wait(until)
		return a
	}
	p.note(e.Target, "has no address, so those of "+b.host+" are used")
	e.Target = b.host
	return p.addresses(b.host, nil)
}

func (p *pass) requireECH(services []Endpoint) bool {
	usable := 0
	for _, e := range services {
		if p.origin.isWeb() && !speaksHTTP(e) {
			continue
		}
		if usable++; e.ECH == nil {
			return false
		}
	}
	return usable > 0
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}
