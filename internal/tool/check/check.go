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

// A Report is the outcome of a check.
type Report struct {
	Origin string   `json:"origin"`
	OK     bool     `json:"ok"`
	Probes []Probe  `json:"probes"`
	Faults []Fault  `json:"faults"`
	Notes  []string `json:"notes"`
}

// A Fault is something wrong, even if clients get past it.
type Fault struct {
	Code   string `json:"code"`
	Detail string `json:"detail"`
	Fix    string `json:"fix"`
}

var fixes = map[string]string{
	"dns":           "Make the name resolve; svcbproxy resolve shows each query.",
	"alias-loop":    "Point the alias at a name that has service or address records, in 8 hops at most.",
	"malformed":     "Publish the record again from its zone-file form; one malformed record voids the whole set.",
	"inconsistent":  "Add the key that the record depends on, or remove the key that asks for it.",
	"bad-record":    "Correct or remove the record.",
	"no-address":    "Add A or AAAA records for the target, or remove the record.",
	"unreachable":   "Start the server there, or correct the address or port.",
	"stale-hint":    "Make the hints the same as the target's A and AAAA records, or remove them.",
	"certificate":   "Serve a trusted certificate for the origin's name, not the target's; with ECH also one for the public name.",
	"tls":           "Make the server complete a TLS handshake for the origin's name.",
	"h3-not-served": "Open the UDP port and serve HTTP/3 there, or take h3 out of alpn.",
	"alpn":          "Serve the protocol, or take it out of alpn (for http/1.1, add no-default-alpn).",
	"stale-ech":     "Publish the server's current ECHConfigList; svcbproxy publish keeps it current.",
	"ech-disabled":  "Turn ECH on at the server, or remove ech from the record.",
	"mixed-ech":     "Give every record ech: an attacker who blocks the endpoints with it forces clients onto the others.",
	"origin-svcb":   "Correct the document at " + WellKnownPath + ", or publish it with svcbproxy publish.",
}

func (r *Report) fault(code, format string, args ...any) {
	if f := (Fault{code, fmt.Sprintf(format, args...), fixes[code]}); !slices.Contains(r.Faults, f) {
		r.Faults = append(r.Faults, f)
	}
}

func (r *Report) note(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
}

// Check checks an origin. An http one is checked as https, since that is what its records describe.
func (p *Prober) Check(ctx context.Context, origin svcbresolve.Origin) Report {
	origin = origin.Secure()
	r := Report{Origin: origin.String(), Probes: []Probe{}, Faults: []Fault{}, Notes: []string{}}
	plan, err := p.Resolver.Resolve(ctx, origin)
	if plan != nil {
		plan = plan.Wait(ctx)
		r.judgeRecords(plan)
	}
	if err != nil {
		r.fault("dns", "%v", err)
		return r
	}
	probes := make([][]Probe, len(plan.Endpoints))
	var running sync.WaitGroup
	for i, e := range plan.Endpoints {
		covered := slices.ContainsFunc(plan.Endpoints[:i], func(other svcbresolve.Endpoint) bool {
			return other.Port == e.Port && slices.Equal(other.Addrs, e.Addrs) && slices.ContainsFunc(Protocols(origin, other), svcb.OverTCP)
		})
		if e.Kind == svcbresolve.KindService || !covered {
			running.Go(func() { probes[i] = p.Endpoint(ctx, origin.Host, e, Protocols(origin, e)) })
		}
	}
	running.Wait()
	for i, e := range plan.Endpoints {
		r.Probes = append(r.Probes, probes[i]...)
		r.judgeEndpoint(e, probes[i], e.Kind != svcbresolve.KindService && i > 0)
	}
	if !slices.ContainsFunc(r.Probes, func(probe Probe) bool { return !probe.Untested }) {
		r.fault("unreachable", "this machine has no route to any address of %s", origin.Host)
	}
	if origin.Scheme == "https" && slices.ContainsFunc(r.Probes, Probe.Works) {
		p.compareDocument(ctx, &r, plan)
	}
	r.OK = len(r.Faults) == 0
	return r
}

// Protocols returns what to offer an endpoint: its ALPN set, or what its scheme implies.
func Protocols(origin svcbresolve.Origin, e svcbresolve.Endpoint) []string {
	switch {
	case e.ALPN != nil:
		return e.ALPN
	case origin.Scheme == "https":
		return []string{"http/1.1"}
	}
	return []string{""}
}

func (r *Report) judgeRecords(plan *svcbresolve.Result) {
	for _, step := range plan.Trace {
		what := strings.Join(strings.Fields(step.Name+" "+step.Type+" "+step.Data), " ")
		switch {
		case step.Action == svcbresolve.ActionQuery && step.Fault:
			r.fault("dns", "%s %s: %s", step.Name, step.Type, step.Data)
		case step.Fault:
			r.fault(recordFaultCode(step), "%s: %s", what, step.Reason)
		case step.Action == svcbresolve.ActionSkip:
			r.note("%s: %s", what, step.Reason)
		}
	}
	var with, without int
	for _, e := range plan.Endpoints {
		if e.ECH != nil {
			with++
		} else if e.Kind == svcbresolve.KindService {
			without++
		}
	}
	if with > 0 && without > 0 {
		r.fault("mixed-ech", "%d of %d records have ech", with, with+without)
	}
	if len(plan.Endpoints) == 1 {
		r.note("there is no usable record, so clients connect to the host itself")
	}
}

func recordFaultCode(step svcbresolve.Step) string {
	switch {
	case step.Data == "":
		return "alias-loop"
	case strings.HasPrefix(step.Reason, "malformed"):
		return "malformed"
	case strings.HasPrefix(step.Reason, "inconsistent"):
		return "inconsistent"
	}
	return "bad-record"
}

// judgeEndpoint holds a fallback to less than an endpoint that the records name: no record promises that it works.
func (r *Report) judgeEndpoint(e svcbresolve.Endpoint, probes []Probe, fallback bool) {
	switch {
	case len(e.Addrs) == 0 && !fallback:
		r.fault("no-address", "%s has no address", e.Target)
	case len(e.Addrs) == 0 && e.Kind == svcbresolve.KindOrigin:
		r.note("%s has no address of its own, so only clients that read the records can reach it", e.Target)
	case e.FromHints:
		r.note("%s has no A or AAAA record, so clients that ignore hints cannot use it", e.Target)
	}
	for _, probe := range probes {
		code, detail := Diagnose(probe, probes)
		switch {
		case probe.Untested:
			r.note("%s was not tested: this machine has no route to it", probe.Address.Addr())
		case code != "" && fallback:
			r.note("clients that fall back to %s fail: %s", e.Target, detail)
		case code != "":
			r.fault(code, "%s", detail)
		case probe.Hint && !e.FromHints:
			r.note("the hint %s works, but is not among the addresses of %s seen from here", probe.Address.Addr(), e.Target)
		}
	}
}

// Diagnose names what a probe shows to be wrong, if anything, in the light of the others of its endpoint.
func Diagnose(probe Probe, all []Probe) (code, detail string) {
	servesOthers := slices.ContainsFunc(all, func(other Probe) bool { return other.Address == probe.Address && other.err == nil })
	at := fmt.Sprintf("%s at %s", probe.Target, probe.Address)
	switch {
	case probe.Works():
		return "", ""
	case probe.ECH == dial.ECHRetried:
		return "stale-ech", at + " rejects the ECH key in the record, and offers another"
	case probe.ECH == dial.ECHDisabled:
		return "ech-disabled", at + " has no ECH, although the record offers it"
	case probe.Hint && !servesOthers:
		return "stale-hint", "a hint does not work: " + firstError(probe, all)
	case probe.Certificate == "invalid":
		return "certificate", probe.Error
	case probe.Protocol == "h3" && (servesOthers || !slices.ContainsFunc(all, func(other Probe) bool { return other.Protocol != "h3" })):
		return "h3-not-served", "h3 is advertised but not served: " + probe.Error
	case probe.err == nil || probe.Reachable && servesOthers:
		return "alpn", fmt.Sprintf("%s does not speak %s", at, probe.Protocol)
	case fault.TLS.Has(probe.err):
		return "tls", probe.Error
	}
	return "unreachable", firstError(probe, all)
}

// firstError lets one line stand for all the protocols of a dead address. TCP's error says more than QUIC's silence.
func firstError(probe Probe, all []Probe) string {
	for _, other := range all {
		if other.Address == probe.Address && other.err != nil && svcb.OverTCP(other.Protocol) {
			return other.Error
		}
	}
	return probe.Error
}

// compareDocument finds ECH keys that the origin has announced and DNS lacks. Most sites serve no document, or a page
// of HTML for every path, so only one that parses counts.
func (p *Prober) compareDocument(ctx context.Context, r *Report, plan *svcbresolve.Result) {
	doc, err := p.Fetch(ctx, plan.Origin, WellKnownPath)
	if errors.Is(err, errNotServed) {
		return
	} else if err != nil {
		r.note("%s is served, but is no valid document: %v", WellKnownPath, err)
		return
	}
	for _, record := range doc.Records {
		configs, err := ech.Usable(record.Value(svcb.KeyECH))
		inDNS := func(e svcbresolve.Endpoint) bool { return bytes.Equal(e.ECH, ech.List(configs...)) }
		if err == nil && !slices.ContainsFunc(plan.Endpoints, inDNS) {
			r.fault("origin-svcb", "%s has an ECH list that DNS does not", WellKnownPath)
		}
	}
}
