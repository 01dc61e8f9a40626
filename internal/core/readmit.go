package core

import (
	"net/netip"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A claim is what a request has been given so far.
type claim struct {
	origin   Origin                // without a host if it has only logged in, as for a SOCKS association
	endpoint *svcbresolve.Endpoint // nil until it is connected
	addr     netip.Addr            // zero if a parent was handed the name
	content  content

	contentUnknown bool // it may have been looked at, and was not kept
	udp            bool
	cleartext      bool // an http request that was not upgraded
	routed         bool
}

func claimOf(e *journal.Entry, seen content) claim {
	return claim{
		origin:    e.Origin,
		endpoint:  e.Route.Endpoint,
		addr:      e.Route.Addr,
		content:   seen,
		udp:       e.Door == journal.DoorSOCKSUDP || e.Door == journal.DoorConnectUDP,
		cleartext: e.Origin.Scheme == "http" && e.Upgrade == "",
		routed:    e.RoutedTo != "",
	}
}

// readmit makes the checks that a request has passed on its way once more, under these rules. It looks nothing up.
func (a *admission) readmit(client access.Client, user string, c claim) error {
	if c.origin.Host == "" {
		return nil
	}
	standIn := &Request{Client: client, Entry: &journal.Entry{User: user}, content: c.content} // the real entry is not ours to write
	p, err := a.authorize(standIn, c.origin)
	if err != nil || c.endpoint == nil {
		return err
	}
	if err := p.checkUse(c); err != nil {
		return err
	}
	if !c.routed { // a route that is new does not vouch for the server that DNS gave
		p.target, p.policy = nil, a.Policy
	}
	return p.checkConnection(c.endpoint, c.addr)
}

// checkUse applies the rule's demands on what a connection carries.
func (p *permit) checkUse(c claim) error {
	isTunnel := c.origin.Scheme == ""
	switch {
	case c.udp:
		return p.checkUDP()
	case c.cleartext:
		return p.checkCleartext(c.origin)
	case isTunnel && !c.contentUnknown:
		return p.checkContent()
	}
	return nil
}

// checkConnection judges the names and the address of an open connection.
func (g *guard) checkConnection(e *svcbresolve.Endpoint, addr netip.Addr) error {
	if err := g.CheckEndpoint(e); err != nil {
		return err
	}
	addrs := []netip.Addr{addr}
	if !addr.IsValid() && len(e.Addrs) > 0 {
		addrs = e.Addrs // the parent may have taken any of them
	}
	for _, addr := range addrs {
		if err := g.CheckAddr(netip.AddrPortFrom(addr, e.Port)); err != nil {
			return err
		}
	}
	return nil
}
