package svcbresolve

import (
	"context"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// Nonexistent reports whether every name that the search list makes of a host is NXDOMAIN, and nothing local stands in
// for it on any port. It is false if a look-up fails, or ctx ends. Knowing no port, it takes NXDOMAIN to cover the
// port-prefixed names too (RFC 8020).
//
// It starts the queries for https on port 443, so that a Resolve which follows it has no second wait.
func (r *Resolver) Nonexistent(ctx context.Context, host string) bool {
	origin, err := Origin{Scheme: "https", Host: host, Port: 443}.normalize()
	_, isAddr := hostname.Addr(origin.Host)
	if err != nil || isAddr {
		return false
	}
	var denied bool
	procedure := func(p *pass) { denied = p.deniesEveryCandidate() }
	_, err = newResolution(r, origin, hostname.IsAbsolute(host)).run(ctx, procedure)
	return err == nil && denied
}

func (p *pass) deniesEveryCandidate() bool {
	for _, name := range p.candidates() {
		if p.local.mentions(name.Name) {
			return false
		}
		c := p.try(name)
		switch {
		case c.found():
			return false
		case c.addrs.pending:
			p.waitForAnswer()
			return false
		case !c.addrs.nonexistent() || c.addrs.staleDenial() != nil:
			return false
		}
	}
	return true
}

// mentions reports whether a record is about host, under any port's prefix.
func (l localRecords) mentions(host string) bool {
	return slices.ContainsFunc(l.all, func(r dnsmsg.Record) bool { return hostOf(r.Name) == host })
}
