package publish

import (
	"cmp"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnscache"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// Limits of one look-up.
const (
	maxCNAMEQueries = 8
	maxAddrs        = 32
)

// A querier sends one DNS query.
type querier func(context.Context, dnsmsg.Question) (*dnsmsg.Reply, error)

// DNS shows names as the rest of the world sees them. Unlike a resolver it has no hosts file, local records, search
// list or cache.
type DNS struct {
	client *dnsclient.Client
}

// NewDNS returns a DNS with the servers of a resolver's configuration. Close it when done.
func NewDNS(ctx context.Context, cfg svcbresolve.Config) (*DNS, error) {
	system, err := sysdns.DNSOnly()
	if err != nil {
		return nil, err
	}
	client, err := dnsclient.New(ctx, dnsclient.Config{
		Servers:  cfg.Servers,
		System:   system,
		RootCAs:  cfg.RootCAs,
		Discover: cfg.Discover,
		Timeouts: dnsclient.Timeouts{Query: cfg.Timeout},
	})
	if err != nil {
		return nil, err
	}
	return &DNS{client: client}, nil
}

// Close closes the connections to the servers.
func (d *DNS) Close() { d.client.Close() }

// isOff reports whether the operator has turned DNS off for a name.
func (d *DNS) isOff(name string) bool { return d.client.Route(name).String() == "" }

// query is a querier. Where DNS is off, no name exists.
func (d *DNS) query(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	response, err := d.client.Exchange(ctx, q)
	return response.Reply, err
}

// orWhereOff returns a querier that asks DNS, and asks local for the names where DNS is off.
func (d *DNS) orWhereOff(local querier) querier {
	return func(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
		if d.isOff(q.Name) {
			return local(ctx, q)
		}
		return d.query(ctx, q)
	}
}

// localQuerier shows names as this machine sees them, with its hosts file and local records.
func localQuerier(resolver *svcbresolve.Resolver) querier {
	return func(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
		query, err := dnsmsg.Query(q, dnsmsg.Options{})
		if err != nil {
			return nil, err
		}
		reply, _, err := resolver.Respond(ctx, query, func(string) bool { return true })
		if err != nil {
			return nil, err
		}
		return dnsmsg.ParseReply(reply, 0, q)
	}
}

// ask returns a reply that says what exists. A refusal is an error, since it says nothing about the name.
func (send querier) ask(ctx context.Context, q dnsmsg.Question) (*dnsmsg.Reply, error) {
	reply, err := send(ctx, q)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", q, err)
	}
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError {
		return nil, fmt.Errorf("%s: the DNS server answered %s%s", q, dns.RcodeToString[reply.Rcode], reply.Reasons.Suffix())
	}
	return reply, nil
}

// resolve follows CNAMEs. It returns the records at their end, and every name on the way, from q's to their owner.
func (send querier) resolve(ctx context.Context, q dnsmsg.Question) (records []dnsmsg.Record, names []string, err error) {
	names = []string{q.Name}
	for range maxCNAMEQueries {
		reply, err := send.ask(ctx, q)
		if err != nil {
			return nil, nil, err
		}
		answer := dnscache.Extract(reply.Answer, q)
		answer.Rcode, answer.SOA = reply.Rcode, reply.SOA
		for _, cname := range answer.Chain {
			names = append(names, cname.Target)
		}
		if !answer.EndsInCNAME() {
			return answer.Records, names, nil
		}
		q.Name = answer.Owner
	}
	return nil, nil, fmt.Errorf("the CNAMEs from %s have no end", names[0])
}

// addresses returns a name's addresses. One family is enough, as it is for a client.
func (send querier) addresses(ctx context.Context, name string) ([]netip.Addr, error) {
	ipv4, _, ipv4Err := send.resolve(ctx, dnsmsg.Question{Name: name, Type: dns.TypeA})
	ipv6, _, ipv6Err := send.resolve(ctx, dnsmsg.Question{Name: name, Type: dns.TypeAAAA})
	var addrs []netip.Addr
	for _, r := range slices.Concat(ipv4, ipv6) {
		addrs = append(addrs, r.Addr().Unmap())
	}
	if len(addrs) == 0 {
		return nil, cmp.Or(ipv4Err, ipv6Err)
	}
	return addrs[:min(len(addrs), maxAddrs)], nil
}

// recordsAt returns the records of these types that a name itself answers with, or else its CNAME.
func (send querier) recordsAt(ctx context.Context, name string, types ...uint16) ([]dnsmsg.Record, error) {
	var records []dnsmsg.Record
	for _, rrType := range types {
		q := dnsmsg.Question{Name: name, Type: rrType}
		reply, err := send.ask(ctx, q)
		if err != nil {
			return nil, err
		}
		answer := dnscache.Extract(reply.Answer, q)
		if len(answer.Chain) > 0 {
			return answer.Chain[:1], nil
		}
		if reply.Rcode == dns.RcodeNameError {
			break
		}
		records = append(records, answer.Records...)
	}
	return records, nil
}
