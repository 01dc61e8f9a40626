package dnsclient

import (
	"cmp"
	"context"
	"net/netip"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

const maxDesignations = 8 // of one plain server

var (
	discoveryQuestion = dnsmsg.Question{Name: "_dns.resolver.arpa", Type: dns.TypeSVCB}
	schemeByALPN      = map[string]string{"dot": schemeTLS, "h2": schemeHTTPS, "doq": schemeQUIC}
)

// preferEncrypted replaces each plain server by its own verified encrypted forms, where it has any. A designated server
// stands in for no other, which may know names that it does not.
func preferEncrypted(ctx context.Context, specs []spec, cfg Config) []spec {
	ctx, cancel := context.WithTimeout(ctx, cfg.Timeouts.Discovery)
	defer cancel()
	forms := make([][]spec, len(specs))
	var discoveries sync.WaitGroup
	for i, s := range specs {
		forms[i] = []spec{s}
		if s.encrypted() {
			continue
		}
		discoveries.Go(func() {
			if found := discover(ctx, s, cfg); found != nil {
				forms[i] = found
			}
		})
	}
	discoveries.Wait()
	return slices.Concat(forms...)
}

// discover is Verified Discovery (RFC 9462 §4.2): the certificate must hold the plain server's IP address.
func discover(ctx context.Context, designator spec, cfg Config) []spec {
	reply, err := askForDesignations(ctx, designator, cfg)
	if err != nil {
		return nil
	}
	candidates := designations(reply, designator)
	verified := make([]bool, len(candidates))
	var probes sync.WaitGroup
	for i, candidate := range candidates {
		probes.Go(func() {
			_, err := askForDesignations(ctx, candidate, cfg)
			verified[i] = err == nil
		})
	}
	probes.Wait()
	var found []spec
	for i, candidate := range candidates {
		if verified[i] {
			found = append(found, candidate)
		}
	}
	return found
}

// askForDesignations sends the discovery query on a connection of its own. It also serves to test a designated server.
func askForDesignations(ctx context.Context, server spec, cfg Config) (*dnsmsg.Reply, error) {
	t := newTransport(server, cfg)
	defer t.close()
	return t.exchange(ctx, query{Question: discoveryQuestion})
}

// designations returns the encrypted servers that a plain server's reply designates (RFC 9461), best first.
func designations(reply *dnsmsg.Reply, designator spec) []spec {
	var servers []spec
	for _, service := range usableServices(reply) {
		// dohpath is a URI template such as /dns-query{?dns}. Queries go by POST, which uses no variable.
		path, _, _ := strings.Cut(string(service.Value(svcb.KeyDoHPath)), "{")
		for _, id := range service.ALPN() {
			scheme, supported := schemeByALPN[id]
			lacksPath := scheme == schemeHTTPS && !strings.HasPrefix(path, "/")
			if !supported || lacksPath {
				continue
			}
			servers = append(servers, spec{
				scheme:       scheme,
				host:         service.Target,
				port:         service.Port(defaultPorts[scheme]),
				path:         path,
				addrs:        designatedAddrs(service, reply.Additional, designator),
				designatedBy: designator.host,
				rank:         designator.rank,
			})
		}
	}
	return servers[:min(len(servers), maxDesignations)]
}

// usableServices returns the reply's usable service records by priority, or none if any is malformed (RFC 9460 §2.2).
func usableServices(reply *dnsmsg.Reply) []svcb.Record {
	var services []svcb.Record
	for _, r := range reply.Answer {
		if r.Question != discoveryQuestion {
			continue
		}
		service, err := svcb.Unpack(r.Data)
		if err != nil {
			return nil
		}
		valid := !service.IsAlias() && service.Consistent() == nil && hostname.IsName(service.Target)
		compatible := !slices.ContainsFunc(service.Mandatory(), isUnsupportedKey)
		if valid && compatible {
			services = append(services, service)
		}
	}
	slices.SortStableFunc(services, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })
	return services
}

func isUnsupportedKey(key svcb.Key) bool { return key > svcb.KeyDoHPath || key == svcb.KeyECH }

// designatedAddrs returns a designated server's addresses: those in the Additional section, or else its hints, or else
// the plain server's address.
func designatedAddrs(service svcb.Record, additional []dnsmsg.Record, designator spec) []netip.Addr {
	var addrs []netip.Addr
	for _, r := range additional {
		if r.Name == service.Target && r.IsAddress() {
			addrs = append(addrs, r.Addr())
		}
	}
	if addrs == nil {
		addrs = service.Hints()
	}
	if addrs == nil {
		plainAddr, _ := hostname.Addr(designator.host)
		addrs = append(addrs, plainAddr)
	}
	return addrs
}
