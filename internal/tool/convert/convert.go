// Package convert translates among zone records, Alt-Svc values and origin-svcb JSON.
package convert

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/originsvcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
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
	File     string             // for messages
	Origin   svcbresolve.Origin // zero if not given
	Warnings []string           // what could not be carried over
}

// A set is one owner's records. Its name is empty if nothing says what it is.
type set struct {
	dnsmsg.Question
	ttl     uint32
	records []svcb.Record
}

func (j *Job) warn(format string, args ...any) {
	if warning := fmt.Sprintf(format, args...); !slices.Contains(j.Warnings, warning) {
		j.Warnings = append(j.Warnings, warning)
	}
}

var (
	altSvcLine  = regexp.MustCompile(`(?im)^[< \t]*alt-svc[ \t]*:((?:.*\\[ \t]*\n|.*\n[ \t]+)*.*)`) // also as curl prints it
	altSvcValue = regexp.MustCompile(`^(?:clear$|[^\s;#"=]+=|[^\s;"=]+="[^"]*:\d+")`)               // "#" may start a comment or a protocol id
	bareRDATA   = regexp.MustCompile(`^\d+[ \t]+\S*\.(?:\s|$)`)                                     // as dig +short prints it
)

// Convert tells the input's format by itself, and returns it in another.
func (j *Job) Convert(raw []byte, to string) (string, error) {
	text, err := textfile.Decode(raw)
	if err != nil {
		return "", fmt.Errorf("%s: %w", j.File, err)
	}
	j.Origin = j.Origin.Secure()
	var s set
	switch trimmed := strings.TrimSpace(text); {
	case trimmed == "":
		err = errors.New("the input is empty")
	case trimmed[0] == '{' || trimmed[0] == '[':
		s, err = j.readJSON(text, to)
	case altSvcLine.MatchString(text):
		var values []string
		for _, match := range altSvcLine.FindAllStringSubmatch(text, -1) {
			values = append(values, match[1])
		}
		s, err = j.readAltSvc(strings.Join(values, ","))
	case altSvcValue.MatchString(trimmed):
		s, err = j.readAltSvc(trimmed)
	default:
		return j.convertZone(text, to)
	}
	if err != nil {
		return "", fmt.Errorf("%s: %w", j.File, err)
	}
	return j.write(s, to)
}

// ownSet returns the empty set of the origin.
func (j *Job) ownSet() set {
	s := set{Question: dnsmsg.Question{Type: dns.TypeHTTPS}}
	if j.Origin.Host != "" {
		if s.Name = j.Origin.RecordName(); j.Origin.Scheme != "https" {
			s.Type = dns.TypeSVCB
		}
	}
	return s
}

func (j *Job) readJSON(text, to string) (set, error) {
	doc, err := originsvcb.Parse([]byte(text))
	s := j.ownSet()
	if s.ttl, s.records = doc.TTL(), doc.Records; err == nil && to == JSON && 2*s.ttl != doc.RegenInterval {
		j.warn("regeninterval becomes %d, twice the TTL", 2*s.ttl)
	}
	return s, err
}

func (j *Job) write(s set, to string) (string, error) {
	switch to {
	case AltSvc:
		return j.writeAltSvc(s)
	case JSON:
		return j.writeJSON(s)
	}
	if s.Name == "" {
		return "", ErrNeedOrigin
	}
	var records []dnsmsg.Record
	for _, r := range s.records {
		data, err := r.Pack()
		if err != nil {
			return "", err
		}
		records = append(records, dnsmsg.Record{Question: s.Question, TTL: s.ttl, Data: data})
	}
	return zonefile.Format(records), nil
}

func (j *Job) writeJSON(s set) (string, error) {
	doc := originsvcb.Document{RegenInterval: max(1, 2*s.ttl), Records: s.records}
	if first := s.records[0]; first.IsAlias() {
		if first.Target == "." {
			return "", errors.New(`an alias to "." has no JSON form`)
		}
		if doc.Records = s.records[:1]; len(s.records) > 1 || len(first.Params) > 0 {
			j.warn("only the alias to %s is carried over, since clients ignore what stands beside it", first.Target)
		}
	}
	out, err := doc.Marshal()
	if err == nil {
		_, err = originsvcb.Parse(out) // for its limits
	}
	return string(out) + "\n", err
}

func (j *Job) convertZone(text, to string) (string, error) {
	if bareRDATA.MatchString(strings.TrimSpace(text)) {
		own := j.ownSet()
		if own.Name == "" {
			return "", ErrNeedOrigin
		}
		j.warn("the input has no TTL, so %d is used", zonefile.DefaultTTL)
		text = regexp.MustCompile(`(?m)^[ \t]*(\d)`).ReplaceAllString(text, fmt.Sprintf("%s. %s $1", own.Name, dns.Type(own.Type)))
	}
	zone, err := zonefile.Parse(j.File, text)
	if err != nil {
		return "", err
	}
	if j.Warnings = append(j.Warnings, zone.Warnings...); zone.Others > 0 {
		j.warn("%d records of other types than A, AAAA, CNAME, HTTPS and SVCB are left out", zone.Others)
	}
	if len(zone.Records) == 0 {
		return "", fmt.Errorf("%s: no record is left to convert", j.File)
	}
	if to == Zone {
		return zonefile.Format(zone.Records), nil
	}
	s, err := j.pick(zone.Records, to == AltSvc)
	if err != nil {
		return "", err
	}
	return j.write(s, to)
}

func isService(r dnsmsg.Record) bool { return r.Type == dns.TypeHTTPS || r.Type == dns.TypeSVCB }

// pick returns the origin's set. It follows CNAMEs within the zone, and aliases too if the output has no way to say one.
func (j *Job) pick(records []dnsmsg.Record, followAliases bool) (set, error) {
	q, err := j.firstQuestion(records)
	if err != nil {
		return set{}, err
	}
	s := set{ttl: math.MaxInt32}
	for range len(records) + 1 {
		s.Question, s.records = q, nil
		for _, r := range records {
			if r.Name != s.Name || r.Type != q.Type && r.Type != dns.TypeCNAME {
				continue
			}
			if s.ttl = min(s.ttl, r.TTL); r.Type == dns.TypeCNAME {
				q.Name = r.Target
			} else if service, err := svcb.Unpack(r.Data); err == nil {
				s.records = append(s.records, service)
			}
		}
		slices.SortStableFunc(s.records, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })
		switch {
		case followAliases && len(s.records) > 0 && s.records[0].IsAlias():
			q.Name = s.records[0].Target
		case len(s.records) > 0:
			return j.adopt(s, records), nil
		case q == s.Question:
			return s, fmt.Errorf("%s has no %s record for %s (an alias has an Alt-Svc form only through its target's records)", j.File, dns.Type(q.Type), q.Name)
		}
	}
	return s, fmt.Errorf("%s: the aliases form a loop", j.File)
}

// adopt makes a set that was found under another name speak for the origin, where "." would mean something else.
func (j *Job) adopt(s set, all []dnsmsg.Record) set {
	for i, r := range s.records {
		if r.Target == "." && !r.IsAlias() && s.Name != j.Origin.RecordName() {
			s.records[i].Target = s.Name
		}
	}
	if slices.ContainsFunc(all, func(r dnsmsg.Record) bool { return r.Type == dns.TypeA || r.Type == dns.TypeAAAA }) {
		j.warn("A and AAAA records are left out")
	}
	return s
}

// firstQuestion finds the origin in the zone if none was given: the one owner that nothing else points to.
func (j *Job) firstQuestion(records []dnsmsg.Record) (dnsmsg.Question, error) {
	if own := j.ownSet(); own.Name != "" {
		return own.Question, nil
	}
	var heads []dnsmsg.Question
	for _, r := range records {
		pointsHere := func(other dnsmsg.Record) bool {
			alias, err := svcb.Unpack(other.Data)
			return other.Name != r.Name && isService(other) && err == nil && alias.IsAlias() && canonical(records, alias.Target) == r.Name
		}
		if isService(r) && !slices.Contains(heads, r.Question) && !slices.ContainsFunc(records, pointsHere) {
			heads = append(heads, r.Question)
		}
	}
	if len(heads) != 1 {
		return dnsmsg.Question{}, fmt.Errorf("%s has HTTPS or SVCB records for %d origins: %w", j.File, len(heads), ErrNeedOrigin)
	}
	j.Origin.Scheme, j.Origin.Host, j.Origin.Port = hostname.CutPrefix(heads[0].Name)
	return heads[0], nil
}

// canonical follows a name's CNAMEs among records.
func canonical(records []dnsmsg.Record, name string) string {
	return dnscache.Extract(records, dnsmsg.Question{Name: name, Type: dns.TypeHTTPS}).Owner
}
