package dnsclient

import (
	"cmp"
	"context"
	"crypto/x509"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

const (
	discoveryTimeout = 3 * time.Second
	maxDesignations  = 8
)

var (
	discoveryQuestion = dnsmsg.Question{Name: "_dns.resolver.arpa", Type: dns.TypeSVCB}
	schemeByALPN      = map[string]string{"dot": schemeTLS, "h2": schemeHTTPS, "doq": schemeQUIC}
)

// designated returns the encrypted servers among specs, and the verified encrypted forms of the plain ones. Only if
// there are none at all does it return the plain ones.
func designated(ctx context.Context, specs []spec, roots *x509.CertPool) []spec {
	ctx, cancel := context.WithTimeout(ctx, discoveryTimeout)
	defer cancel()
	found := make([][]spec, len(specs))
	var discoveries sync.WaitGroup
	for i, s := range specs {
		if s.encrypted() {
			found[i] = []spec{s}
		} else {
			discoveries.Go(func() { found[i] = discover(ctx, s, roots) })
		}
	}
	discoveries.Wait()
	if encrypted := slices.Concat(found...); len(encrypted) > 0 {
		return encrypted
	}
	return specs
}

// discover is Verified Discovery (RFC 9462 §4.2): the certificate must hold the plain server's IP address.
func discover(ctx context.Context, plain spec, roots *x509.CertPool) []spec {
	reply, err := askOnce(ctx, plain, roots)
	if err != nil {
		return nil
	}
	offers := designations(reply, plain)
	verified := make([]bool, len(offers))
	var probes sync.WaitGroup
	for i, offer := range offers {
		probes.Go(func() {
			_, err := askOnce(ctx, offer, roots)
			verified[i] = err == nil
		})
	}
	probes.Wait()
	var found []spec
	for i, offer := range offers {
		if verified[i] {
			found = append(found, offer)
		}
	}
	return found
}

func askOnce(ctx context.Context, server spec, roots *x509.CertPool) (*dnsmsg.Reply, error) {
	t := newTransport(server, roots)
	defer t.close()
	return t.exchange(ctx, discoveryQuestion)
}

// designations reads the records of RFC 9461, best first.
func designations(reply *dnsmsg.Reply, plain spec) []spec {
	var services []svcb.Record
	for _, r := range reply.Answer {
		if r.Question != discoveryQuestion {
			continue
		}
		service, err := svcb.Unpack(r.Data)
		if err != nil {
			return nil
		}
		unknown := slices.ContainsFunc(service.Mandatory(), func(key svcb.Key) bool { return key > svcb.KeyDoHPath || key == svcb.KeyECH })
		if !service.IsAlias() && service.Consistent() == nil && !unknown && hostname.IsName(service.Target) {
			services = append(services, service)
		}
	}
	slices.SortStableFunc(services, func(a, b svcb.Record) int { return cmp.Compare(a.Priority, b.Priority) })

	var offers []spec
	for _, service := range services {
		path, _, _ := strings.Cut(string(service.Value(svcb.KeyDoHPath)), "{") // a POST fills in no variable
		for _, id := range service.ALPN() {
			scheme := schemeByALPN[id]
			if scheme == "" || scheme == schemeHTTPS && !strings.HasPrefix(path, "/") {
				continue
			}
			offers = append(offers, spec{
				scheme: scheme, host: service.Target, port: service.Port(defaultPorts[scheme]), path: path,
				addrs: designatedAddrs(service, reply.Additional, plain), vouchesFor: plain.host,
			})
		}
	}
	return offers[:min(len(offers), maxDesignations)]
}

func designatedAddrs(service svcb.Record, additional []dnsmsg.Record, plain spec) []netip.Addr {
	var addrs []netip.Addr
	for _, r := range additional {
		if r.Name == service.Target && (r.Type == dns.TypeA || r.Type == dns.TypeAAAA) {
			addrs = append(addrs, r.Addr())
		}
	}
	if addrs == nil {
		addrs = service.Hints()
	}
	if addrs == nil {
		own, _ := hostname.Addr(plain.host)
		addrs = append(addrs, own)
	}
	return addrs
}
