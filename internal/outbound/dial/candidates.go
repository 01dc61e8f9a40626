package dial

import (
	"cmp"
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

// A lineup is the routes that a race may take, in order.
type lineup struct {
	routes []Route
	denial error // the first, if anything was denied
	// early is set if an endpoint that would come first is still waiting for its addresses.
	early bool
}

// lineUp lists the routes that the request may use, with those that failed lately at the end.
func (d *Dialer) lineUp(req *Request, plan *svcbresolve.Result, into []Route) lineup {
	l := lineup{routes: into[:0]}
	var demoted []Route
	for _, endpoints := range [...][]svcbresolve.Endpoint{req.Alternatives, plan.Endpoints} {
		for i := range endpoints {
			e := &endpoints[i]
			use := req.transports(plan, e)
			if use == 0 {
				continue
			}
			addrs, err := d.addresses(req, plan, e)
			l.denial = cmp.Or(l.denial, err)
			l.early = l.early || len(l.routes) == 0 && e.Pending && len(e.Addrs) == 0
			start := len(l.routes)
			for _, addr := range addrs {
				for _, transport := range [...]Transports{QUIC, TCP, UDP} {
					route := Route{Endpoint: e, Addr: addr, Transport: transport}
					switch {
					case use&transport == 0, slices.ContainsFunc(l.routes, route.sameAs), slices.ContainsFunc(demoted, route.sameAs):
					case d.failedLately(req, route):
						demoted = append(demoted, route)
					case len(l.routes)-start < maxAttemptsPerEndpoint:
						l.routes = append(l.routes, route)
					}
				}
			}
		}
	}
	l.routes = append(l.routes, demoted...)
	return l
}

func (req *Request) transports(plan *svcbresolve.Result, e *svcbresolve.Endpoint) Transports {
	use := TCP
	if req.Use != nil {
		use = req.Use(e)
	}
	if req.Parent != nil {
		use &= TCP
	}
	if req.ALPN != nil && plan.RequireECH && e.ECH == nil {
		return 0
	}
	return use
}

// sameAs reports whether two routes would do the same on the wire.
func (r Route) sameAs(other Route) bool {
	return r.Addr == other.Addr && r.Endpoint.Port == other.Endpoint.Port && r.Transport == other.Transport &&
		(r.Addr.IsValid() || r.Endpoint.Target == other.Endpoint.Target) && slices.Equal(r.Endpoint.ECH, other.Endpoint.ECH)
}

// byName stands for handing a parent the endpoint's name.
var byName = []netip.Addr{{}}

// addresses returns those of an endpoint that may be dialled, and why any other may not.
func (d *Dialer) addresses(req *Request, plan *svcbresolve.Result, e *svcbresolve.Endpoint) (allowed []netip.Addr, denial error) {
	if req.Guard != nil {
		if err := req.Guard.CheckEndpoint(e); err != nil {
			return nil, err
		}
	}
	unwanted := func(addr netip.Addr) bool {
		if addr.Is4() && d.cfg.NoIPv4 || addr.Is6() && d.cfg.NoIPv6 {
			return true
		}
		err := d.check(req, netip.AddrPortFrom(addr, e.Port), req.transports(plan, e) == UDP)
		denial = cmp.Or(denial, err)
		return err != nil
	}
	if allowed = e.Addrs; slices.ContainsFunc(allowed, unwanted) {
		allowed = slices.DeleteFunc(slices.Clone(allowed), unwanted)
	}
	if d.cfg.PreferIPv4 && len(allowed) > 1 && allowed[0].Is6() && allowed[1].Is4() {
		allowed = slices.Concat(allowed[1:2], allowed[:1], allowed[2:])
	}
	if req.Parent == nil {
		return allowed, denial
	}
	return forParent(req, plan, e, allowed, denial)
}

// forParent chooses between the checked addresses and the name, which lets the parent pick by its own place in the
// network (RFC 9460 §3.2).
func forParent(req *Request, plan *svcbresolve.Result, e *svcbresolve.Endpoint, allowed []netip.Addr, denial error) ([]netip.Addr, error) {
	strict := req.Guard != nil && req.Guard.Strict()
	hasAddrs := func(e svcbresolve.Endpoint) bool { return len(e.Addrs) > 0 }
	switch {
	case e.Pending && len(e.Addrs) == 0: // its CNAMEs and addresses have not been judged yet
		return nil, nil
	case req.Forward && denial != nil: // a URL can only carry the name, so every address has to pass
		return nil, denial
	case req.Forward && len(allowed) > 0:
		return byName, nil
	case denial != nil, e.FromHints, strict && slices.ContainsFunc(plan.Endpoints, hasAddrs):
		return allowed, denial
	case req.Guard != nil && len(allowed) == 0: // only the parent can resolve it
		if err := req.Guard.CheckAddr(netip.AddrPortFrom(netip.Addr{}, e.Port)); err != nil {
			return nil, err
		}
	}
	return byName, nil
}

func (d *Dialer) check(req *Request, addr netip.AddrPort, udp bool) error {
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
			if e.Target != old.Target || e.Port != old.Port || e.Kind != old.Kind || req.transports(req.Plan, e)&route.Transport == 0 {
				continue
			}
			if addrs, _ := d.addresses(req, req.Plan, e); slices.Contains(addrs, route.Addr) {
				route.Endpoint = e
				return route, true
			}
		}
	}
	return route, false
}
