package svcbresolve

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const maxAddrs = 32 // of one name

// addresses is the state of a name's A and AAAA look-ups.
type addresses struct {
	ipv4, ipv6 recordSet

	addrs      []netip.Addr
	via        []string  // the CNAME targets that were followed
	receivedAt time.Time // when the first of addrs arrived
	pending    bool      // at least one of the queries is still running
	startedAt  time.Time // when the latest running query started
	err        error
	lacksCNAME bool // the A answer lacks a CNAME that the AAAA answer has, so it is the resolver's own

	// These describe a negative answer to the A query. One to the AAAA query proves little: most names have no IPv6
	// address, and some servers wrongly report that as NXDOMAIN (RFC 4074 §4.2).
	noIPv4At time.Time // when it arrived; zero if there was none
	nxdomain bool
}

// nonexistent reports whether the name is known not to exist. The AAAA query may still be running.
func (a addresses) nonexistent() bool { return a.nxdomain && len(a.addrs) == 0 }

// staleDenial returns why DNS could not be asked, if the only word that the name has no address is a stale answer.
func (a addresses) staleDenial() error {
	if a.ipv4.Answer == nil || a.ipv4.Stale == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", a.ipv4.question, a.ipv4.Stale)
}

// settledAt returns when it became clear whether the name has an address. ok is false until then.
func (a addresses) settledAt() (at time.Time, ok bool) {
	switch {
	case len(a.addrs) > 0:
		return a.receivedAt, true
	case a.nonexistent():
		return a.noIPv4At, true
	case a.pending:
		return time.Time{}, false
	}
	return later(a.ipv4.Received, a.ipv6.Received), true
}

// lookupAddresses looks up both address families of name. referrer is the answer that pointed to name, or nil.
func (p *pass) lookupAddresses(name string, referrer *dnscache.Answer) addresses {
	ipv6 := p.followCNAMEs(dnsmsg.Question{Name: name, Type: dns.TypeAAAA}, referrer)
	ipv4 := p.followCNAMEs(dnsmsg.Question{Name: name, Type: dns.TypeA}, referrer)

	a := addresses{lacksCNAME: ipv4.contradicts(ipv6) == reasonNoCNAME}
	reason := ipv4.overrule(ipv6)
	if reason != "" && len(ipv6.Records) > 0 && !ipv6.isNullAddress() {
		p.note(name, "its AAAA answer is not used, since "+reason)
	}
	if reason != "" || ipv4.mayOverrule(ipv6) {
		ipv6 = recordSet{Answer: &dnscache.Answer{Owner: name}, name: name, question: ipv6.question}
	}

	a.add(ipv6)
	a.add(ipv4)
	a.addrs = interleave(a.addrs)
	return a
}

// add merges in the look-up of one address family.
func (a *addresses) add(set recordSet) {
	if set.question.Type == dns.TypeA {
		a.ipv4 = set
	} else {
		a.ipv6 = set
	}
	for _, target := range set.via {
		if !slices.Contains(a.via, target) {
			a.via = append(a.via, target)
		}
	}
	switch {
	case set.pending:
		a.pending = true
		a.startedAt = later(a.startedAt, set.query.Started)
	case set.Err != nil:
		a.err = fmt.Errorf("%s: %w", set.question, set.Err)
	case len(set.Records) > 0:
		if a.addrs == nil || set.Received.Before(a.receivedAt) {
			a.receivedAt = set.Received
		}
		for _, r := range set.Records {
			a.addrs = append(a.addrs, r.Addr())
		}
	case set.question.Type == dns.TypeA:
		a.noIPv4At = set.Received
		a.nxdomain = set.Rcode == dns.RcodeNameError
	}
}

// interleave alternates the families, IPv6 first (RFC 8305 §4), and keeps at most maxAddrs.
func interleave(addrs []netip.Addr) []netip.Addr {
	var v6, v4, out []netip.Addr
	for _, addr := range addrs {
		addr = addr.Unmap()
		if addr.Is4() {
			v4 = append(v4, addr)
		} else {
			v6 = append(v6, addr)
		}
	}
	for i := range min(max(len(v6), len(v4)), maxAddrs) {
		if i < len(v6) {
			out = append(out, v6[i])
		}
		if i < len(v4) {
			out = append(out, v4[i])
		}
	}
	return out[:min(len(out), maxAddrs)]
}
