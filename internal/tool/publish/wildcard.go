package publish

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// wildcardTypes are the types that a name is likely to get from a wildcard. A CNAME shows in the answer to any.
var wildcardTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypeSVCB, dns.TypeMX, dns.TypeTXT}

// A wildcardMatch is what a name gets from a wildcard. It is zero if the name exists, or nothing matches it.
type wildcardMatch struct {
	records []dnsmsg.Record
	// top is the name, or its highest ancestor that does not exist either. The wildcard is its sibling. It is empty if
	// the server does not follow RFC 4592, so that the match is only likely.
	top string
}

// matchWildcard finds out whether a name lives by a wildcard.
//
// An answer does not show that it comes from a wildcard. But a wildcard matches nothing below a name that exists, so
// one that answers for a made-up name below this one answers for this one too. The made-up name lies below "*.name",
// where the name's own wildcard, if it has one, does not reach.
func (zone querier) matchWildcard(ctx context.Context, name string) (wildcardMatch, error) {
	records, err := zone.madeUpChild(ctx, "*."+name)
	if err != nil || len(records) == 0 {
		return wildcardMatch{}, err
	}
	apex, err := zone.apexOf(ctx, name)
	if err != nil || name == apex {
		return wildcardMatch{}, err
	}
	top, err := zone.findTop(ctx, name, apex)
	if err != nil {
		return wildcardMatch{}, err
	}
	if top == "" {
		return zone.matchByData(ctx, name)
	}
	for i := range records {
		records[i].Name = name
	}
	return wildcardMatch{records: records, top: top}, nil
}

// findTop returns the top of a wildcardMatch. It returns nothing if the answers contradict RFC 4592: the apex seems not
// to exist, or the closest ancestor that does has no wildcard.
func (zone querier) findTop(ctx context.Context, name, apex string) (string, error) {
	for top := name; top != apex && parentOf(top) != ""; top = parentOf(top) {
		belowParent, err := zone.madeUpChild(ctx, "*."+parentOf(top))
		if err != nil {
			return "", err
		}
		parentExists := len(belowParent) == 0
		if !parentExists {
			continue
		}
		sibling, err := zone.madeUpChild(ctx, parentOf(top))
		if err != nil || len(sibling) == 0 {
			return "", err
		}
		return top, nil
	}
	return "", nil
}

// matchByData is for a server whose wildcards also match below names that exist, such as dnsmasq's. There a name is
// taken to live by a wildcard if it shares a record with a made-up sibling.
func (zone querier) matchByData(ctx context.Context, name string) (wildcardMatch, error) {
	if parentOf(name) == "" {
		return wildcardMatch{}, nil
	}
	sibling, err := zone.madeUpChild(ctx, parentOf(name))
	if err != nil {
		return wildcardMatch{}, err
	}
	records, err := zone.recordsAt(ctx, name, wildcardTypes...)
	if err != nil || !shareData(records, sibling) {
		return wildcardMatch{}, err
	}
	return wildcardMatch{records: records}, nil
}

// madeUpChild returns the records of a name below parent. Its label is random, so that no zone or cache holds it.
func (zone querier) madeUpChild(ctx context.Context, parent string) ([]dnsmsg.Record, error) {
	label := strings.ToLower(rand.Text()[:8])
	records, err := zone.recordsAt(ctx, label+"."+parent, wildcardTypes...)
	if err != nil {
		return nil, fmt.Errorf("looking for a wildcard: %w", err)
	}
	return records, nil
}

func shareData(a, b []dnsmsg.Record) bool {
	for _, r := range a {
		same := func(other dnsmsg.Record) bool {
			return other.Type == r.Type && other.Target == r.Target && bytes.Equal(other.Data, r.Data)
		}
		if slices.ContainsFunc(b, same) {
			return true
		}
	}
	return false
}

// apexOf returns the name of the zone that holds a name, or nothing if the server does not say.
func (zone querier) apexOf(ctx context.Context, name string) (string, error) {
	for ; name != ""; name = parentOf(name) {
		reply, err := zone.ask(ctx, dnsmsg.Question{Name: name, Type: dns.TypeSOA})
		if err != nil {
			return "", err
		}
		switch {
		case isCNAME(reply.Answer): // any SOA record is that of its target
		case len(reply.Answer) > 0 && reply.Answer[0].Type == dns.TypeSOA:
			return name, nil
		case reply.SOA != nil && hostname.Within(name, reply.SOA.Name):
			return reply.SOA.Name, nil
		}
	}
	return "", nil
}

func parentOf(name string) string {
	_, parent, _ := strings.Cut(name, ".")
	return parent
}
