package publish

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
)

// A Survey is what a zone holds around a source's owner name, before a change.
type Survey struct {
	ownerFromWildcard bool // the owner does not exist, and a wildcard answers for it
	hostHasAddress    bool // or a CNAME
	unseen            bool // the owner is new, and DNS is off, so nothing is known of the zone
}

// surveyOwner fails if the owner is a CNAME, or lies below a DNAME. A record there is never served, or keeps the whole
// zone from loading (RFC 1034 §3.6.2, RFC 6672 §2.4).
func surveyOwner(ctx context.Context, zone querier, s Source) (Survey, error) {
	if err := refuseBelowDNAME(ctx, zone, s.Name); err != nil {
		return Survey{}, err
	}
	match, err := zone.matchWildcard(ctx, s.Name)
	if err != nil {
		return Survey{}, err
	}
	if len(match.records) > 0 {
		return Survey{ownerFromWildcard: true}, nil
	}
	records, err := zone.recordsAt(ctx, s.Name, dns.TypeA)
	if err != nil {
		return Survey{}, err
	}
	if isCNAME(records) {
		return Survey{}, fmt.Errorf("%s is a CNAME, so it can have no records of its own; publish them at its target, %s",
			s.Name, records[0].Target)
	}
	return Survey{}, nil
}

// refuseBelowDNAME fails if a DNAME redirects the owner. It answers for every name below it, and would pass for a wildcard.
func refuseBelowDNAME(ctx context.Context, zone querier, owner string) error {
	q := dnsmsg.Question{Name: owner, Type: dns.TypeA}
	reply, err := zone.ask(ctx, q)
	if err != nil {
		return err
	}
	chain := dnscache.Extract(reply.Answer, q).Chain
	for _, r := range reply.Answer {
		redirectsOwner := r.Type == dns.TypeDNAME && hostname.Within(parentOf(owner), r.Name)
		if redirectsOwner && len(chain) > 0 {
			return fmt.Errorf("%s lies below the DNAME at %s, so it can have no records of its own; publish them at %s",
				owner, r.Name, chain[0].Target)
		}
	}
	return nil
}

func isCNAME(records []dnsmsg.Record) bool {
	return len(records) > 0 && records[0].Type == dns.TypeCNAME
}

// protectHost fails if the origin's host lives by a wildcard. A wildcard matches only names that do not exist, and a
// record at or below a name makes it exist (RFC 4592 §2.2), so the host would lose its addresses.
func protectHost(ctx context.Context, zone querier, s Source) error {
	host := s.host()
	match, err := zone.matchWildcard(ctx, host)
	if err != nil {
		return err
	}
	isReplaced := func(r dnsmsg.Record) bool { return r.Question == s.Question }
	lost := slices.DeleteFunc(match.records, isReplaced)
	if len(lost) == 0 {
		return nil
	}
	if match.top == "" {
		return fmt.Errorf("%s seems to live by a wildcard, which would stop matching it. %s "+
			"If that is done, give the zone's own name server with --dns", host, wildcardAdvice(s, lost))
	}
	return fmt.Errorf("%s lives by the wildcard *.%s, which would stop matching it. %s "+
		"The wildcard then matches no name at or below %s", host, parentOf(match.top), wildcardAdvice(s, lost), match.top)
}

// wildcardAdvice says how to make the host exist with the records that it has from a wildcard.
func wildcardAdvice(s Source, records []dnsmsg.Record) string {
	if isCNAME(records) && s.Name == s.host() {
		return fmt.Sprintf("That is a CNAME, so publish at its target, %s, or give %s A and AAAA records of its own.",
			records[0].Target, s.Name)
	}
	var lines []string
	for _, r := range records {
		lines = append(lines, fmt.Sprintf("%s. IN %s %s", r.Name, dns.Type(r.Type), dataText(r)))
	}
	return fmt.Sprintf("First add to the zone itself: [%s].", strings.Join(lines, "] ["))
}

// dataText is Record.Text, with the usual form for MX and TXT too.
func dataText(r dnsmsg.Record) string {
	if r.Type != dns.TypeMX && r.Type != dns.TypeTXT {
		return r.Text()
	}
	header := dns.RR_Header{Rrtype: r.Type, Class: dns.ClassINET, Rdlength: uint16(len(r.Data))}
	rr, _, err := dns.UnpackRRWithHeader(header, r.Data, 0)
	if err != nil {
		return r.Text()
	}
	return strings.TrimPrefix(rr.String(), rr.Header().String())
}
