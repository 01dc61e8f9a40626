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
	addrs      []netip.Addr
	via        []string  // the CNAME targets that were followed
	receivedAt time.Time // when the first of addrs arrived
	pending    bool      // at least one of the queries is still running
	startedAt  time.Time // when the latest running query started
	err        error

	// These describe a negative answer to the A query. One to the AAAA query proves little: most names have no IPv6
	// address, and some servers wrongly report that as NXDOMAIN (RFC 4074 §4.2).
	noIPv4At time.Time // when it arrived; zero if there was none
	nxdomain bool
}

// nonexistent reports whether the name is known not to exist. The AAAA query may still be running.
func (a addresses) nonexistent() bool { return a.nxdomain && len(a.addrs) == 0 }

// lookupAddresses looks up both address families of name. referrer is the answer that pointed to name, or nil.
func (p *pass) lookupAddresses(name string, referrer *dnscache.Answer) addresses {
	var a addresses
	a.add(p.followCNAMEs(dnsmsg.Question{Name: name, Type: dns.TypeAAAA}, referrer))
	a.add(p.followCNAMEs(dnsmsg.Question{Name: name, Type: dns.TypeA}, referrer))
	a.addrs = interleave(a.addrs)
	return a
}

// add merges in the look-up of one address family.
func (a *addresses) add(set recordSet) {
	for _, target := range set.via {
		if !slices.Contains(a.via, target) {
			a.via = append(a.via, target)
		}
	}
	switch {
	case set.pending:
		a.pending = true
		a.startedAt = later(a.startedAt, set.startedAt)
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
