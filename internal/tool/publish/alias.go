package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Limits of following an alias, which are those of the proxy.
const (
	maxAliasHops     = 8
	maxAliasServices = 16
)

// verifyAlias fails unless one of the target's endpoints has a valid certificate for the origin. Other faults in the
// target's records are for the target's operator to fix.
func (v verifier) verifyAlias(ctx context.Context, target string) error {
	if target == v.Name {
		return errors.New("the alias points to itself")
	}
	if v.Type != dns.TypeHTTPS {
		return nil
	}
	endpoints, err := v.followAlias(ctx, target)
	if err != nil {
		return err
	}
	var failure, untested, unresolved error
	for _, e := range endpoints {
		if err := v.resolveTarget(ctx, &e); err != nil {
			unresolved = cmp.Or(unresolved, err)
			continue
		}
		for _, probe := range v.prober.ProbeEndpoint(ctx, v.origin, e).Probes {
			switch {
			case probe.HasValidCertificate():
				return nil
			case probe.Untested:
				untested = fmt.Errorf("%w to any address of %s", errNoRoute, e.Target)
			default:
				failure = cmp.Or(failure, errors.New(probe.Error))
			}
		}
	}
	return cmp.Or(failure, untested, unresolved)
}

// followAlias returns the endpoints behind an alias, still without addresses. The last is the last alias target.
func (v verifier) followAlias(ctx context.Context, target string) ([]svcbresolve.Endpoint, error) {
	for hops := 0; ; {
		set, names, err := v.names.resolve(ctx, dnsmsg.Question{Name: target, Type: dns.TypeHTTPS})
		hops += len(names)
		switch {
		case err != nil:
			return nil, err
		case slices.Contains(names, v.Name):
			return nil, errors.New("the alias leads back to the origin")
		case hops > maxAliasHops:
			return nil, fmt.Errorf("the alias leads through more than %d aliases and CNAMEs", maxAliasHops)
		}
		records := unpackByPriority(set)
		fallback := svcbresolve.Endpoint{Kind: svcbresolve.KindAlias, Target: target, Port: v.origin.Port}
		switch {
		case len(records) == 0 || !records[0].IsAlias():
			owner := names[len(names)-1]
			return append(v.servicesOf(records, owner), fallback), nil
		case !hostname.IsName(records[0].Target): // such as ".", which counts as no record
			return []svcbresolve.Endpoint{fallback}, nil
		}
		target = records[0].Target
	}
}

// unpackByPriority returns no records if one is malformed (RFC 9460 §2.2).
func unpackByPriority(set []dnsmsg.Record) []svcb.Record {
	var records []svcb.Record
	for _, r := range set {
		record, err := svcb.Unpack(r.Data)
		if err != nil {
			return nil
		}
		records = append(records, record)
	}
	slices.SortStableFunc(records, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })
	return records
}

// servicesOf returns the endpoints of those service records of an owner that clients would use.
func (v verifier) servicesOf(records []svcb.Record, owner string) (endpoints []svcbresolve.Endpoint) {
	for _, r := range records[:min(len(records), maxAliasServices)] {
		e := v.endpointOf(r)
		if e.Target == "." {
			e.Target = owner
		}
		needsLaterKey := slices.ContainsFunc(r.Mandatory(), func(key svcb.Key) bool { return !key.InRFC9460() })
		usable := r.Consistent() == nil && !needsLaterKey && hostname.IsName(e.Target) && !v.refusesPort(e.Port)
		if usable {
			endpoints = append(endpoints, e)
		}
	}
	return endpoints
}
