package proxy

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/access"
	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/internal/outbound/parent"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// A job is one tunnel, UDP flow or HTTP request, from whichever door. It is also the guard of its own dials.
type job struct {
	*engine
	server  *Server
	visitor *visitor
	entry   *journal.Entry

	role        string // from a client certificate
	credentials credentials
	via         []string // the request's Via field
	ask         policy.Request
	decision    policy.Decision
	parent      *parent.Proxy
}

// credentials are kept, and not just the user, so that a connection inside a tunnel is judged by the current passwords.
type credentials struct {
	user, password string
	given          bool
}

func (s *Server) newJob(v *visitor, door journal.Door) *job {
	e := s.engine.Load()
	role := v.cert.Role(e.clientCAs)
	return &job{
		engine: e, server: s, visitor: v, role: role, credentials: v.credentials,
		entry: &journal.Entry{Start: time.Now(), Door: door, Client: v.addr, User: role},
	}
}

// finish closes the job's entry.
func (j *job) finish(err error) { j.server.journal.Close(j.entry, err) }

func (e *engine) checkClient(client netip.Addr) error {
	if len(e.cfg.Clients) > 0 && !hostname.InNetworks(e.cfg.Clients, client) {
		return fault.Denied.Errorf("%s may not use this proxy (--clients)", client)
	}
	return nil
}

var errNoCertificate = fault.Unauthenticated.Errorf("this proxy needs a client certificate")

func (j *job) needsPassword() bool { return j.passwords != nil && j.role == "" }

// authenticate establishes who asks. It runs for each request, so a reload applies to connections that are open.
func (j *job) authenticate() error {
	v := j.visitor
	j.ask = policy.Request{Client: v.addr.Addr(), User: j.role, Role: j.role}
	switch err := cmp.Or(v.refusal, j.checkClient(j.ask.Client)); {
	case err != nil:
		return err
	case j.needsPassword() && !j.credentials.given:
		return access.ErrMissing
	case j.needsPassword():
		if err := j.passwords.Check(j.ask.Client, j.credentials.user, j.credentials.password); err != nil {
			return err // without the name, since people type passwords there
		}
		j.ask.User, j.ask.Role, j.entry.User = j.credentials.user, j.credentials.user, j.credentials.user
	case v.secure && j.role == "" && j.cfg.needsCertificate():
		return errNoCertificate
	}
	return nil
}

// admit decides whether the client may have the origin, before anything is looked up.
func (j *job) admit(origin svcbresolve.Origin) error {
	j.entry.Origin = origin
	if err := j.authenticate(); err != nil {
		return err
	}
	if slices.ContainsFunc(j.via, func(hops string) bool { return strings.Contains(hops, j.server.pseudonym) }) {
		return fault.Loop.Errorf("the request has been through this proxy before")
	}
	j.ask.Host, j.ask.Port = origin.Host, origin.Port
	j.decision = j.policy.Decide(j.ask)
	j.entry.Rule = j.decision.Rule
	if j.noteReport(j.decision); j.decision.Action == policy.Deny {
		return denial(fault.Denied, hostname.Join(origin.Host, origin.Port), j.decision)
	}
	if url := cmp.Or(j.decision.Parent, j.cfg.Parent); url != "" && (j.decision.Parent != "" || !j.parentBypass.Match(origin.Host, origin.Port)) {
		j.parent = j.parents[url]
	}
	return nil
}

func denial(kind *fault.Kind, what string, decision policy.Decision) error {
	err := kind.Errorf("%s is denied by policy (%s)", what, decision.Rule)
	err.Rule = decision.Rule
	return err
}

// forbids returns the denial for an option of the rule that allowed the job.
func (j *job) forbids(what string) error { return denial(fault.Denied, what, j.decision) }

func (j *job) noteReport(decision policy.Decision) {
	if decision.Action == policy.Report && j.entry.WouldDeny == "" {
		j.entry.WouldDeny = decision.Rule
	}
}

func (j *job) usesSVCB() bool {
	return !j.decision.NoSVCB && !j.noSVCB.Match(j.ask.Host, j.ask.Port)
}

func (j *job) upgradeMode() string { return cmp.Or(j.decision.Upgrade, j.cfg.Upgrade) }

// origin returns what to resolve for the job under a scheme.
func (j *job) origin(scheme string) svcbresolve.Origin {
	if !j.usesSVCB() || scheme == "http" && j.upgradeMode() == off {
		scheme = ""
	}
	return svcbresolve.Origin{Scheme: scheme, Host: j.ask.Host, Port: j.ask.Port}
}

// resolve finds the endpoints. A name without addresses is no error if there is a parent, which may know better.
func (j *job) resolve(ctx context.Context, scheme string) (*svcbresolve.Result, error) {
	plan, err := j.resolver.Resolve(ctx, j.origin(scheme))
	switch {
	case err != nil && ctx.Err() != nil:
		return nil, context.Cause(ctx)
	case j.parent != nil && (errors.Is(err, svcbresolve.ErrNotFound) || errors.Is(err, svcbresolve.ErrLookupFailed)):
		return plan, nil
	}
	return plan, err
}

func (j *job) dialRequest(plan *svcbresolve.Result, use func(*svcbresolve.Endpoint) dial.Transports) dial.Request {
	req := dial.Request{Plan: plan, Use: use, Guard: j, Parent: j.parent, Attempts: &j.entry.Attempts}
	if j.parent != nil {
		req.Via = append(slices.Clip(j.via), "1.1 "+j.server.pseudonym)
	}
	return req
}

// arrived records the route that the job got, and shows the entry as live.
func (j *job) arrived(route dial.Route) {
	j.entry.Route = route
	if j.parent != nil {
		j.entry.Parent = j.parent.String()
	}
	if len(j.policy.Rules) > 0 {
		decision, _ := j.policy.CheckNames(j.ask, route.Endpoint.Via, route.Endpoint.Port)
		if j.noteReport(decision); route.Addr.IsValid() {
			j.noteReport(j.policy.CheckAddr(j.ask, netip.AddrPortFrom(route.Addr, route.Endpoint.Port)))
		}
	}
	j.server.journal.Publish(j.entry)
}

// CheckEndpoint implements dial.Guard.
func (j *job) CheckEndpoint(e *svcbresolve.Endpoint) error {
	if decision, name := j.policy.CheckNames(j.ask, e.Via, e.Port); decision.Action == policy.Deny {
		return denial(fault.Denied, j.ask.Host+" leads to "+hostname.Join(name, e.Port)+", which", decision)
	}
	return nil
}

// CheckAddr implements dial.Guard.
func (j *job) CheckAddr(to netip.AddrPort) error {
	if !to.Addr().IsValid() {
		if j.decision.NeedsAddress() {
			return denial(fault.AddressDenied, j.ask.Host+", whose address only the parent knows,", j.decision)
		}
		return nil
	}
	if decision := j.policy.CheckAddr(j.ask, to); decision.Action == policy.Deny {
		return denial(fault.AddressDenied, to.String(), decision)
	}
	return nil
}

// Strict implements dial.Guard.
func (j *job) Strict() bool { return j.policy.RestrictsAddresses() }
