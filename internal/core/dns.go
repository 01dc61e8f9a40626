package core

import (
	"cmp"
	"context"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// DNSMediaType is the content type of a DNS message (RFC 8484 §6).
const DNSMediaType = dnsmsg.MediaType

// A DNSClient is a client that waits for the reply to a query.
type DNSClient interface {
	// Reply sends a DNS message, which may be cached for ttl.
	Reply(message []byte, ttl time.Duration) error
}

// A DNSForwarder answers queries for clients that run the SVCB procedure themselves (RFC 9460 §3.2). It tells them
// only of names that they may reach.
type DNSForwarder struct {
	admission *admission
	resolver  *svcbresolve.Resolver
}

// Serve answers one query. A denied name gets DNS's own refusal.
func (d *DNSForwarder) Serve(ctx context.Context, req *Request, query []byte, client DNSClient) error {
	filter := nameFilter{admission: d.admission, request: req}
	reply, ttl, err := d.resolver.Respond(ctx, query, filter.allows)
	if err != nil {
		return fault.From(err, fault.BadRequest)
	}
	d.report(ctx, query, filter.permit)
	req.Entry.Sent.Store(int64(len(query)))
	req.Entry.Received.Store(int64(len(reply)))

	err = client.Reply(reply, ttl)
	if dnsmsg.Rcode(reply) == dns.RcodeRefused { // otherwise a denied target was only left out
		err = cmp.Or(filter.denial, err)
	}
	req.Finish(err)
	return nil
}

// NoteLookup judges a host that a client has asked about, and looks nothing up. Only a denial, or one that is to be
// reported, gets an entry in the journal.
func (d *DNSForwarder) NoteLookup(req *Request, host string) {
	_, err := d.admission.admit(req, Origin{Host: host, Port: httpsPort})
	if err != nil || req.Entry.WouldDeny != "" {
		req.Finish(err)
	}
}

// Nonexistent reports whether a host is known not to exist, whatever port the client will ask for. It looks up only a
// host that is allowed for https, and leaves no entry in the journal.
func (d *DNSForwarder) Nonexistent(ctx context.Context, req *Request, host string) bool {
	needsNoDNS := len(d.admission.Parents) > 0 || d.admission.Routes.HasHost(host) // a parent may know more names than we do
	if needsNoDNS {
		return false
	}
	_, err := d.admission.admit(req, Origin{Host: host, Port: httpsPort})
	return err == nil && d.resolver.Nonexistent(ctx, host)
}

// report records would_deny if enforcing would refuse the query, and not just leave a target out of the reply. p is nil
// for a query that was not admitted.
func (d *DNSForwarder) report(ctx context.Context, query []byte, p *permit) {
	if p == nil || p.reporter == nil || p.request.Entry.WouldDeny != "" {
		return
	}
	enforcing := &enforcingGuard{guard: &p.guard}
	isQueryName := true // it comes first, and has been admitted
	allows := func(name string) bool {
		allowed := isQueryName || enforcing.CheckEndpoint(&svcbresolve.Endpoint{Via: []string{name}, Port: p.asked.Port}) == nil
		isQueryName = false
		return allowed
	}
	reply, _, err := d.resolver.Respond(ctx, query, allows)
	if err == nil && dnsmsg.Rcode(reply) == dns.RcodeRefused {
		p.request.Entry.WouldDeny = enforcing.reported
	}
}

// A nameFilter judges the names of a DNS answer as a request for the first of them would be.
type nameFilter struct {
	admission *admission
	request   *Request
	permit    *permit // for the query's own name, without which no other is asked about
	denial    error   // the first
}

func (f *nameFilter) allows(name string) bool {
	err := f.check(name)
	f.denial = cmp.Or(f.denial, err)
	return err == nil
}

func (f *nameFilter) check(name string) (err error) {
	if f.permit != nil {
		return f.permit.CheckEndpoint(&svcbresolve.Endpoint{Via: []string{name}, Port: f.permit.asked.Port})
	}
	// A query has no port unless its name has a prefix, so it stands for https.
	_, host, port := hostname.CutPrefix(name)
	f.permit, err = f.admission.admit(f.request, Origin{Host: host, Port: port})
	if err == nil && f.permit.target != nil { // with an answer, the client would go around the route
		return fault.Denied.Errorf("%s has a route, so it has no records: ask the proxy for it by name", host)
	}
	return err
}
