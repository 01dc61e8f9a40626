package svcbresolve

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/ech"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// unpackRecords returns the set's records sorted by priority, or none if any is malformed (§2.2).
func (p *pass) unpackRecords(set recordSet) []svcb.Record {
	var records []svcb.Record
	for _, r := range set.Records {
		record, err := svcb.Unpack(r.Data)
		if err != nil {
			p.trace(set.faultStep(r.Text(), fmt.Sprintf("malformed (%v), which voids the whole set", err)))
			return nil
		}
		records = append(records, record)
	}
	slices.SortStableFunc(records, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })
	return records
}

// pickAlias returns the target to follow from a set that has an alias, or "" if the set counts as no record (§2.4.2).
// The records are sorted by priority, so the aliases come first.
func (p *pass) pickAlias(set recordSet, records []svcb.Record) string {
	aliases := 0
	for aliases < len(records) && records[aliases].IsAlias() {
		aliases++
	}
	// The choice is random, but seeded by the answer so that every pass makes the same one.
	pick := rand.New(rand.NewPCG(uint64(set.Received.UnixNano()), 0)).IntN(aliases)
	for i, r := range records {
		if i != pick {
			p.trace(set.faultStep(r.Readable(), "cancelled by the alias beside it"))
		}
	}
	alias := records[pick]
	switch {
	case alias.Target == ".":
		p.trace(set.step(ActionSkip, alias.Readable(), `an alias to "." counts as no record`))
	case !hostname.IsName(alias.Target):
		p.trace(set.faultStep(alias.Readable(), "the target is not a host name"))
	case len(alias.Params) > 0:
		p.trace(set.step(ActionAlias, alias.Readable(), "an alias's parameters are ignored"))
		return alias.Target
	default:
		p.trace(set.step(ActionAlias, alias.Readable(), ""))
		return alias.Target
	}
	return ""
}

// usableServices returns the endpoints of the compatible records (§8).
func (p *pass) usableServices(set recordSet, records []svcb.Record, origin Origin) []Endpoint {
	var endpoints []Endpoint
	for _, r := range records {
		e, step := evaluateService(set, r, origin)
		if step.Action == ActionKeep && len(endpoints) >= maxServices {
			step = set.step(ActionSkip, step.Data, fmt.Sprintf("only the best %d records are used", maxServices))
		}
		p.trace(step)
		if step.Action != ActionKeep {
			continue
		}
		for _, listener := range r.Listeners(e.ALPN, origin.Scheme, origin.Port) {
			e.Port, e.ALPN = listener.Port, listener.ALPN
			endpoints = append(endpoints, e)
		}
	}
	return endpoints
}

// evaluateService turns a service record into an endpoint. The step says whether to keep or skip it, and why.
func evaluateService(set recordSet, r svcb.Record, origin Origin) (Endpoint, Step) {
	e := Endpoint{
		Kind:         KindService,
		Priority:     r.Priority,
		Target:       r.Target,
		Port:         r.Port(origin.Port),
		ALPN:         r.ALPNSet(origin.isHTTP()),
		Hints:        r.Hints(),
		ECHMandatory: slices.Contains(r.Mandatory(), svcb.KeyECH),
	}
	if e.Target == "." {
		e.Target = set.Owner // §2.5.2
	}
	text := r.Readable()
	if err := r.Consistent(); err != nil {
		return e, set.faultStep(text, "inconsistent: "+err.Error())
	}
	for _, key := range r.Mandatory() {
		definedByScheme := origin.Scheme == svcb.SchemeDNS && key == svcb.KeyDoHPath
		if !key.InRFC9460() && !definedByScheme {
			return e, set.step(ActionSkip, text, fmt.Sprintf("%s is mandatory, and is not supported", key))
		}
	}
	if !hostname.IsName(e.Target) {
		return e, set.faultStep(text, "the target is not a host name")
	}
	// A record must not redirect HTTP to a blocked port, but the user may ask for one (§9).
	redirectsToBadPort := origin.isHTTP() && e.Port != origin.Port && svcb.BadPort(e.Port)
	if e.Port == 0 || redirectsToBadPort {
		return e, set.faultStep(text, fmt.Sprintf("port %d is on the Fetch standard's list of bad ports", e.Port))
	}

	step := set.step(ActionKeep, text, "")
	if origin.isHTTP() && !speaksHTTP(e) {
		step.Reason = "lists no HTTP version, so only a client with one of its ALPN ids can use it"
	}
	if r.Has(svcb.KeyECH) {
		configs, err := ech.Usable(r.Value(svcb.KeyECH))
		switch {
		case err == nil:
			e.ECH = ech.List(configs...)
		case e.ECHMandatory:
			return e, set.faultStep(text, fmt.Sprintf("ech is mandatory, and cannot be used (%v)", err))
		default:
			step.Reason = fmt.Sprintf("ech cannot be used (%v), and counts as absent", err)
			step.Fault = true
			e.unusableECH = true
		}
	}
	return e, step
}

func speaksHTTP(e Endpoint) bool {
	return slices.ContainsFunc(e.ALPN, svcb.IsHTTP)
}
