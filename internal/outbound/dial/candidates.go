package dial

import (
	"cmp"
	"iter"
	"net/netip"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Limits of one race.
const (
	maxAttempts            = 32
	maxAttemptsPerEndpoint = 8
)

// candidates are the routes that a race may try, best first.
type candidates struct {
	routes []Route
	denial error // the first refusal of an endpoint or an address, if there was one
	// bestPending is set if an endpoint that would come first is still waiting for its addresses.
	bestPending bool
}

// listCandidates lists the routes that the request may use, with those that failed recently at the end. The list is
// built in buf, which may be nil.
func (d *Dialer) listCandidates(req *Request, plan *svcbresolve.Result, buf []Route) candidates {
	list := candidates{routes: buf[:0]}
	var demoted []Route
	for _, endpoints := range [...][]svcbresolve.Endpoint{req.Alternatives, plan.Endpoints} {
		for i := range endpoints {
			e := &endpoints[i]
			transports := d.transports(req, plan, e)
			if transports == 0 {
				continue
			}
			addrs, denial := d.allowedAddrs(req, plan, e)
			list.denial = cmp.Or(list.denial, denial)
			if len(list.routes) == 0 && awaitsAddrs(e) {
				list.bestPending = true
			}
			limit := len(list.routes) + maxAttemptsPerEndpoint
			for route := range routesTo(e, addrs, transports) {
				route.Parent = req.Parent
				switch {
				case route.in(list.routes), route.in(demoted): // a duplicate
				case d.failedRecently(req, route):
					demoted = append(demoted, route)
				case len(list.routes) < limit:
					list.routes = append(list.routes, route)
				}
			}
		}
	}
	list.routes = append(list.routes, demoted...)
	return list
}

// routesTo yields a route for each address and transport. For each address, QUIC comes before TCP.
func routesTo(e *svcbresolve.Endpoint, addrs []netip.Addr, transports Transports) iter.Seq[Route] {
	return func(yield func(Route) bool) {
		for _, addr := range addrs {
			for _, transport := range [...]Transports{QUIC, TCP, UDP} {
				if transports&transport == 0 {
					continue
				}
				if !yield(Route{Endpoint: e, Addr: addr, Transport: transport}) {
					return
				}
			}
		}
	}
}

// awaitsAddrs reports whether an endpoint has no address yet, and its look-up is still running.
func awaitsAddrs(e *svcbresolve.Endpoint) bool { return e.Pending && len(e.Addrs) == 0 }

// transports returns the transports on which the request may reach an endpoint.
func (d *Dialer) transports(req *Request, plan *svcbresolve.Result, e *svcbresolve.Endpoint) Transports {
	use := TCP
	if req.Use != nil {
		use = req.Use(e)
	}
	if req.Parent != nil {
		use &= TCP
	}
	switch {
	case req.ALPN == nil:
	case !d.speaksTLS13() && e.ECHMandatory:
		return 0
	case !d.speaksTLS13():
		return use &^ QUIC
	case plan.RequireECH && e.ECH == nil: // RFC 9848 §5.1
		return 0
	}
	return use
}

// sameAs reports whether two routes would do the same on the wire.
func (r Route) sameAs(other Route) bool {
	if r.Addr != other.Addr || r.Endpoint.Port != other.Endpoint.Port || r.Transport != other.Transport {
		return false
	}
	sameHost := r.Addr.IsValid() || r.Endpoint.Target == other.Endpoint.Target
	return sameHost && slices.Equal(r.Endpoint.ECH, other.Endpoint.ECH)
}

func (r Route) in(routes []Route) bool { return slices.ContainsFunc(routes, r.sameAs) }

// byName is an address list that holds only the zero address, which means that the parent resolves the name.
var byName = []netip.Addr{{}}

// allowedAddrs returns the endpoint's addresses that may be dialled, and the first refusal of any other.
func (d *Dialer) allowedAddrs(
	req *Request, plan *svcbresolve.Result, e *svcbresolve.Endpoint,
) (allowed []netip.Addr, denial error) {
	if req.Guard != nil {
		if err := req.Guard.CheckEndpoint(e); err != nil {
			return nil, err
		}
	}
	excluded := func(addr netip.Addr) bool {
		if d.familyDisabled(addr) && !req.AnyFamily {
			return true
		}
		udp := d.transports(req, plan, e) == UDP
		err := d.checkAddr(req, netip.AddrPortFrom(addr, e.Port), udp)
		denial = cmp.Or(denial, err)
		return err != nil
	}
	allowed = e.Addrs // shared with the plan, so it is copied before any change
	if slices.ContainsFunc(allowed, excluded) {
		allowed = slices.DeleteFunc(slices.Clone(allowed), excluded)
	}
	if d.cfg.PreferIPv4 {
		allowed = withIPv4First(allowed)
	}
	if req.Parent == nil {
		return allowed, denial
	}
	return addrsForParent(req, plan, e, allowed, denial)
}

func (d *Dialer) familyDisabled(addr netip.Addr) bool {
	if addr.Is4() {
		return d.cfg.NoIPv4
	}
	return addr.Is6() && d.cfg.NoIPv6
}

// withIPv4First swaps the first two addresses, in a copy, if they are IPv6 and then IPv4. The resolver alternates the
// families, so that is enough.
func withIPv4First(addrs []netip.Addr) []netip.Addr {
	if len(addrs) > 1 && addrs[0].Is6() && addrs[1].Is4() {
		return slices.Concat(addrs[1:2], addrs[:1], addrs[2:])
	}
	return addrs
}

// addrsForParent chooses what a parent proxy is asked to connect to: the checked addresses, or the name. The name is
// preferred, since the parent can then resolve it for its own location in the network (RFC 9460 §3.2).
func addrsForParent(
	req *Request, plan *svcbresolve.Result, e *svcbresolve.Endpoint, allowed []netip.Addr, denial error,
) ([]netip.Addr, error) {
	hasAddrs := func(e svcbresolve.Endpoint) bool { return len(e.Addrs) > 0 }
	strict := req.Guard != nil && req.Guard.Strict()
	mustPinAddrs := strict && slices.ContainsFunc(plan.Endpoints, hasAddrs)
	switch {
	case awaitsAddrs(e): // its CNAMEs and addresses have not been checked yet
		return nil, nil
	case req.Forward && denial != nil: // a URL can only carry the name, so every address has to pass
		return nil, denial
	case req.Forward && len(allowed) > 0:
		return byName, nil
	case denial != nil, e.FromHints, mustPinAddrs: // by name, the parent could reach a denied address, or none
		return allowed, denial
	case req.Guard != nil && len(allowed) == 0: // only the parent can resolve it
		if err := req.Guard.CheckAddr(netip.AddrPortFrom(netip.Addr{}, e.Port)); err != nil {
			return nil, err
		}
	}
	return byName, nil
}

func (d *Dialer) checkAddr(req *Request, addr netip.AddrPort, udp bool) error {
	if d.cfg.IsOwn != nil && d.cfg.IsOwn(addr, udp) {
		return fault.AddressDenied.Errorf("%s is the proxy itself", addr)
	}
	if req.Guard == nil {
		return nil
	}
	return req.Guard.CheckAddr(addr)
}

// Permits reports whether the request could take route now, so that an open connection on it may serve. It returns
// the route with the request's own view of the endpoint.
func (d *Dialer) Permits(req *Request, route Route) (Route, bool) {
	old := route.Endpoint
	for _, endpoints := range [...][]svcbresolve.Endpoint{req.Alternatives, req.Plan.Endpoints} {
		for i := range endpoints {
			e := &endpoints[i]
			sameEndpoint := e.Target == old.Target && e.Port == old.Port && e.Kind == old.Kind
			if !sameEndpoint || d.transports(req, req.Plan, e)&route.Transport == 0 {
				continue
			}
			addrs, _ := d.allowedAddrs(req, req.Plan, e)
			if slices.Contains(addrs, route.Addr) {
				route.Endpoint = e
				return route, true
			}
		}
	}
	return route, false
}

// HasRoute reports whether Dial would find anything to try, with the addresses that the plan has so far.
func (d *Dialer) HasRoute(req *Request) bool {
	var buf [4]Route
	return len(d.listCandidates(req, req.Plan, buf[:]).routes) > 0
}
