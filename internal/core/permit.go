package core

import (
	"cmp"
	"context"
	"errors"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/internal/outbound/routing"
	"github.com/svcbproxy/svcbproxy/internal/outbound/upstream"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A permit is an admitted request, with the terms on which it goes out. Services resolve and dial only through one, so
// nothing is looked up before admission, and no dial lacks its guard.
type permit struct {
	guard
	request  *Request
	resolver *svcbresolve.Resolver
	reporter *reporter

	useSVCB bool
	upgrade string        // one of the upgrade modes
	parent  *parent.Proxy // the preferred one; nil for a direct connection
	parents parent.List   // nil unless there are several ways to fail over between
	via     []string      // for a CONNECT to the parent
}

// routeTo sends the request to a route's target. The operator has chosen that, so it is dialled as a parent would be:
// directly, and past the address guard.
func (p *permit) routeTo(target *routing.Target, unguarded *policy.Policy) {
	p.target, p.policy = target, unguarded
	p.parent, p.parents = nil, nil
	p.request.Entry.RoutedTo = target.Authority()
}

func (p *permit) mayUseParent() bool { return p.parent != nil || p.parents != nil }

// origin returns what to resolve under a scheme. Without a scheme, the resolver asks for addresses only.
func (p *permit) origin(scheme string) Origin {
	staysHTTP := scheme == "http" && p.upgrade == UpgradeOff
	if !p.useSVCB || staysHTTP {
		scheme = ""
	}
	return Origin{Scheme: scheme, Host: hostname.ForLookup(p.asked.Host, p.request.Absolute), Port: p.asked.Port}
}

// resolve finds the endpoints. A name without addresses is no error if there is a parent, which may know better.
func (p *permit) resolve(ctx context.Context, scheme string) (plan *svcbresolve.Result, err error) {
	if p.target != nil {
		plan, err = p.target.Resolve(ctx, p.resolver)
	} else {
		plan, err = p.resolver.Resolve(ctx, p.origin(scheme))
	}
	return p.resolved(ctx, plan, err)
}

// resolved returns what the resolver's outcome means for the request.
func (p *permit) resolved(ctx context.Context, plan *svcbresolve.Result, err error) (*svcbresolve.Result, error) {
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case p.mayUseParent() && hasNoAddress(err):
		return plan, nil
	}
	return plan, err
}

// cached reports whether resolve would return without waiting.
func (p *permit) cached(scheme string) bool { return p.resolver.Cached(p.origin(scheme)) }

func hasNoAddress(err error) bool {
	return errors.Is(err, svcbresolve.ErrNotFound) || errors.Is(err, svcbresolve.ErrLookupFailed)
}

// An endpointFilter chooses the transports on which an endpoint may be dialled. None skips it.
type endpointFilter = func(*svcbresolve.Endpoint) dial.Transports

func (p *permit) dialRequest(plan *svcbresolve.Result, filter endpointFilter) dial.Request {
	if plan.Origin.Scheme == svcb.SchemeDNS {
		filter = keepingDNSProtocol(plan.Origin.Port, filter)
	}
	return dial.Request{
		Plan:     plan,
		Use:      filter,
		Guard:    &p.guard,
		Parent:   p.parent,
		Parents:  p.parents,
		Via:      p.via,
		Attempts: &p.request.Entry.Attempts,
	}
}

func (p *permit) fillUpstreamRequest(req *upstream.Request, plan *svcbresolve.Result, secure bool) {
	req.Dial = p.dialRequest(plan, nil)
	req.Resolver = p.resolver
	req.Secure = secure
	req.Absolute = p.request.Absolute
	req.Client = p.request.Connection
}

// connected records the route that the request got.
func (p *permit) connected(route dial.Route) {
	entry := p.request.Entry
	entry.Route = route
	entry.Status = cmp.Or(entry.Status, p.request.OpenStatus)
	entry.NoteParent()
}
