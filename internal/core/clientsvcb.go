package core

import (
	"context"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/wire/proxydns"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A recordService serves clients that do their own SVCB (RFC 9460 §3.2). They get the records with the answer to their
// CONNECT, and a connection to just the host and port that they asked for.
type recordService struct {
	admission   *admission
	intercepted *hostname.Set
	schemes     map[uint16]string
	referrals   *referrals
}

// A subject is the origin whose records a client asks for. It is not always that of the tunnel.
type subject struct {
	guard
	scheme string // under which the tunnel's origin is resolved, if name is empty
	name   string // of the records
}

// plan resolves the host of a request that asks for records, and sets the request's SVCBResponse.
//
// It returns neither a plan nor an error if the request is to be served like any other: it does not ask, or the proxy stands
// in for the origin.
func (s *recordService) plan(ctx context.Context, p *permit, transport dial.Transports) (*svcbresolve.Result, error) {
	req := p.request
	if req.SVCB == nil {
		return nil, nil
	}
	subject, err := s.admitSubject(p)
	if err != nil {
		return nil, err
	}
	if s.standsInFor(p.asked.Host, p.asked.Port) || s.standsInFor(subject.asked.Host, subject.asked.Port) {
		req.withholdRecords()
		return nil, nil
	}
	if s.ignoresRecords(&p.guard) || s.ignoresRecords(&subject.guard) {
		subject.scheme, subject.name = "", ""
	}

	plan, records, err := p.resolveForClient(ctx, subject)
	req.Entry.Plan = plan
	if plan != nil && len(plan.Endpoints) > 0 {
		if denial := p.checkOrigin(ctx, plan); denial != nil {
			return nil, denial
		}
	}

	found := subject.review(records)
	req.SVCBResponse = &proxydns.Response{Records: found.records, CancelledOn: found.meeting(req.SVCB.CancelOn, transport)}
	s.referrals.add(p, subject, found)
	if met := req.SVCBResponse.CancelledOn; len(met) > 0 {
		return nil, fault.Cancelled.Errorf("the client wants no connection on %s", proxydns.ListConditions(met))
	}
	return plan, err
}

// resolveForClient is resolve for a client that asks for the subject's records.
func (p *permit) resolveForClient(ctx context.Context, s *subject) (*svcbresolve.Result, []svcbresolve.Record, error) {
	origin := p.origin("")
	origin.Scheme = s.scheme
	admitted := p.asked.Host
	query := svcbresolve.ClientQuery{
		Name:   s.name,
		Type:   p.request.SVCB.Type,
		Permit: func(host string) bool { return host == admitted || s.permitsName(host) },
	}
	plan, records, err := p.resolver.ResolveForClient(ctx, origin, query)
	plan, err = p.resolved(ctx, plan, err)
	return plan, records, err
}

// withholdRecords answers with an empty list, if the request asks for records.
func (r *Request) withholdRecords() {
	if r.SVCB != nil {
		r.SVCBResponse = new(proxydns.Response)
	}
}

// standsInFor reports whether an origin is routed or intercepted. With its records, a client would go around that.
func (s *recordService) standsInFor(host string, port uint16) bool {
	return s.admission.Routes.Find(host, port) != nil || port != httpPort && s.intercepted.Match(host, port)
}

func (s *recordService) ignoresRecords(g *guard) bool {
	return g.decision.NoSVCB || s.admission.NoSVCB.Match(g.asked.Host, g.asked.Port)
}

// admitSubject finds out whose records are asked for. A name that the client has given is judged as a tunnel to it would be.
func (s *recordService) admitSubject(p *permit) (*subject, error) {
	asked := p.request.SVCB
	sub := &subject{guard: p.guard, name: asked.Name}
	scheme, hasScheme := s.schemes[p.asked.Port]
	_, isLiteral := hostname.Addr(p.asked.Host)
	ownName := Origin{Scheme: "https", Host: p.asked.Host, Port: p.asked.Port}.RecordName()
	namesOwnRecords := asked.Type == dns.TypeHTTPS && asked.Name == ownName && p.asked.Port != httpPort
	switch {
	case namesOwnRecords:
		sub.scheme, sub.name = "https", ""
	case asked.Name != "":
		host, port := originOfRecords(asked, p.asked.Port)
		return sub, sub.moveTo(p, host, port)
	case isLiteral:
	case asked.Type == dns.TypeHTTPS && p.asked.Port == httpPort: // RFC 9460 §9.5
		sub.scheme, sub.asked.Port = "http", httpsPort
	case asked.Type == dns.TypeHTTPS:
		sub.scheme = "https"
	case hasScheme:
		sub.scheme = scheme
	default: // without a scheme there is no prefix
		sub.name = p.asked.Host
	}
	return sub, nil
}

// originOfRecords takes the prefix off the name in a request. Where that has no port, it is the tunnel's.
func originOfRecords(asked *proxydns.Request, tunnelPort uint16) (host string, port uint16) {
	_, host, port = hostname.CutPrefix(asked.Name)
	label, rest, _ := strings.Cut(asked.Name, ".")
	switch {
	case host != asked.Name:
		return host, port
	case strings.HasPrefix(label, "_") && rest != "":
		return rest, tunnelPort
	case asked.Type == dns.TypeHTTPS:
		return host, httpsPort
	}
	return host, tunnelPort
}

// moveTo makes another origin the subject, if the permit's client may have that too.
func (s *subject) moveTo(p *permit, host string, port uint16) (err error) {
	s.asked.Host, s.asked.Port = host, port
	if s.asked != p.asked {
		p.request.Entry.RecordsOf = hostname.Join(host, port)
	}
	s.decision, err = p.checkBeside(p.request.Entry, s.asked, "the name "+s.name)
	return err
}

// permitsName reports whether a name on the way may be looked up, and its records told.
func (s *subject) permitsName(name string) bool { return s.permitsTarget(name, s.asked.Port) }

func (s *subject) permitsTarget(name string, port uint16) bool {
	_, host, _ := svcb.OriginOf(name)
	return s.CheckEndpoint(&svcbresolve.Endpoint{Via: []string{host}, Port: port}) == nil
}

// checkOrigin makes the checks of a dial ahead of it, because a client that is denied must learn nothing, even if it cancels.
func (p *permit) checkOrigin(ctx context.Context, plan *svcbresolve.Result) error {
	for {
		err := p.checkAddrs(originEndpoint(plan))
		if err == nil || plan.Complete() || ctx.Err() != nil {
			return err
		}
		plan = plan.Next(ctx)
	}
}

// checkAddrs returns a denial unless the endpoint's names pass, and one of its addresses, if it has any.
func (p *permit) checkAddrs(e *svcbresolve.Endpoint) error {
	if err := p.CheckEndpoint(e); err != nil {
		return err
	}
	check := func(addr netip.Addr) error { return p.CheckAddr(netip.AddrPortFrom(addr, e.Port)) }
	switch {
	case len(e.Addrs) == 0 && p.decision.NeedsAddress():
		return denial(fault.AddressDenied, p.asked.Host+", which has no address of its own,", p.decision)
	case len(e.Addrs) == 0, slices.ContainsFunc(e.Addrs, func(addr netip.Addr) bool { return check(addr) == nil }):
		return nil
	}
	return check(e.Addrs[0])
}

// noteNextHop tells a client that asked for records where its connection leads, so that it can compare that with its choice.
func (p *permit) noteNextHop(route dial.Route) {
	response := p.request.SVCBResponse
	if response == nil {
		return
	}
	response.NextHop = route.Endpoint.Target
	if route.Addr.IsValid() {
		response.NextHop = route.Addr.String()
	}
	response.CNAMEs, response.FromDNS = route.Endpoint.CNAMEs(route.Addr)
}
