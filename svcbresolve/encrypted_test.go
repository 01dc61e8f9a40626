package svcbresolve

import (
	"fmt"
	"io"
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// startDoHGateway starts a DoH server in front of the lab's DNS. inspect sees each request before it is answered.
func (f *fixture) startDoHGateway(origin *lab.Origin, inspect http.HandlerFunc) uint16 {
	origin.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		inspect(w, r)
		var query dns.Msg
		wire, _ := io.ReadAll(r.Body)
		query.Unpack(wire)
		client := dns.Client{Timeout: labtest.Patience}
		if reply, _, err := client.Exchange(&query, f.DNS.Addr.String()); err == nil {
			wire, _ = reply.Pack()
			w.Write(wire)
		}
	})
	return f.Origin(origin).Port
}

func TestDoHOverHTTP1AsksInParallelAndSubtractsAge(t *testing.T) {
	f := newFixture(t, "a.test 60 A 127.0.0.1")
	var arrived atomic.Int32
	allArrived := make(chan struct{})
	server := &lab.Origin{Protocols: []string{"http/1.1"}}
	port := f.startDoHGateway(server, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Age", "45")
		labtest.Equal(t, "request target", r.RequestURI, "/q")
		if arrived.Add(1) == 3 { // HTTPS, AAAA and A
			close(allArrived)
		}
		select {
		case <-allArrived:
		case <-t.Context().Done():
		}
	})
	f.cfg.Servers = []string{fmt.Sprintf("https://dns.test:%d/q{?dns}#127.0.0.1", port)}
	labtest.Contains(t, traceOf(f.expect("a.test", atOrigin)), "TTL 15")
}

func TestDiscoveredDoHGetsThePlainServersAddressAsHost(t *testing.T) {
	f := newFixture(t, "")
	var host atomic.Value
	server := &lab.Origin{Hosts: []string{"dns.test", "127.0.0.1"}}
	port := f.startDoHGateway(server, func(_ http.ResponseWriter, r *http.Request) { host.Store(r.Host) })
	f.Zone("*.test A 127.0.0.1\n_dns.resolver.arpa SVCB 1 dns.test port=%d alpn=h2 dohpath=/q{?dns}", port)
	f.cfg.Discover = true
	f.expect("a.test", atOrigin)
	labtest.Equal(t, "Host", fmt.Sprint(host.Load()), fmt.Sprint("127.0.0.1:", port))
}

func TestDiscoveryReplacesAServerOnlyByItsOwnForm(t *testing.T) {
	f, public := newFixture(t, baseZone), newFixture(t, "")
	addr, err := public.DNS.Encrypt("tls", "dns.test", "127.0.0.1")
	labtest.Check(t, err)
	public.Zone("_dns.resolver.arpa SVCB 1 dns.test port=%d alpn=dot", addr.Port())
	f.system.Servers = append(f.system.Servers, public.DNS.Addr)
	f.cfg.Discover, f.cfg.RootCAs = true, public.CA.Pool()
	f.expect("a.test", atOrigin)
	labtest.Contains(t, f.Servers(), fmt.Sprintf("%s, tls://dns.test:%d", f.DNS.Addr, addr.Port()))
}

func TestDoHErrorNamesTheStatus(t *testing.T) {
	f := newFixture(t, "")
	port := f.startDoHGateway(&lab.Origin{}, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) })
	f.cfg.Servers = []string{fmt.Sprintf("https://dns.test:%d#127.0.0.1", port)}
	_, err := f.tryResolve("a.test")
	labtest.ErrorContains(t, err, "HTTP status 403")
}
