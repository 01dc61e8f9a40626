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
)

const maxParallelRecords = 8 // for each source

// dohPathPattern is the form of RFC 9461 §5. A name server refuses a whole zone for a record that breaks that RFC.
var dohPathPattern = regexp.MustCompile(`^/[\w./~=&?-]*\{[?&]?dns\}[\w./~=&-]*$`)

// checkOwner refuses an owner name that is a CNAME. A record beside a CNAME keeps the whole zone from loading, and a
// record at a host that a wildcard CNAME covers takes the host's address away.
func (f *Factory) checkOwner(ctx context.Context, s Source) error {
	ownerIsCNAME, err := f.isCNAME(ctx, s.Name)
	if err != nil || !ownerIsCNAME {
		return err
	}
	hasPrefix := s.Name != s.origin.Host
	if hasPrefix {
		// A name such as _8443._https.host needs no address, so a wildcard may cover it. If a made-up sibling is a CNAME
		// too, a wildcard is the cause.
		isWildcard, siblingErr := f.isCNAME(ctx, "_"+s.Name)
		hostIsCNAME, hostErr := f.isCNAME(ctx, s.origin.Host)
		if err := cmp.Or(siblingErr, hostErr); err != nil {
			return err
		}
		if isWildcard && !hostIsCNAME {
			return nil
		}
	}
	return fmt.Errorf("%s is a CNAME, so it can have no records of its own; publish them at its target", s.Name)
}

func (f *Factory) isCNAME(ctx context.Context, name string) (bool, error) {
	plan, err := f.Prober.Resolver.Resolve(ctx, svcbresolve.Origin{Host: name, Port: httpsPort})
	if err != nil && !errors.Is(err, svcbresolve.ErrNotFound) {
		return false, err
	}
	isCNAMEAtName := func(step svcbresolve.Step) bool { return step.Action == svcbresolve.ActionCNAME && step.Name == name }
	return slices.ContainsFunc(plan.Trace, isCNAMEAtName), nil
}

// verifyAll returns the records that would work, and why each other would not.
func (f *Factory) verifyAll(ctx context.Context, s Source, records []svcb.Record) (working []svcb.Record, faults []string) {
	errs := make([]error, len(records))
	semaphore := make(chan struct{}, maxParallelRecords)
	var running sync.WaitGroup
	for i, r := range records {
		semaphore <- struct{}{}
		running.Go(func() {
			defer func() { <-semaphore }()
			errs[i] = f.verify(ctx, s, r)
		})
	}
	running.Wait()
	for i, r := range records {
		if errs[i] == nil {
			working = append(working, r)
		} else {
			faults = append(faults, fmt.Sprintf("endpoint %d %s: %v", r.Priority, r.Target, errs[i]))
		}
	}
	return working, faults
}

// verify tests that a record would work for clients (§6.2). Like a client it names only the origin in its handshakes,
// so it need not know whether ECH is in shared or split mode.
func (f *Factory) verify(ctx context.Context, s Source, r svcb.Record) error {
	if r.IsAlias() {
		return f.verifyAlias(ctx, s, r.Target)
	}
	e := svcbresolve.Endpoint{
		Kind:     svcbresolve.KindService,
		Priority: r.Priority,
		Port:     r.Port(s.origin.Port),
		ALPN:     r.ALPNSet(s.Type == dns.TypeHTTPS),
		Hints:    r.Hints(),
	}
	if err := validateService(s, r, e); err != nil {
		return err
	}
	if e.ALPN == nil {
		return nil // nothing says that it speaks TLS, or even TCP, so there is nothing to probe
	}
	if err := f.resolveTarget(ctx, s, r.Target, &e); err != nil {
		return err
	}
	if strings.HasPrefix(s.Name, dnsServerPrefix) && !r.Has(svcb.KeyPort) {
		return f.probeDNSDefaultPorts(ctx, s, r, e)
	}
	return f.probeWithECH(ctx, s, r, e)
}

// validateService finds the faults of a service record, whose endpoint is e, that show without a connection.
func validateService(s Source, r svcb.Record, e svcbresolve.Endpoint) error {
	isBadPort := s.Type == dns.TypeHTTPS && svcb.BadPort(e.Port) && e.Port != s.origin.Port
	lacksDoHPath := slices.ContainsFunc(e.ALPN, svcb.IsHTTP) && !r.Has(svcb.KeyDoHPath)
	switch {
	case e.Port == 0 || isBadPort:
		return fmt.Errorf("clients refuse port %d", e.Port)
	case r.Target != "." && !hostname.IsStrictName(r.Target):
		return errors.New("name servers want a target of letters, digits and inner hyphens")
	case slices.ContainsFunc(e.Hints, netip.Addr.Is4In6):
		return errors.New("an IPv4 address belongs in ipv4hint")
	case len(e.Hints) > maxHints || len(e.ALPN) > maxProtocols:
		return fmt.Errorf("more than %d hints or %d protocols", maxHints, maxProtocols)
	case r.Has(svcb.KeyDoHPath) && !dohPathPattern.Match(r.Value(svcb.KeyDoHPath)):
		return errors.New("dohpath must be a path with the variable dns, such as /dns-query{?dns}")
	case s.origin.Scheme == "dns" && (e.ALPN == nil || lacksDoHPath):
		return errors.New("a DNS server's record needs alpn, and with an HTTP version also dohpath")
	case e.ALPN == nil && r.Has(svcb.KeyECH):
		return errors.New("ech cannot be tested without alpn")
	}
	return nil
}

// resolveTarget fills in the endpoint's target and addresses. A target without addresses will do if there are hints.
func (f *Factory) resolveTarget(ctx context.Context, s Source, target string, e *svcbresolve.Endpoint) error {
	names := []string{target}
	if target == "." { // the owner (RFC 9460 §2.5.2), or the host if a prefixed owner has no address
		names = slices.Compact([]string{s.Name, s.origin.Host})
	}
	var lastErr error
	for _, name := range names {
		e.Target = name
		plan, err := f.Prober.Resolver.Resolve(ctx, svcbresolve.Origin{Host: name, Port: e.Port})
		if err == nil {
			e.Addrs = plan.Wait(ctx).Endpoints[0].Addrs
			return nil
		}
		lastErr = err
	}
	if errors.Is(lastErr, svcbresolve.ErrNotFound) && len(e.Hints) > 0 {
		return nil
	}
	return lastErr
}

// probeDNSDefaultPorts probes each protocol of a DNS server on that protocol's own default port (RFC 9461 §4.2).
func (f *Factory) probeDNSDefaultPorts(ctx context.Context, s Source, r svcb.Record, e svcbresolve.Endpoint) error {
	for _, id := range e.ALPN {
		oneProtocol := e
		oneProtocol.ALPN = []string{id}
		if svcb.IsHTTP(id) {
			oneProtocol.Port = httpsPort
		}
		if err := f.probeWithECH(ctx, s, r, oneProtocol); err != nil {
			return err
		}
	}
	return nil
}

// probeWithECH probes the endpoint with the record's ECH configs, or without ECH if the record has none.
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
		err = f.probe(ctx, s, e)
		if err == nil {
			return nil
		}
	}
	return err
}

// probe fails unless every address of the endpoint works with every protocol.
func (f *Factory) probe(ctx context.Context, s Source, e svcbresolve.Endpoint) error {
	trial := f.Prober.ProbeEndpoint(ctx, s.origin, e)
	probes := trial.Probes
	for _, probe := range probes {
		// An address that this machine has no route to is accepted if an A or AAAA record gives it, since the new
		// record then sends clients nowhere new (§7).
		if probe.Untested && !probe.Hint {
			continue
		}
		if fault, failed := trial.Diagnose(probe); failed {
			return errors.New(fault.Detail)
		}
	}
	if !slices.ContainsFunc(probes, check.Probe.Works) {
		return fmt.Errorf("no address of %s can be reached from here", e.Target)
	}
	return nil
}

// verifyAlias fails unless one of the target's endpoints has a valid certificate for the origin. Other faults in the
// target's records are for the target's operator to fix.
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
		if e.Port == plan.Origin.Port { // the default port, which for a client that follows the alias is the origin's
			e.Port = s.origin.Port
		}
		probes := f.Prober.ProbeEndpoint(ctx, s.origin, e).Probes
		for _, probe := range probes {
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

var guardPolicy = policy.Policy{Guard: policy.Guard{AllowPrivate: true}}

// CheckAddr implements dial.Guard.
func (Guard) CheckAddr(to netip.AddrPort) error {
	decision := guardPolicy.CheckAddr(policy.Request{}, to)
	if decision.Action == policy.Deny {
		return fault.AddressDenied.Errorf("%s is not dialled (%s)", to, decision.Rule)
	}
	return nil
}

// CheckEndpoint implements dial.Guard.
func (Guard) CheckEndpoint(*svcbresolve.Endpoint) error { return nil }

// Strict implements dial.Guard.
func (Guard) Strict() bool { return false }
