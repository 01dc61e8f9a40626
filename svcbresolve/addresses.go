package svcbresolve

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

const (
	// resolutionDelay is how long a second address family, or real addresses in place of hints, are waited for
	// (RFC 8305 §3, §7.3).
	resolutionDelay = 50 * time.Millisecond
	// targetDelay is how long an endpoint with no address yet keeps the ones behind it waiting.
	targetDelay = time.Second
	maxAddrs    = 32 // of one name
)

// addresses is what is known of a name's A and AAAA records.
type addresses struct {
	addrs   []netip.Addr
	via     []string  // CNAME targets
	arrived time.Time // when the first of addrs did
	pending bool
	started time.Time // when the pending query did
	err     error

	// What the A query denied. AAAA is no witness: most names have none, and some servers call that NXDOMAIN.
	noIPv4 time.Time // when, if it did
	absent bool      // the whole name
}

// gone reports whether the name does not exist, whatever else is still to be answered.
func (a addresses) gone() bool { return a.absent && len(a.addrs) == 0 }

func (p *pass) addresses(name string, from *dnscache.Answer) addresses {
	var a addresses
	for _, family := range []uint16{dns.TypeAAAA, dns.TypeA} {
		set := p.follow(dnsmsg.Question{Name: name, Type: family}, from)
		for _, target := range set.via {
			if !slices.Contains(a.via, target) {
				a.via = append(a.via, target)
			}
		}
		if set.pending {
			a.pending, a.started = true, later(a.started, set.started)
			continue
		}
		if set.Err != nil {
			a.err = fmt.Errorf("%s: %w", set.question, set.Err)
		}
		if family == dns.TypeA && set.Err == nil && len(set.Records) == 0 {
			a.noIPv4, a.absent = set.Received, set.Rcode == dns.RcodeNameError
		}
		if len(set.Records) > 0 && (a.addrs == nil || set.Received.Before(a.arrived)) {
			a.arrived = set.Received
		}
		for _, r := range set.Records {
			a.addrs = append(a.addrs, r.Addr())
		}
	}
	a.addrs = interleave(a.addrs)
	return a
}

// interleave alternates the families, IPv6 first (RFC 8305 §4).
func interleave(addrs []netip.Addr) []netip.Addr {
	var v6, v4, out []netip.Addr
	for _, addr := range addrs {
		if addr = addr.Unmap(); addr.Is4() {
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

// awaitAddresses holds the result back until the best endpoints can be dialled. found runs parallel to the endpoints,
// and records is the answer that gave their hints.
func (p *pass) awaitAddresses(found []addresses, records *dnscache.Answer) {
	endpoints := p.result.Endpoints
	if slices.ContainsFunc(endpoints, func(e Endpoint) bool { return e.Pending }) {
		p.result.rest = p.resolution
	}
	best := slices.IndexFunc(endpoints, func(e Endpoint) bool { return len(e.Addrs) > 0 })
	if best < 0 {
		p.noAddress(found)
		return
	}
	for i, e := range endpoints {
		if i > best && (e.Kind != KindService || e.Priority != endpoints[best].Priority) {
			break
		}
		switch a := found[i]; {
		case !a.pending:
		case len(a.addrs) > 0:
			p.wait(later(a.arrived, a.started).Add(resolutionDelay))
		case e.FromHints:
			p.wait(later(records.Received, a.started).Add(resolutionDelay))
		default:
			p.wait(a.started.Add(targetDelay))
		}
	}
}

func (p *pass) noAddress(found []addresses) {
	if !p.result.Complete() {
		p.wait(time.Time{})
		return
	}
	var cause error
	for _, a := range found {
		cause = cmp.Or(cause, a.err)
	}
	if cause != nil {
		p.err = fmt.Errorf("%w: %w", ErrLookupFailed, cause)
	} else {
		p.err = fmt.Errorf("%w: %s", ErrNotFound, p.origin.Host)
	}
}
