package convert

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/wire/altsvc"
)

func (j *Job) originPort() uint16 { return cmp.Or(j.Origin.Port, 443) }

var lineBreak = regexp.MustCompile(`(?:\\[ \t]*)?\n`)

// readAltSvc makes one record of each value, with priorities in their order.
func (j *Job) readAltSvc(field string) (set, error) {
	alts, err := altsvc.Parse(lineBreak.ReplaceAllString(field, " "))
	if err != nil {
		return set{}, fmt.Errorf("bad Alt-Svc value: %w", err)
	}
	if len(alts) == 0 || len(alts) > math.MaxUint16 {
		return set{}, errors.New(`"clear" has no other form: remove the records`)
	}
	s := j.ownSet()
	s.ttl = alts[0].MaxAge
	for i, alt := range alts {
		if _, isAddr := hostname.Addr(alt.Host); isAddr {
			j.warn("%s is left out: a record's target cannot be an IP address", alt)
			continue
		}
		r := svcb.Record{Priority: uint16(i + 1), Target: cmp.Or(alt.Host, j.Origin.Host, ".")}
		if r.Target == s.Name {
			r.Target = "."
		}
		port := alt.Port
		if port == j.originPort() && j.Origin.Host != "" {
			port = 0
		}
		if err := r.SetAlternative(alt.ALPN, port); err != nil {
			return s, err
		}
		for _, param := range alt.Params {
			j.warn("the parameter %.40q is dropped: it has no RFC 9460 form", param.Name)
		}
		if alt.MaxAge != s.ttl {
			j.warn("the values have different lifetimes, and a set has one TTL: the shortest is used")
		}
		s.ttl, s.records = min(s.ttl, alt.MaxAge), append(s.records, r)
	}
	if s.records == nil {
		return s, errors.New("no value is left to convert")
	}
	return s, nil
}

// writeAltSvc writes one value for each listed ALPN id, by priority.
func (j *Job) writeAltSvc(s set) (string, error) {
	var values []string
	slices.SortStableFunc(s.records, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })
	for _, r := range s.records {
		alt := altsvc.Alternative{Host: r.Target, Port: r.Port(j.originPort()), MaxAge: s.ttl}
		if r.Target == "." {
			alt.Host = j.Origin.Host
		}
		if strings.HasPrefix(alt.Host, "*") {
			alt.Host = "" // whichever host sends it
		}
		switch {
		case r.IsAlias():
			return "", errors.New("an alias has no Alt-Svc form: convert its target's records")
		case !r.Has(svcb.KeyALPN), alt.Port == 0:
			j.warn("%q is left out: an Alt-Svc value needs a protocol in alpn, and a port", r)
			continue
		}
		for _, param := range r.Params {
			if param.Key != svcb.KeyALPN && param.Key != svcb.KeyPort && param.Key != svcb.KeyNoDefaultALPN {
				j.warn("%s is dropped: Alt-Svc has no such parameter", param.Key)
			}
		}
		for _, alt.ALPN = range r.ALPN() {
			values = append(values, alt.String())
		}
	}
	if values == nil {
		return "", errors.New("no record has an Alt-Svc form")
	}
	return strings.Join(values, ", ") + "\n", nil
}
