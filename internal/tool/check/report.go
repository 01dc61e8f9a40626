package check

import (
	"fmt"
	"slices"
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

// fixes has the advice for each fault code.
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

// addFault adds a fault, unless the report has it already.
func (r *Report) addFault(code, format string, args ...any) {
	f := Fault{Code: code, Detail: fmt.Sprintf(format, args...), Fix: fixes[code]}
	if !slices.Contains(r.Faults, f) {
		r.Faults = append(r.Faults, f)
	}
}

// addNote adds a note, unless the report has it already.
func (r *Report) addNote(format string, args ...any) {
	note := fmt.Sprintf(format, args...)
	if !slices.Contains(r.Notes, note) {
		r.Notes = append(r.Notes, note)
	}
}
