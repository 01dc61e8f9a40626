package convert

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

// convertZone converts zone-file text. Zone output keeps all owners; the other formats hold only the origin's RRset.
func (j *Job) convertZone(text, to string) (string, error) {
	records, err := j.readZone(text)
	if err != nil {
		return "", err
	}
	if to == Zone {
		return zonefile.Format(records), nil
	}
	followAliases := to == AltSvc // which has no form for an alias
	set, err := j.findOriginRRset(newIndex(records), followAliases)
	if err != nil {
		return "", err
	}
	return j.write(set, to)
}

func (j *Job) readZone(text string) ([]dnsmsg.Record, error) {
	options := zonefile.Options{Origin: j.ZoneOrigin, OriginFlag: "--zone-origin", Subject: j.originRRset().Question}
	zone, err := options.Parse(j.File, text)
	if errors.Is(err, zonefile.ErrNoOwner) {
		return nil, ErrNeedOrigin
	}
	if err != nil {
		return nil, err
	}
	j.Warnings = append(j.Warnings, zone.Warnings...)
	if zone.Others > 0 {
		j.warn("only A, AAAA, CNAME, HTTPS and SVCB records of hosts are converted; records left out: %d", zone.Others)
	}
	if len(zone.Records) == 0 {
		return nil, fmt.Errorf("%s: no record is left to convert", j.File)
	}
	return withoutRepeats(zone.Records), nil
}

// withoutRepeats keeps the first of equal records, as a name server does. dig repeats them from one answer to the next.
func withoutRepeats(records []dnsmsg.Record) []dnsmsg.Record {
	type identity struct {
		dnsmsg.Question
		data string
	}
	seen := make(map[identity]bool, len(records))
	return slices.DeleteFunc(records, func(r dnsmsg.Record) bool {
		id := identity{r.Question, r.Target + string(r.Data)}
		repeated := seen[id]
		seen[id] = true
		return repeated
	})
}

func writeZone(set rrset) (string, error) {
	if set.Name == "" {
		return "", ErrNeedOrigin
	}
	var records []dnsmsg.Record
	for _, r := range set.records {
		data, err := r.Pack()
		if err != nil {
			return "", err
		}
		records = append(records, dnsmsg.Record{Question: set.Question, TTL: set.ttl, Data: data})
	}
	return zonefile.Format(records), nil
}

// findOriginRRset follows the origin's CNAMEs within the zone, and its aliases if asked to, and returns the RRset at
// the end. Its TTL is the shortest on the way.
func (j *Job) findOriginRRset(zone index, followAliases bool) (rrset, error) {
	q, err := j.originQuestion(zone)
	if err != nil {
		return rrset{}, err
	}
	ttl := uint32(math.MaxInt32)
	visited := map[string]bool{}
	for !visited[q.Name] {
		visited[q.Name] = true
		set, canonicalName := zone.lookUp(q)
		ttl = min(ttl, set.ttl)
		found := len(set.records) > 0
		switch {
		case found && followAliases && set.records[0].IsAlias():
			q.Name = set.records[0].Target
		case found:
			set.ttl = ttl
			j.spellOutTargets(set)
			if slices.ContainsFunc(zone.records, dnsmsg.Record.IsAddress) {
				j.warn("A and AAAA records are left out")
			}
			return set, nil
		case canonicalName != q.Name:
			q.Name = canonicalName
		default:
			return rrset{}, fmt.Errorf("%s has no %s record for %s (an alias has an Alt-Svc form only through its target's records)",
				j.File, dns.Type(q.Type), q.Name)
		}
	}
	return rrset{}, fmt.Errorf("%s: the aliases form a loop", j.File)
}

// spellOutTargets replaces a service target of "." with the RRset's owner (RFC 9460 §2.5.2), if the owner is not the
// origin. The output describes the origin, where "." would name another host.
func (j *Job) spellOutTargets(set rrset) {
	if set.Name == j.Origin.RecordName() {
		return
	}
	for i, r := range set.records {
		if r.Target == "." && !r.IsAlias() {
			set.records[i].Target = set.Name
		}
	}
}

// originQuestion returns the owner and type of the origin's records. If no origin was given, it sets j.Origin from the
// one HTTPS or SVCB owner in the zone that no alias points to.
func (j *Job) originQuestion(zone index) (dnsmsg.Question, error) {
	given := j.originRRset()
	if given.Name != "" {
		return given.Question, nil
	}
	candidates := zone.origins()
	if len(candidates) != 1 {
		return dnsmsg.Question{}, fmt.Errorf("%s has HTTPS or SVCB records for %d origins: %w", j.File, len(candidates), ErrNeedOrigin)
	}
	j.Origin.Scheme, j.Origin.Host, j.Origin.Port = svcb.OriginOf(candidates[0].Name)
	return candidates[0], nil
}
