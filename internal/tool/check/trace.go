package check

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// checkRecords reports what the resolution alone shows, before any connection.
func (r *Report) checkRecords(plan *svcbresolve.Result) {
	for _, step := range plan.Trace {
		if step.Action == svcbresolve.ActionQuery {
			r.checkQuery(step)
			continue
		}
		text := strings.Join(strings.Fields(step.Name+" "+step.Type+" "+step.Data), " ")
		switch {
		case step.Fault:
			code, fix := adviceFor(step.Reason)
			r.addFault(Fault{Code: code, Detail: text + ": " + step.Reason, Fix: fix})
		case step.Action == svcbresolve.ActionSkip:
			r.addNote("%s: %s", text, step.Reason)
		}
		if record, ok := serviceRecord(step); ok {
			for _, f := range RecordFaults(plan.Origin.Scheme, record) {
				f.Detail = text + ": " + f.Detail
				r.addFault(f)
			}
		}
	}
	r.checkMixedECH(keptRecords(plan))
	if len(plan.Endpoints) == 1 { // the origin itself is always the last
		r.addNote("there is no usable record, so clients connect to the host itself")
	}
}

func (r *Report) checkQuery(step svcbresolve.Step) {
	switch {
	case step.Fault:
		r.addFault(lookupFault(fmt.Sprintf("%s %s: %s", step.Name, step.Type, step.Data)))
	case step.Reason == "hosts file" && step.Type == "A":
		r.addNote("%s is in this machine's hosts file, so what DNS says of it was not checked", step.Name)
	}
}

func lookupFault(detail string) Fault {
	return Fault{
		Code:   codeDNS,
		Detail: detail,
		Fix:    "Make the zone's name servers answer this query. If only your resolver fails, name another with --dns.",
	}
}

func blockedFault(detail string) Fault {
	return Fault{
		Code:   codeDNS,
		Detail: detail,
		Fix:    "Take the name off the blocklist, in the resolver or the hosts file. If it is the resolver's, --dns can name another.",
	}
}

// isBlocked reports whether the resolver has said that it filters the origin's host.
func isBlocked(plan *svcbresolve.Result) bool {
	return slices.ContainsFunc(plan.Trace, func(step svcbresolve.Step) bool {
		return step.Action == svcbresolve.ActionNote && strings.HasSuffix(step.Reason, "the resolver blocks the name")
	})
}

const removeECH = "remove ech from every record, and from mandatory"

// resolverAdvice has the code and the fix for each fault that the resolver finds, by a part of its reason.
var resolverAdvice = []struct{ reason, code, fix string }{
	{"malformed (", codeMalformed, "Correct or remove this record. Until then, clients ignore the records beside it too."},
	{"mandatory names itself", codeInconsistent, "Take mandatory out of its own list."},
	{"which is absent", codeInconsistent, "Add that key to the record, or take it out of mandatory."},
	{"needs alpn", codeInconsistent, "Add alpn with the protocols that the server speaks, or remove no-default-alpn."},
	{"form a loop", codeAliasLoop, "Point one of the aliases or CNAMEs at a name that has service or address records."},
	{"the chain is longer", codeAliasLoop, "Point the first alias straight at the name that has the service records."},
	{"the alias beside it", codeBadRecord, "Keep either one alias (priority 0) or the service records, and remove the rest."},
	{"not a host name", codeBadRecord, `Write a host name or "." as the target. An address belongs in ipv4hint or ipv6hint.`},
	{"bad ports", codeBadRecord, "Serve on a port that browsers allow, such as 8443, and put that in port."},
	{"cannot be used", codeBadRecord, "Give ech the server's whole ECHConfigList, with its length in front; or " + removeECH + "."},
}

func adviceFor(reason string) (code, fix string) {
	for _, advice := range resolverAdvice {
		if strings.Contains(reason, advice.reason) {
			return advice.code, advice.fix
		}
	}
	return codeBadRecord, "Correct or remove the record."
}

// checkMixedECH counts a record with an unusable key as having ech, since that is a fault of its own.
func (r *Report) checkMixedECH(records []svcb.Record) {
	withECH := 0
	for _, record := range records {
		if record.Has(svcb.KeyECH) {
			withECH++
		}
	}
	if withECH == 0 || withECH == len(records) {
		return
	}
	r.addFault(Fault{
		Code: codeMixedECH,
		Detail: fmt.Sprintf("%d of %d records have ech, so an attacker who blocks those forces clients onto the others",
			withECH, len(records)),
		Fix: "Give each record the ech of its server, or remove the records that have none.",
	})
}

// checkSupportedGroups notes a server that chose a key-exchange group which its record leaves out. That costs a client
// one round trip at most.
func (r *Report) checkSupportedGroups(plan *svcbresolve.Result, trial Trial) {
	e := trial.Endpoint
	for _, record := range keptRecords(plan) {
		sameTarget := record.Target == e.Target || record.Target == "."
		isEndpointsRecord := record.Priority == e.Priority && sameTarget && record.Port(e.Port) == e.Port
		groups := record.SupportedGroups()
		if !isEndpointsRecord || groups == nil {
			continue
		}
		for _, probe := range trial.Probes {
			if probe.group != 0 && !slices.Contains(groups, uint16(probe.group)) {
				r.addNote("%s chose the group %d (%s), which tls-supported-groups leaves out", probe.server(), probe.group, probe.group)
			}
		}
	}
}

// serviceRecord returns the record of a step that kept or skipped one, if it is well formed and consistent.
func serviceRecord(step svcbresolve.Step) (svcb.Record, bool) {
	if step.Action != svcbresolve.ActionKeep && step.Action != svcbresolve.ActionSkip {
		return svcb.Record{}, false
	}
	zone, err := zonefile.Parse("", "owner SVCB "+step.Data)
	if err != nil {
		return svcb.Record{}, false
	}
	record, err := svcb.Unpack(zone.Records[0].Data)
	return record, err == nil && !record.IsAlias()
}

// keptRecords returns the service records behind the plan's endpoints.
func keptRecords(plan *svcbresolve.Result) (records []svcb.Record) {
	for _, step := range plan.Trace {
		record, ok := serviceRecord(step)
		if ok && step.Action == svcbresolve.ActionKeep {
			records = append(records, record)
		}
	}
	return records
}

// canonicalName returns the end of the CNAMEs that lead from name, or nothing if they loop.
func canonicalName(plan *svcbresolve.Result, name string) string {
	for range len(plan.Trace) + 1 {
		i := slices.IndexFunc(plan.Trace, func(step svcbresolve.Step) bool {
			return step.Action == svcbresolve.ActionCNAME && step.Name == name
		})
		if i < 0 {
			return name
		}
		name = strings.TrimSuffix(plan.Trace[i].Data, ".")
	}
	return ""
}

func addressQueryFailed(plan *svcbresolve.Result, name string) bool {
	owner := canonicalName(plan, name)
	return slices.ContainsFunc(plan.Trace, func(step svcbresolve.Step) bool {
		isAddressQuery := step.Action == svcbresolve.ActionQuery && (step.Type == "A" || step.Type == "AAAA")
		return isAddressQuery && step.Fault && (step.Name == name || step.Name == owner)
	})
}
