// Package check connects to everything that a site's records promise, and says what is wrong and how to fix it.
package check

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Check checks an origin. An http one is checked as https, since that is what its records describe.
func (p *Prober) Check(ctx context.Context, origin svcbresolve.Origin) Report {
	origin = origin.Secure()
	r := Report{Origin: origin.String(), Probes: []Probe{}, Faults: []Fault{}, Notes: []string{}}
	plan, err := p.Resolver.Resolve(ctx, origin)
	if plan != nil { // a failed resolution has a trace too
		plan = plan.Wait(ctx)
		r.checkRecords(plan)
	}
	if err != nil {
		r.addFault("dns", "%v", err)
		return r
	}

	probes := p.probeEndpoints(ctx, origin, plan.Endpoints)
	for i, e := range plan.Endpoints {
		isFallback := e.Kind != svcbresolve.KindService && i > 0
		r.Probes = append(r.Probes, probes[i]...)
		r.checkEndpoint(e, probes[i], isFallback)
	}
	anyTested := slices.ContainsFunc(r.Probes, func(probe Probe) bool { return !probe.Untested })
	if !anyTested {
		r.addFault("unreachable", "this machine has no route to any address of %s", origin.Host)
	}
	if origin.Scheme == "https" && slices.ContainsFunc(r.Probes, Probe.Works) {
		p.compareDocument(ctx, &r, plan)
	}
	r.OK = len(r.Faults) == 0
	return r
}

// probeEndpoints probes the endpoints in parallel, and returns the probes of each. It skips a fallback whose addresses
// and port an earlier endpoint already tests over TCP.
func (p *Prober) probeEndpoints(ctx context.Context, origin svcbresolve.Origin, endpoints []svcbresolve.Endpoint) [][]Probe {
	probes := make([][]Probe, len(endpoints))
	var running sync.WaitGroup
	for i, e := range endpoints {
		testsSameServers := func(earlier svcbresolve.Endpoint) bool {
			sameServers := earlier.Port == e.Port && slices.Equal(earlier.Addrs, e.Addrs)
			return sameServers && slices.ContainsFunc(Protocols(origin, earlier), svcb.OverTCP)
		}
		if e.Kind != svcbresolve.KindService && slices.ContainsFunc(endpoints[:i], testsSameServers) {
			continue
		}
		running.Go(func() { probes[i] = p.ProbeEndpoint(ctx, origin.Host, e, Protocols(origin, e)) })
	}
	running.Wait()
	return probes
}

// Protocols returns what to offer an endpoint: its ALPN set, or what its scheme implies. The empty id means bare TCP.
func Protocols(origin svcbresolve.Origin, e svcbresolve.Endpoint) []string {
	switch {
	case e.ALPN != nil:
		return e.ALPN
	case origin.Scheme == "https":
		return []string{"http/1.1"}
	}
	return []string{""}
}

// checkRecords reports what the resolution alone shows, before any connection.
func (r *Report) checkRecords(plan *svcbresolve.Result) {
	for _, step := range plan.Trace {
		record := strings.Join(strings.Fields(step.Name+" "+step.Type+" "+step.Data), " ")
		switch {
		case step.Action == svcbresolve.ActionQuery && step.Fault:
			r.addFault("dns", "%s %s: %s", step.Name, step.Type, step.Data)
		case step.Fault:
			r.addFault(recordFaultCode(step), "%s: %s", record, step.Reason)
		case step.Action == svcbresolve.ActionSkip:
			r.addNote("%s: %s", record, step.Reason)
		}
	}
	var withECH, withoutECH int
	for _, e := range plan.Endpoints {
		if e.ECH != nil {
			withECH++
		} else if e.Kind == svcbresolve.KindService {
			withoutECH++
		}
	}
	if withECH > 0 && withoutECH > 0 {
		r.addFault("mixed-ech", "%d of %d records have ech", withECH, withECH+withoutECH)
	}
	if len(plan.Endpoints) == 1 { // the origin itself is always the last
		r.addNote("there is no usable record, so clients connect to the host itself")
	}
}

func recordFaultCode(step svcbresolve.Step) string {
	switch {
	case step.Data == "": // the fault is in the chain, and not in one record
		return "alias-loop"
	case strings.HasPrefix(step.Reason, "malformed"):
		return "malformed"
	case strings.HasPrefix(step.Reason, "inconsistent"):
		return "inconsistent"
	}
	return "bad-record"
}

// checkEndpoint reports what an endpoint's probes show. A fallback that fails gets a note and not a fault, since no
// record promises that it works.
func (r *Report) checkEndpoint(e svcbresolve.Endpoint, probes []Probe, isFallback bool) {
	switch {
	case len(e.Addrs) == 0 && !isFallback:
		r.addFault("no-address", "%s has no address", e.Target)
	case len(e.Addrs) == 0 && e.Kind == svcbresolve.KindOrigin:
		r.addNote("%s has no address of its own, so only clients that read the records can reach it", e.Target)
	case e.FromHints:
		r.addNote("%s has no A or AAAA record, so clients that ignore hints cannot use it", e.Target)
	}
	for _, probe := range probes {
		addr := probe.Address.Addr()
		code, detail := Diagnose(probe, probes)
		switch {
		case probe.Untested:
			r.addNote("%s was not tested: this machine has no route to it", addr)
		case code != "" && isFallback:
			r.addNote("clients that fall back to %s fail: %s", e.Target, detail)
		case code != "":
			r.addFault(code, "%s", detail)
		case probe.Hint && !e.FromHints:
			r.addNote("the hint %s works, but is not among the addresses of %s seen from here", addr, e.Target)
		}
	}
}

// Diagnose returns the code and detail of the fault that a probe shows, or empty strings if it works. It compares the
// probe with all those of its endpoint, to tell a dead address from a protocol that is not served.
func Diagnose(probe Probe, all []Probe) (code, detail string) {
	addressIsLive := slices.ContainsFunc(all, func(other Probe) bool {
		return other.Address == probe.Address && other.err == nil
	})
	onlyH3 := !slices.ContainsFunc(all, func(other Probe) bool { return other.Protocol != "h3" })
	server := fmt.Sprintf("%s at %s", probe.Target, probe.Address)
	switch {
	case probe.Works():
		return "", ""
	case probe.ECH == dial.ECHRetried:
		return "stale-ech", server + " rejects the ECH key in the record, and offers another"
	case probe.ECH == dial.ECHDisabled:
		return "ech-disabled", server + " has no ECH, although the record offers it"
	case probe.Hint && !addressIsLive:
		return "stale-hint", "a hint does not work: " + addressError(probe, all)
	case probe.Certificate == "invalid":
		return "certificate", probe.Error
	case probe.Protocol == "h3" && (addressIsLive || onlyH3):
		return "h3-not-served", "h3 is advertised but not served: " + probe.Error
	case probe.err == nil, probe.Reachable && addressIsLive: // the server ignored the ALPN id, or refused it
		return "alpn", fmt.Sprintf("%s does not speak %s", server, probe.Protocol)
	case fault.TLS.Has(probe.err):
		return "tls", probe.Error
	}
	return "unreachable", addressError(probe, all)
}

// addressError returns the same error for every probe of a dead address, so that it is reported once. It prefers an
// error from TCP, which gives a reason where QUIC only times out.
func addressError(probe Probe, all []Probe) string {
	for _, other := range all {
		if other.Address == probe.Address && other.err != nil && svcb.OverTCP(other.Protocol) {
			return other.Error
		}
	}
	return probe.Error
}

// compareDocument reports ECH keys that are in the origin-svcb document and not in DNS. Most sites serve no document,
// or a page of HTML for every path, so neither is a fault.
func (p *Prober) compareDocument(ctx context.Context, r *Report, plan *svcbresolve.Result) {
	doc, err := p.Fetch(ctx, plan.Origin, WellKnownPath)
	if errors.Is(err, errNotServed) {
		return
	}
	if err != nil {
		r.addNote("%s is served, but is no valid document: %v", WellKnownPath, err)
		return
	}
	for _, record := range doc.Records {
		configs, err := ech.Usable(record.Value(svcb.KeyECH))
		if err != nil {
			continue
		}
		list := ech.List(configs...)
		inDNS := slices.ContainsFunc(plan.Endpoints, func(e svcbresolve.Endpoint) bool { return bytes.Equal(e.ECH, list) })
		if !inDNS {
			r.addFault("origin-svcb", "%s has an ECH list that DNS does not", WellKnownPath)
		}
	}
}
