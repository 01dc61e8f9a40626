package convert

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/wire/altsvc"
)

// defaultPort returns the port of a protocol in a record without a port parameter.
func (j *Job) defaultPort(alpn string) uint16 {
	return cmp.Or(svcb.ProtocolPort(j.Origin.Scheme, alpn), j.Origin.Port, 443)
}

// lineBreak matches the end of a line, with the backslash that may continue it.
var lineBreak = regexp.MustCompile(`(?:\\[ \t]*)?\n`)

// readAltSvc makes one record of each value, with priorities in their order.
func (j *Job) readAltSvc(field string) (rrset, error) {
	alts, err := altsvc.Parse(lineBreak.ReplaceAllString(field, " "))
	if err != nil {
		return rrset{}, fmt.Errorf("bad Alt-Svc value: %w", err)
	}
	if len(alts) == 0 || len(alts) > math.MaxUint16 {
		return rrset{}, errors.New(`"clear" has no other form: remove the records`)
	}
	set := j.originRRset()
	set.ttl = alts[0].MaxAge
	for i, alt := range alts {
		_, isAddr := hostname.Addr(alt.Host)
		if isAddr {
			j.warn("%s is left out: a record's target cannot be an IP address", alt)
			continue
		}
		record, err := j.recordOf(alt, uint16(i+1), set.Name)
		if err != nil {
			return rrset{}, err
		}
		if alt.MaxAge != set.ttl {
			j.warn("the values have different lifetimes, and a set has one TTL: the shortest is used")
		}
		set.ttl = min(set.ttl, alt.MaxAge)
		set.records = append(set.records, record)
	}
	if len(set.records) == 0 {
		return rrset{}, errors.New("no value is left to convert")
	}
	return set, nil
}

// recordOf converts one alternative. It leaves out a target that is the owner, and a port that is the default.
func (j *Job) recordOf(alt altsvc.Alternative, priority uint16, owner string) (svcb.Record, error) {
	record := svcb.Record{Priority: priority, Target: cmp.Or(alt.Host, j.Origin.Host, ".")}
	if record.Target == owner {
		record.Target = "."
	}
	port := alt.Port
	if j.Origin.Host != "" && port == j.defaultPort(alt.ALPN) {
		port = 0 // no port parameter
	}
	if err := record.SetAlternative(alt.ALPN, port); err != nil {
		return svcb.Record{}, err
	}
	for _, param := range alt.Params {
		j.warn("the parameter %.40q is dropped: it has no RFC 9460 form", param.Name)
	}
	return record, nil
}

// writeAltSvc writes the records' values, by priority.
func (j *Job) writeAltSvc(set rrset) (string, error) {
	var values []string
	sortByPriority(set.records)
	for _, r := range set.records {
		if r.IsAlias() {
			return "", errors.New("an alias has no Alt-Svc form: convert its target's records")
		}
		values = append(values, j.altSvcValues(r, set.ttl)...)
	}
	if len(values) == 0 {
		return "", errors.New("no record has an Alt-Svc form")
	}
	return strings.Join(values, ", ") + "\n", nil
}

// altSvcValues returns one value for each ALPN id that a service record lists.
func (j *Job) altSvcValues(r svcb.Record, ttl uint32) []string {
	alt := altsvc.Alternative{Host: r.Target, MaxAge: ttl}
	if r.Target == "." {
		alt.Host = j.Origin.Host
	}
	if strings.HasPrefix(alt.Host, "*") {
		alt.Host = "" // a wildcard becomes the empty host, which means the one that sends the field
	}
	hasPortZero := r.Has(svcb.KeyPort) && r.Port(0) == 0
	if !r.Has(svcb.KeyALPN) || hasPortZero {
		j.warn("%q is left out: an Alt-Svc value needs a protocol in alpn, and a port", r.Readable())
		return nil
	}
	for _, param := range r.Params {
		hasAltSvcForm := param.Key == svcb.KeyALPN || param.Key == svcb.KeyPort || param.Key == svcb.KeyNoDefaultALPN
		if !hasAltSvcForm {
			j.warn("%s is dropped: Alt-Svc has no such parameter", param.Key)
		}
	}
	var values []string
	for _, id := range r.ALPN() {
		alt.ALPN, alt.Port = id, r.Port(j.defaultPort(id))
		values = append(values, alt.String())
	}
	return values
}
