package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Limits on the connections that one record can cause.
const (
	maxHints      = 16
	maxProtocols  = 8
	maxECHConfigs = 8

	parallelRecords = 8
)

const httpsPort = 443

// dohPath is the form of RFC 9461 §5. A name server refuses a whole zone for a record that breaks that RFC.
var dohPath = regexp.MustCompile(`^/[\w./~=&?-]*\{[?&]?dns\}[\w./~=&-]*$`)

// checkOwner refuses a name that is a CNAME: a record beside one keeps the whole zone from loading, and one under a
// wildcard takes the host's address away. Only a port prefix may come from a wildcard.
func (f *Factory) checkOwner(ctx context.Context, s Source) error {
	cname, err := f.isCNAME(ctx, s.Name)
	if err != nil || !cname {
		return err
	}
	if s.Name != s.origin.Host {
		wildcard, siblingErr := f.isCNAME(ctx, "_"+s.Name)
		host, hostErr := f.isCNAME(ctx, s.origin.Host)
		if err := cmp.Or(siblingErr, hostErr); err != nil || wildcard && !host {
			return err
		}
	}
	return fmt.Errorf("%s is a CNAME, so it can have no records of its own; publish them at its target", s.Name)
}

func (f *Factory) isCNAME(ctx context.Context, name string) (bool, error) {
	plan, err := f.Prober.Resolver.Resolve(ctx, svcbresolve.Origin{Host: name, Port: httpsPort})
	if err != nil && !errors.Is(err, svcbresolve.ErrNotFound) {
		return false, err
	}
	return slices.ContainsFunc(plan.Trace, func(step svcbresolve.Step) bool { return step.Action == svcbresolve.ActionCNAME && step.Name == name }), nil
}

// verifyAll returns the records that would work, and why each other would not.
func (f *Factory) verifyAll(ctx context.Context, s Source, records []svcb.Record) (passed []svcb.Record, faults []string) {
	errs, slots := make([]error, len(records)), make(chan struct{}, parallelRecords)
	var running sync.WaitGroup
	for i, r := range records {
		slots <- struct{}{}
		running.Go(func() { errs[i] = f.verify(ctx, s, r); <-slots })
	}
	running.Wait()
	for i, r := range records {
		if errs[i] == nil {
			passed = append(passed, r)
		} else {
			faults = append(faults, fmt.Sprintf("endpoint %d %s: %v", r.Priority, r.Target, errs[i]))
		}
	}
	return passed, faults
}

// verify proves that a record would work for clients (§6.2). Like them it names only the origin, so it need not know
// whether ECH is in shared or split mode.
func (f *Factory) verify(ctx context.Context, s Source, r svcb.Record) error {
	if r.IsAlias() {
		return f.verifyAlias(ctx, s, r.Target)
	}
	https := s.Type == dns.TypeHTTPS
	e := svcbresolve.Endpoint{Kind: svcbresolve.KindService, Priority: r.Priority, Port: r.Port(s.origin.Port), ALPN: r.ALPNSet(https), Hints: r.Hints()}
	switch {
	case e.Port == 0 || https && svcb.BadPort(e.Port) && e.Port != s.origin.Port:
		return fmt.Errorf("clients refuse port %d", e.Port)
	case r.Target != "." && !hostname.IsStrictName(r.Target):
		return errors.New("name servers want a target of letters, digits and inner hyphens")
	case slices.ContainsFunc(e.Hints, netip.Addr.Is4In6):
		return errors.New("an IPv4 address belongs in ipv4hint")
	case len(e.Hints) > maxHints || len(e.ALPN) > maxProtocols:
		return fmt.Errorf("more than %d hints or %d protocols", maxHints, maxProtocols)
	case r.Has(svcb.KeyDoHPath) && !dohPath.Match(r.Value(svcb.KeyDoHPath)):
		return errors.New("dohpath must be a path with the variable dns, such as /dns-query{?dns}")
	case s.origin.Scheme == "dns" && (e.ALPN == nil || slices.ContainsFunc(e.ALPN, svcb.IsHTTP) && !r.Has(svcb.KeyDoHPath)):
		return errors.New("a DNS server's record needs alpn, and with an HTTP version also dohpath")
	case e.ALPN == nil && r.Has(svcb.KeyECH):
		return errors.New("ech cannot be tested without alpn")
	case e.ALPN == nil: // nothing says that it speaks TLS, or even TCP
		return nil
	}
	if err := f.findAddresses(ctx, s, r.Target, &e); err != nil {
		return err
	}
	if r.Has(svcb.KeyPort) || !strings.HasPrefix(s.Name, "_dns.") {
		return f.probeWithECH(ctx, s, r, e)
	}
	for _, id := range e.ALPN { // each has a default port of its own (RFC 9461 §4.2)
		one := e
		if one.ALPN = []string{id}; svcb.IsHTTP(id) {
			one.Port = httpsPort
		}
		if err := f.probeWithECH(ctx, s, r, one); err != nil {
			return err
		}
	}
	return nil
}

func (f *Factory) probeWithECH(ctx context.Context, s Source, r svcb.Record, e svcbresolve.Endpoint) error {
	if !r.Has(svcb.KeyECH) {
		return f.probe(ctx, s, e)
	}
	configs, err := ech.Usable(r.Value(svcb.KeyECH))
	if err != nil {
		return fmt.Errorf("ech cannot be used: %w", err)
	}
	// A list may hold GREASE that is meant not to work, so one config that does is enough.
	for _, config := range configs[:min(len(configs), maxECHConfigs)] {
		e.ECH = ech.List(config)
		if err = f.probe(ctx, s, e); err == nil {
			break
		}
	}
	return err
}

func (f *Factory) findAddresses(ctx context.Context, s Source, target string, e *svcbresolve.Endpoint) (err error) {
	names := []string{target}
	if target == "." {
		names = []string{s.Name, s.origin.Host}
	}
	for _, e.Target = range slices.Compact(names) {
		var plan *svcbresolve.Result
		if plan, err = f.Prober.Resolver.Resolve(ctx, svcbresolve.Origin{Host: e.Target, Port: e.Port}); err == nil {
			e.Addrs = plan.Wait(ctx).Endpoints[0].Addrs
			return nil
		}
	}
	if errors.Is(err, svcbresolve.ErrNotFound) && len(e.Hints) > 0 {
		return nil
	}
	return err
}

// probe wants every address and protocol to work. An address that this machine cannot route to passes only if DNS
// already gives it, since then the record adds nothing to it (§7).
func (f *Factory) probe(ctx context.Context, s Source, e svcbresolve.Endpoint) error {
	probes := f.Prober.Endpoint(ctx, s.origin.Host, e, check.Protocols(s.origin, e))
	for _, probe := range probes {
		if code, detail := check.Diagnose(probe, probes); code != "" && (probe.Hint || !probe.Untested) {
			return errors.New(detail)
		}
	}
	if !slices.ContainsFunc(probes, check.Probe.Works) {
		return fmt.Errorf("no address of %s can be reached from here", e.Target)
	}
	return nil
}

// verifyAlias wants one of the target's endpoints to serve the origin. The target's records are its own affair.
func (f *Factory) verifyAlias(ctx context.Context, s Source, target string) error {
	if target == s.Name {
		return errors.New("the alias points to itself")
	}
	if s.Type != dns.TypeHTTPS {
		return nil
	}
	plan, err := f.Prober.Resolver.Resolve(ctx, svcbresolve.Origin{Scheme: "https", Host: target})
	if err != nil {
		return err
	}
	err = fmt.Errorf("%s has no endpoint with an address", target)
	for _, e := range plan.Wait(ctx).Endpoints {
		if slices.Contains(e.Via, s.Name) {
			return errors.New("the alias leads back to the origin")
		}
		if e.Port == plan.Origin.Port { // the default, which through the alias is the origin's port
			e.Port = s.origin.Port
		}
		for _, probe := range f.Prober.Endpoint(ctx, s.origin.Host, e, check.Protocols(s.origin, e)) {
			if probe.Certificate == "valid" {
				return nil
			}
			err = errors.New(probe.Error)
		}
	}
	return err
}

// Guard keeps a document from aiming the factory's handshakes at cloud metadata and other link-local addresses.
type Guard struct{}

var anyButLinkLocal = policy.Policy{Guard: policy.Guard{AllowPrivate: true}}

// CheckAddr implements dial.Guard.
func (Guard) CheckAddr(to netip.AddrPort) error {
	if decision := anyButLinkLocal.CheckAddr(policy.Request{}, to); decision.Action == policy.Deny {
		return fault.AddressDenied.Errorf("%s is not dialled (%s)", to, decision.Rule)
	}
	return nil
}

// CheckEndpoint implements dial.Guard.
func (Guard) CheckEndpoint(*svcbresolve.Endpoint) error { return nil }

// Strict implements dial.Guard.
func (Guard) Strict() bool { return false }
