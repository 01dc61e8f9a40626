package publish

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/tool/check"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Limits on the connections that one record can cause.
const (
	maxHints      = 16
	maxProtocols  = 8
	maxECHConfigs = 8
)

const maxParallelRecords = 8 // for each source

// errNoRoute is wrapped by the error of an endpoint that could not be tested at all.
var errNoRoute = errors.New("this machine has no route")

// verifyAll returns the records that would work, and why each other would not.
func (f *Factory) verifyAll(ctx context.Context, c Change, records []svcb.Record) (working []svcb.Record, faults []string) {
	errs := make([]error, len(records))
	semaphore := make(chan struct{}, maxParallelRecords)
	var running sync.WaitGroup
	for i, r := range records {
		semaphore <- struct{}{}
		running.Go(func() {
			defer func() { <-semaphore }()
			errs[i] = f.verify(ctx, c, r)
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

// verify tests a record at the addresses that clients will get from DNS. The hosts file and the local records count
// only where DNS is off, or gives addresses that this machine has no route to.
func (f *Factory) verify(ctx context.Context, c Change, r svcb.Record) error {
	local := localQuerier(f.Prober.Resolver)
	v := verifier{Change: c, prober: f.Prober, names: f.DNS.orWhereOff(local)}
	err := v.verify(ctx, r)
	if errors.Is(err, errNoRoute) {
		v.names = local
		return v.verify(ctx, r)
	}
	return err
}

// A verifier tests that the records of a change would work for clients (§6.2). Like a client it names only the origin
// in its handshakes, so it need not know whether ECH is in shared or split mode.
type verifier struct {
	Change
	prober *check.Prober
	names  querier
}

func (v verifier) verify(ctx context.Context, r svcb.Record) error {
	if r.IsAlias() {
		return v.verifyAlias(ctx, r.Target)
	}
	e := v.endpointOf(r)
	if err := v.validateService(r, e); err != nil {
		return err
	}
	if !v.canProbe(e) {
		return nil
	}
	if err := v.resolveTarget(ctx, &e); err != nil {
		return err
	}
	for _, listener := range r.Listeners(e.ALPN, v.origin.Scheme, v.origin.Port) {
		e.Port, e.ALPN = listener.Port, listener.ALPN
		if !v.canProbe(e) {
			continue
		}
		if err := v.probeWithECH(ctx, r, e); err != nil {
			return err
		}
	}
	return nil
}

// endpointOf returns the endpoint of a service record, still without addresses.
func (v verifier) endpointOf(r svcb.Record) svcbresolve.Endpoint {
	return svcbresolve.Endpoint{
		Kind:     svcbresolve.KindService,
		Priority: r.Priority,
		Target:   r.Target,
		Port:     r.Port(v.origin.Port),
		ALPN:     r.ALPNSet(v.Type == dns.TypeHTTPS),
		Hints:    r.Hints(),
	}
}

// canProbe reports whether an endpoint has a protocol to test. Without alpn, nothing says that it speaks TLS or even TCP.
func (v verifier) canProbe(e svcbresolve.Endpoint) bool {
	return e.ALPN != nil && len(check.Protocols(v.origin, e)) > 0
}

// refusesPort reports whether clients would skip an endpoint for its port (RFC 9460 §9).
func (v verifier) refusesPort(port uint16) bool {
	return port == 0 || (v.Type == dns.TypeHTTPS && svcb.BadPort(port) && port != v.origin.Port)
}

// unusualExpression matches a dotted name or a prefix length in a URI template. BIND takes some of those for errors.
var unusualExpression = regexp.MustCompile(`\{[^}]*[.:]`)

// validateService finds the faults of a service record, whose endpoint is e, that show without a connection. For most
// of them a name server would refuse the whole zone.
func (v verifier) validateService(r svcb.Record, e svcbresolve.Endpoint) error {
	faults := check.RecordFaults(v.origin.Scheme, r)
	switch {
	case len(faults) > 0:
		return fmt.Errorf("%s. %s", faults[0].Detail, faults[0].Fix)
	case v.refusesPort(e.Port):
		return fmt.Errorf("clients refuse port %d", e.Port)
	case r.Target != "." && !hostname.IsStrictName(r.Target):
		return errors.New("name servers want a target of letters, digits and inner hyphens")
	case slices.ContainsFunc(e.Hints, netip.Addr.Is4In6):
		return errors.New("an IPv4 address belongs in ipv4hint")
	case len(e.Hints) > maxHints || len(e.ALPN) > maxProtocols:
		return fmt.Errorf("more than %d hints or %d protocols", maxHints, maxProtocols)
	case unusualExpression.Match(r.Value(svcb.KeyDoHPath)):
		return errors.New(`name servers want a dohpath without "." or ":" between its braces`)
	case v.origin.Scheme == svcb.SchemeDNS && e.ALPN == nil:
		return errors.New("name servers want alpn in a DNS server's record, even beside oots")
	case r.Has(svcb.KeyECH) && !v.canProbe(e):
		return errors.New("ech cannot be tested without a protocol over TLS or QUIC in alpn")
	}
	return nil
}

// resolveTarget fills in the endpoint's addresses, and spells out a target of ".". Hints will do in place of addresses.
func (v verifier) resolveTarget(ctx context.Context, e *svcbresolve.Endpoint) error {
	names := []string{e.Target}
	if e.Target == "." { // the owner (RFC 9460 §2.5.2), or the host if a prefixed owner has no address
		names = slices.Compact([]string{v.Name, v.origin.Host})
		e.Target = v.Name
		ownerLosesAddresses := v.ownerFromWildcard && v.Name != v.host()
		if ownerLosesAddresses {
			names = names[1:]
		}
	}
	for _, name := range names {
		addrs, err := v.names.addresses(ctx, name)
		if err != nil {
			return err
		}
		e.Target, e.Addrs = name, addrs
		if len(addrs) > 0 {
			return nil
		}
	}
	if len(e.Hints) == 0 {
		return fmt.Errorf("%s has no address in DNS, and the record has no hint", e.Target)
	}
	e.Addrs, e.FromHints = e.Hints, true
	return nil
}

// probeWithECH probes the endpoint with the record's ECH configs, or without ECH if the record has none.
func (v verifier) probeWithECH(ctx context.Context, r svcb.Record, e svcbresolve.Endpoint) error {
	if !r.Has(svcb.KeyECH) {
		return v.probe(ctx, e)
	}
	configs, err := ech.Usable(r.Value(svcb.KeyECH))
	if err != nil {
		return fmt.Errorf("ech cannot be used: %w", err)
	}
	// A list may hold GREASE that is meant not to work, so one config that does is enough.
	for _, config := range configs[:min(len(configs), maxECHConfigs)] {
		e.ECH = ech.List(config)
		err = v.probe(ctx, e)
		if err == nil {
			return nil
		}
	}
	return err
}

// probe fails unless every address of the endpoint works with every protocol.
func (v verifier) probe(ctx context.Context, e svcbresolve.Endpoint) error {
	trial := v.prober.ProbeEndpoint(ctx, v.origin, e)
	for _, probe := range trial.Probes {
		// An address that this machine has no route to is accepted if an A or AAAA record gives it, since the new
		// record then sends clients nowhere new (§7).
		if probe.Untested && !probe.Hint {
			continue
		}
		if fault, failed := trial.Diagnose(probe); failed {
			return errors.New(fault.Detail)
		}
	}
	if !slices.ContainsFunc(trial.Probes, check.Probe.Works) {
		return fmt.Errorf("%w to any address of %s", errNoRoute, e.Target)
	}
	return nil
}
