// Package convert translates among zone records, Alt-Svc values and origin-svcb JSON.
package convert

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// The formats.
const (
	Zone   = "zone"
	AltSvc = "alt-svc"
	JSON   = "json"
)

// ErrNeedOrigin is returned when the input does not say whose records it holds, and the output has to.
var ErrNeedOrigin = errors.New("say whose records these are with --origin URL")

// A Job is one conversion.
type Job struct {
	File       string             // for messages
	Origin     svcbresolve.Origin // zero if not given
	ZoneOrigin string             // the name of a zone whose file does not give it
	Warnings   []string           // what could not be carried over

	warned map[string]bool
}

// An rrset is the HTTPS or SVCB records of one owner. Its name is empty if neither the input nor Job.Origin gives one.
type rrset struct {
	dnsmsg.Question
	ttl     uint32
	records []svcb.Record
}

// warn adds a warning, unless the job has it already.
func (j *Job) warn(format string, args ...any) {
	warning := fmt.Sprintf(format, args...)
	if j.warned[warning] {
		return
	}
	if j.warned == nil {
		j.warned = map[string]bool{}
	}
	j.warned[warning] = true
	j.Warnings = append(j.Warnings, warning)
}

// checkALPN warns of protocol ids that are slips.
func (j *Job) checkALPN(set rrset) {
	for _, r := range set.records {
		if err := r.CheckALPN(); err != nil {
			j.warn("%v", err)
		}
	}
}

var (
	// altSvcField matches an Alt-Svc field in a message head, also behind curl's "< ". Its group is the value, with any
	// continuation lines.
	altSvcField = regexp.MustCompile(`(?im)^[< \t]*alt-svc[ \t]*:((?:.*\\[ \t]*\n|.*\n[ \t]+)*.*)`)
	// altSvcValue matches the start of a value without the field name. "#" may start a zone comment or a protocol id, so
	// with a "#" the quoted authority is required too.
	altSvcValue = regexp.MustCompile(`^(?:clear$|[^\s;#"=]+=|[^\s;"=]+ *= *"[^"]*:\d+")`)
)

// Convert detects the format of decoded text, and returns it in the format to.
func (j *Job) Convert(text, to string) (string, error) {
	j.Origin = j.Origin.Secure()
	trimmed := strings.TrimSpace(text)
	var set rrset
	var err error
	switch {
	case trimmed == "":
		err = errors.New("the input is empty")
	case trimmed[0] == '{' || trimmed[0] == '[':
		set, err = j.readJSON(text, to)
	case hasAltSvcField(text):
		set, err = j.readAltSvc(joinAltSvcFields(text))
	case altSvcValue.MatchString(trimmed):
		set, err = j.readAltSvc(trimmed)
	default:
		return j.convertZone(text, to)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", j.File, err)
	}
	j.checkALPN(set)
	return j.write(set, to)
}

// hasAltSvcField spares a large zone the regular expression, which takes longer than reading it.
func hasAltSvcField(text string) bool {
	return strings.Contains(strings.ToLower(text), "alt-svc") && altSvcField.MatchString(text)
}

// joinAltSvcFields returns the values of all Alt-Svc fields in a message head, as one list.
func joinAltSvcFields(head string) string {
	var values []string
	for _, match := range altSvcField.FindAllStringSubmatch(head, -1) {
		values = append(values, match[1])
	}
	return strings.Join(values, ",")
}

// originRRset returns an RRset without records, with the owner and type that the origin's records have.
func (j *Job) originRRset() rrset {
	set := rrset{Question: dnsmsg.Question{Type: dns.TypeHTTPS}}
	if j.Origin.Host == "" {
		return set
	}
	set.Name = j.Origin.RecordName()
	if j.Origin.Scheme != "https" {
		set.Type = dns.TypeSVCB
	}
	return set
}

func (j *Job) write(set rrset, to string) (string, error) {
	switch to {
	case AltSvc:
		return j.writeAltSvc(set)
	case JSON:
		return j.writeJSON(set)
	default:
		return writeZone(set)
	}
}

func sortByPriority(records []svcb.Record) {
	slices.SortStableFunc(records, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })
}
