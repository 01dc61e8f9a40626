package svcbresolve

import (
	"iter"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// localRecords are the records of Config.RecordsFile or Config.Records. The keys are owners, which may be wildcards.
type localRecords struct {
	all   []dnsmsg.Record // in the file's order
	sets  map[dnsmsg.Question][]dnsmsg.Record
	hints map[string][]netip.Addr // by the target that they are for
	// pinned has the names that the file gives an address or a hint. They take nothing from DNS, or from a wildcard.
	pinned map[string]bool
}

func indexRecords(records []dnsmsg.Record) localRecords {
	l := localRecords{
		all:    records,
		sets:   map[dnsmsg.Question][]dnsmsg.Record{},
		hints:  map[string][]netip.Addr{},
		pinned: map[string]bool{},
	}
	for _, r := range records {
		l.sets[r.Question] = append(l.sets[r.Question], r)
		switch {
		case r.IsAddress():
			l.pinned[r.Name] = true
		case r.IsServiceBinding():
			l.addHints(r)
		}
	}
	return l
}

// LocalRecords yields the local records in their order, each as "NAME TYPE DATA", for a person to read.
func (r *Resolver) LocalRecords() iter.Seq[string] {
	return func(yield func(string) bool) {
		for _, record := range r.records.Load().all {
			if !yield(record.Name + " " + dns.Type(record.Type).String() + " " + readableData(record)) {
				return
			}
		}
	}
}

func readableData(r dnsmsg.Record) string {
	service, err := svcb.Unpack(r.Data)
	if !r.IsServiceBinding() || err != nil {
		return r.Text()
	}
	return service.Readable()
}

// addHints pins the target of a record that has hints. It pins the owner's host too, or a request would fall back to the
// public server whenever the local one is down.
func (l localRecords) addHints(r dnsmsg.Record) {
	service, err := svcb.Unpack(r.Data)
	if err != nil || service.IsAlias() || len(service.Hints()) == 0 {
		return
	}
	host, target := hostOf(r.Name), service.Target
	if target == "." {
		target = host
	}
	l.pinned[host], l.pinned[target] = true, true
	for _, hint := range service.Hints() {
		if !slices.Contains(l.hints[target], hint) {
			l.hints[target] = append(l.hints[target], hint)
		}
	}
}

// hostOf returns name without the prefix that Origin.RecordName may have given it.
func hostOf(name string) string {
	if !strings.HasPrefix(name, "_") {
		return name
	}
	_, host, _ := hostname.CutPrefix(name)
	return strings.TrimPrefix(host, "_dns.")
}

// A localView is the local records together with the hosts file, whose names no wildcard applies to either.
type localView struct {
	localRecords
	hosts map[string][]netip.Addr
}

// wildcardsAbove yields the wildcards that cover name, the closest first.
func wildcardsAbove(name string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for {
			var hasParent bool
			_, name, hasParent = strings.Cut(name, ".")
			if !hasParent || !yield("*."+name) {
				return
			}
		}
	}
}

// owners returns the owners whose records apply to name, the closest first: the name itself, and wildcards up to the
// first owner that is pinned. A wildcard stands for hosts only, so a record for port 443 does not capture other ports.
func (l localView) owners(name string) []string {
	if len(l.sets) == 0 {
		return nil
	}
	owners := []string{name}
	if hostOf(name) != name || l.hosts[name] != nil {
		return owners
	}
	for wildcard := range wildcardsAbove(name) {
		if l.pinned[owners[len(owners)-1]] {
			break
		}
		owners = append(owners, wildcard)
	}
	return owners
}

// find returns the records for q, or else a CNAME, from the closest owner that has either. A wildcard's CNAME is ignored
// if a closer owner has records.
func (l localView) find(q dnsmsg.Question) []dnsmsg.Record {
	ignoreCNAME := false
	for _, owner := range l.owners(q.Name) {
		records := l.sets[dnsmsg.Question{Name: owner, Type: q.Type}]
		if records == nil && !ignoreCNAME {
			records = l.sets[dnsmsg.Question{Name: owner, Type: dns.TypeCNAME}]
		}
		if records != nil {
			return withOwner(records, q.Name)
		}
		ignoreCNAME = ignoreCNAME || l.hasServiceRecords(owner)
	}
	return nil
}

func (l localRecords) hasServiceRecords(owner string) bool {
	return l.sets[dnsmsg.Question{Name: owner, Type: dns.TypeHTTPS}] != nil ||
		l.sets[dnsmsg.Question{Name: owner, Type: dns.TypeSVCB}] != nil
}

// withOwner returns a copy of records with their owner replaced, which expands a wildcard.
func withOwner(records []dnsmsg.Record, owner string) []dnsmsg.Record {
	renamed := slices.Clone(records)
	for i := range renamed {
		renamed[i].Name = owner
	}
	return renamed
}

// pins reports whether the records say where a host is.
func (l localView) pins(host string) bool { return l.hasAddress(host) || l.hasHint(host) }

// hasAddress reports whether the records give a host an address, or a CNAME that leads to one.
func (l localView) hasAddress(host string) bool {
	return l.find(dnsmsg.Question{Name: host, Type: dns.TypeA}) != nil ||
		l.find(dnsmsg.Question{Name: host, Type: dns.TypeAAAA}) != nil
}

// hasHint reports whether a host without an address is pinned, which only a hint can have done.
func (l localView) hasHint(host string) bool {
	return slices.ContainsFunc(l.owners(host), func(owner string) bool { return l.pinned[owner] })
}

// leadsToPinned reports whether there are local HTTPS or SVCB records for q, and all lead to hosts that the records pin.
// hops is how many aliases may be followed.
func (l localView) leadsToPinned(q dnsmsg.Question, hops int) bool {
	records := l.find(q)
	for _, r := range records {
		service, err := svcb.Unpack(r.Data)
		if !r.IsServiceBinding() || err != nil {
			return false
		}
		if l.pins(service.Target) {
			continue
		}
		next := dnsmsg.Question{Name: service.Target, Type: q.Type}
		if !service.IsAlias() || hops == 0 || !l.leadsToPinned(next, hops-1) {
			return false
		}
	}
	return len(records) > 0
}

// hintsFor returns the hints that the records give for a host.
func (l localView) hintsFor(host string) []netip.Addr {
	for _, owner := range l.owners(host) {
		if hints := l.hints[owner]; hints != nil {
			return hints
		}
	}
	return nil
}

// unusedWildcard returns the closest wildcard whose HTTPS or SVCB records cover the host of q but do not apply to q. It
// returns "" if there is none.
func (l localView) unusedWildcard(q dnsmsg.Question) string {
	if len(l.sets) == 0 || l.find(q) != nil {
		return ""
	}
	for wildcard := range wildcardsAbove(hostOf(q.Name)) {
		if l.sets[dnsmsg.Question{Name: wildcard, Type: q.Type}] != nil {
			return wildcard
		}
	}
	return ""
}
