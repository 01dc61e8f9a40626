package convert

import (
	"fmt"
	"math"
	"regexp"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

var (
	// bareRDATA matches the start of a record without owner and type, as dig +short prints it.
	bareRDATA = regexp.MustCompile(`^\d+[ \t]+\S*\.(?:\s|$)`)
	// leadingDigit matches the start of each line of such records.
	leadingDigit = regexp.MustCompile(`(?m)^[ \t]*(\d)`)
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
	set, err := j.findOriginRRset(records, followAliases)
	if err != nil {
		return "", err
	}
	return j.write(set, to)
}

func (j *Job) readZone(text string) ([]dnsmsg.Record, error) {
	if bareRDATA.MatchString(strings.TrimSpace(text)) {
		owner := j.originRRset()
		if owner.Name == "" {
			return nil, ErrNeedOrigin
		}
		j.warn("the input has no TTL, so %d is used", zonefile.DefaultTTL)
		text = leadingDigit.ReplaceAllString(text, fmt.Sprintf("%s. %s $1", owner.Name, dns.Type(owner.Type)))
	}
	zone, err := zonefile.Parse(j.File, text)
	if err != nil {
		return nil, err
	}
	j.Warnings = append(j.Warnings, zone.Warnings...)
	if zone.Others > 0 {
		j.warn("%d records of other types than A, AAAA, CNAME, HTTPS and SVCB are left out", zone.Others)
	}
	if len(zone.Records) == 0 {
		return nil, fmt.Errorf("%s: no record is left to convert", j.File)
	}
	return zone.Records, nil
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
func (j *Job) findOriginRRset(zone []dnsmsg.Record, followAliases bool) (rrset, error) {
	q, err := j.originQuestion(zone)
	if err != nil {
		return rrset{}, err
	}
	ttl := uint32(math.MaxInt32)
	for range len(zone) + 1 { // a longer chain must be a loop
		set, canonicalName := lookUp(zone, q)
		ttl = min(ttl, set.ttl)
		found := len(set.records) > 0
		switch {
		case found && followAliases && set.records[0].IsAlias():
			q.Name = set.records[0].Target
		case found:
			set.ttl = ttl
			j.spellOutTargets(set)
			if slices.ContainsFunc(zone, isAddress) {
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

// lookUp returns the well-formed records that answer q, by priority. It also returns the target of the name's CNAME, or
// the name itself if it has none. The RRset's TTL covers the CNAME too.
func lookUp(zone []dnsmsg.Record, q dnsmsg.Question) (set rrset, canonicalName string) {
	set = rrset{Question: q, ttl: math.MaxInt32}
	canonicalName = q.Name
	for _, r := range zone {
		if r.Name != q.Name {
			continue
		}
		switch r.Type {
		case dns.TypeCNAME:
			set.ttl = min(set.ttl, r.TTL)
			canonicalName = r.Target
		case q.Type:
			set.ttl = min(set.ttl, r.TTL)
			record, err := svcb.Unpack(r.Data)
			if err == nil {
				set.records = append(set.records, record)
			}
		}
	}
	sortByPriority(set.records)
	return set, canonicalName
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
func (j *Job) originQuestion(zone []dnsmsg.Record) (dnsmsg.Question, error) {
	given := j.originRRset()
	if given.Name != "" {
		return given.Question, nil
	}
	var candidates []dnsmsg.Question
	for _, r := range zone {
		if isHTTPSOrSVCB(r) && !slices.Contains(candidates, r.Question) && !isAliasTarget(zone, r.Name) {
			candidates = append(candidates, r.Question)
		}
	}
	if len(candidates) != 1 {
		return dnsmsg.Question{}, fmt.Errorf("%s has HTTPS or SVCB records for %d origins: %w", j.File, len(candidates), ErrNeedOrigin)
	}
	j.Origin.Scheme, j.Origin.Host, j.Origin.Port = svcb.OriginOf(candidates[0].Name)
	return candidates[0], nil
}

// isAliasTarget reports whether another owner in the zone has an alias that leads to name, directly or through CNAMEs.
func isAliasTarget(zone []dnsmsg.Record, name string) bool {
	for _, r := range zone {
		if r.Name == name || !isHTTPSOrSVCB(r) {
			continue
		}
		record, err := svcb.Unpack(r.Data)
		if err == nil && record.IsAlias() && followCNAMEs(zone, record.Target) == name {
			return true
		}
	}
	return false
}

func followCNAMEs(zone []dnsmsg.Record, name string) string {
	return dnscache.Extract(zone, dnsmsg.Question{Name: name, Type: dns.TypeHTTPS}).Owner
}

func isHTTPSOrSVCB(r dnsmsg.Record) bool { return r.Type == dns.TypeHTTPS || r.Type == dns.TypeSVCB }

func isAddress(r dnsmsg.Record) bool { return r.Type == dns.TypeA || r.Type == dns.TypeAAAA }
