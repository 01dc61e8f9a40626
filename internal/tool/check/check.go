// Package check connects to everything that a site's records promise, and says what is wrong and how to fix it.
package check

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Check checks an origin. An http one is checked as https, since that is what its records describe.
func (p *Prober) Check(ctx context.Context, origin svcbresolve.Origin) Report {
	origin = origin.Secure()
	r := Report{Origin: origin.String(), Probes: []Probe{}, Faults: []Fault{}, Notes: []string{}}
	plan, err := p.resolve(ctx, origin)
	if plan == nil {
		r.addFault(lookupFault(err.Error()))
		return r
	}
	plan = plan.Wait(ctx)
	r.checkRecords(plan)
	if err != nil {
		r.checkFailedResolution(plan, err)
		return r
	}

	trials := p.probeEndpoints(ctx, origin, plan.Endpoints)
	for i, trial := range trials {
		isFallback := trial.Endpoint.Kind != svcbresolve.KindService && i > 0
		r.Probes = append(r.Probes, trial.Probes...)
		r.checkAddresses(plan, trial.Endpoint, isFallback)
		r.checkProbes(trial, isFallback)
		r.checkSupportedGroups(plan, trial)
	}
	wasTested := func(probe Probe) bool { return !probe.Untested }
	if len(r.Probes) > 0 && !slices.ContainsFunc(r.Probes, wasTested) {
		r.addFault(Fault{
			Code:   codeUnreachable,
			Detail: "this machine has no route to any address of " + origin.Host,
			Fix:    "Run check on a machine that has a route there. The site itself may be fine.",
		})
	}
	if origin.Scheme == "https" && slices.ContainsFunc(r.Probes, Probe.Works) {
		p.compareDocument(ctx, &r, origin, trials)
	}
	r.OK = len(r.Faults) == 0
	return r
}

// probeEndpoints probes the endpoints in parallel. A fallback gets no probe if an earlier endpoint already tests its
// addresses and port over TCP.
func (p *Prober) probeEndpoints(ctx context.Context, origin svcbresolve.Origin, endpoints []svcbresolve.Endpoint) []Trial {
	trials := make([]Trial, len(endpoints))
	var running sync.WaitGroup
	for i, e := range endpoints {
		testsSameServers := func(earlier svcbresolve.Endpoint) bool {
			sameServers := earlier.Port == e.Port && slices.Equal(earlier.Addrs, e.Addrs)
			return sameServers && slices.ContainsFunc(Protocols(origin, earlier), svcb.OverTCP)
		}
		if e.Kind != svcbresolve.KindService && slices.ContainsFunc(endpoints[:i], testsSameServers) {
			trials[i] = Trial{origin: origin, Endpoint: e}
			continue
		}
		running.Go(func() {
			trials[i] = p.ProbeEndpoint(ctx, origin, e)
			trials[i].echOffers = p.askForECHKeys(ctx, trials[i])
		})
	}
	running.Wait()
	return trials
}

// checkFailedResolution says why nothing has an address, unless the faults of the records and queries explain it.
func (r *Report) checkFailedResolution(plan *svcbresolve.Result, err error) {
	hasRecords := len(plan.Endpoints) > 1
	switch {
	case isBlocked(plan):
		r.addFault(blockedFault(err.Error()))
	case hostname.Within(plan.Origin.Host, "onion") && !hasRecords:
		r.addFault(Fault{Code: codeDNS, Detail: err.Error(), Fix: "Check the site under a name that is in DNS."})
	case hasRecords && errors.Is(err, svcbresolve.ErrNotFound):
		for i, e := range plan.Endpoints {
			if e.Kind == svcbresolve.KindService || i == 0 {
				r.checkAddresses(plan, e, false)
			}
		}
	case len(r.Faults) > 0:
		r.addNote("%v", err)
	case errors.Is(err, svcbresolve.ErrNotFound):
		r.addFault(Fault{Code: codeDNS, Detail: err.Error(), Fix: addAddressFix(plan, plan.Origin.Host)})
	}
	if len(r.Faults) == 0 {
		r.addFault(lookupFault(err.Error()))
	}
}

// checkAddresses reports an endpoint without addresses. No record promises that a fallback has any.
func (r *Report) checkAddresses(plan *svcbresolve.Result, e svcbresolve.Endpoint, isFallback bool) {
	switch {
	case addressQueryFailed(plan, e.Target): // which is reported already; the name may well have addresses
	case len(e.Addrs) == 0 && !isFallback:
		r.addFault(Fault{Code: codeNoAddress, Detail: e.Target + " has no address", Fix: addAddressFix(plan, e.Target)})
	case len(e.Addrs) == 0 && e.Kind == svcbresolve.KindOrigin:
		r.addNote("%s has no address of its own, so only clients that read the records can reach it", e.Target)
	case e.FromHints:
		r.addNote("%s has no A or AAAA record, so clients that ignore hints cannot use it", e.Target)
	}
}

func addAddressFix(plan *svcbresolve.Result, name string) string {
	owner := canonicalName(plan, name)
	if owner == "" {
		return fmt.Sprintf("The CNAMEs from %s form a loop. Point one of them at a name with an address.", name)
	}
	if owner != name {
		return fmt.Sprintf("%s is a CNAME: add A or AAAA records for %s, or correct the CNAME.", name, owner)
	}
	return fmt.Sprintf("Add A or AAAA records for %s, or correct the name.", name)
}

// checkProbes reports what an endpoint's connections show. A fallback that fails gets a note and not a fault.
func (r *Report) checkProbes(trial Trial, isFallback bool) {
	e := trial.Endpoint
	if slices.Contains(e.ALPN, alpnCoAPOverDTLS) {
		r.addNote("%s at %s was not tested: it runs over DTLS", alpnCoAPOverDTLS, e.Target)
	}
	for _, probe := range trial.Probes {
		addr := probe.Address.Addr()
		fault, failed := trial.Diagnose(probe)
		switch {
		case probe.Untested:
			r.addNote("%s was not tested: this machine has no route to it", addr)
		case failed && isFallback:
			r.addNote("clients that fall back to %s fail: %s", e.Target, fault.Detail)
		case failed:
			r.addFault(fault)
		case trial.isExtraHint(probe):
			r.addNote("the hint %s works, but is not among the addresses of %s seen from here", addr, e.Target)
		}
	}
}
