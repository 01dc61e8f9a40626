package convert

import (
	"math"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// An index is the records of a zone, with a way to find those of one owner in constant time.
type index struct {
	records []dnsmsg.Record
	byOwner map[string][]*dnsmsg.Record // without addresses
	exists  map[string]bool             // the owners, and the names above them
}

func newIndex(records []dnsmsg.Record) index {
	zone := index{records, map[string][]*dnsmsg.Record{}, map[string]bool{}}
	for i, r := range records {
		for name := r.Name; name != "" && !zone.exists[name]; name = parentOf(name) {
			zone.exists[name] = true
		}
		if !r.IsAddress() {
			zone.byOwner[r.Name] = append(zone.byOwner[r.Name], &records[i])
		}
	}
	return zone
}

func parentOf(name string) string {
	_, parent, _ := strings.Cut(name, ".")
	return parent
}

// ownerFor returns name if it exists, and otherwise the one wildcard that may stand for it (RFC 4592 §3.3.1).
func (zone index) ownerFor(name string) string {
	if zone.exists[name] {
		return name
	}
	encloser := parentOf(name)
	for encloser != "" && !zone.exists[encloser] {
		encloser = parentOf(encloser)
	}
	return "*." + encloser
}

// lookUp returns the well-formed records that answer q, by priority. It also returns the target of the name's CNAME, or
// the name itself if it has none. The RRset's TTL covers the CNAME too.
func (zone index) lookUp(q dnsmsg.Question) (set rrset, canonicalName string) {
	set = rrset{Question: q, ttl: math.MaxInt32}
	canonicalName = q.Name
	for _, r := range zone.byOwner[zone.ownerFor(q.Name)] {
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

// origins returns the HTTPS and SVCB RRsets that no alias of another owner leads to, directly or through CNAMEs.
func (zone index) origins() []dnsmsg.Question {
	isTarget := zone.aliasTargets()
	seen := map[dnsmsg.Question]bool{}
	var origins []dnsmsg.Question
	for _, r := range zone.records {
		if isHTTPSOrSVCB(r) && !isTarget[r.Name] && !seen[r.Question] {
			seen[r.Question] = true
			origins = append(origins, r.Question)
		}
	}
	return origins
}

// aliasTargets returns the names that an alias of another owner leads to. It follows each CNAME once.
func (zone index) aliasTargets() map[string]bool {
	cnames := map[string]string{}
	for _, r := range zone.records {
		if r.Type == dns.TypeCNAME {
			cnames[r.Name] = r.Target
		}
	}
	reached := map[string]bool{}
	for _, r := range zone.records {
		if !isHTTPSOrSVCB(r) {
			continue
		}
		record, err := svcb.Unpack(r.Data)
		if err != nil || !record.IsAlias() {
			continue
		}
		for name := record.Target; name != "" && name != r.Name && !reached[name]; name = cnames[name] {
			reached[name] = true
		}
	}
	return reached
}

func isHTTPSOrSVCB(r dnsmsg.Record) bool { return r.Type == dns.TypeHTTPS || r.Type == dns.TypeSVCB }
