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
	Fix    string `json:"fix"` // each alternative in it is enough to mend the fault
}

// The codes of faults.
const (
	codeDNS          = "dns"
	codeAliasLoop    = "alias-loop"
	codeMalformed    = "malformed"
	codeInconsistent = "inconsistent"
	codeBadRecord    = "bad-record"
	codeNoAddress    = "no-address"
	codeUnreachable  = "unreachable"
	codeStaleHint    = "stale-hint"
	codeCertificate  = "certificate"
	codeTLS          = "tls"
	codeH3NotServed  = "h3-not-served"
	codeALPN         = "alpn"
	codeStaleECH     = "stale-ech"
	codeECHDisabled  = "ech-disabled"
	codeMixedECH     = "mixed-ech"
	codeOriginSVCB   = "origin-svcb"
)

// addFault adds a fault, unless the report has it already.
func (r *Report) addFault(f Fault) {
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
