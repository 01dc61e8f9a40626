package svcbresolve

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// overStreams runs a test for DoT and DoH, given the port of the lab's server.
func overStreams(t *testing.T, test func(t *testing.T, f *fixture, scheme string, server netip.AddrPort)) {
	t.Parallel()
	for _, scheme := range []string{"tls", "https"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, "*.test A 127.0.0.1")
			server, err := f.DNS.Encrypt(scheme, "dns.test")
			labtest.Check(t, err)
			test(t, f, scheme, server)
		})
	}
}

func TestConnectionThatANATForgotCostsNoLookup(t *testing.T) {
	overStreams(t, func(t *testing.T, f *fixture, scheme string, server netip.AddrPort) {
		var forgotten atomic.Bool
		f.cfg.Timeout = 8 * time.Second
		f.cfg.Servers = []string{fmt.Sprintf("%s://dns.test:%d#127.0.0.1", scheme, f.TCP(func(client *net.TCPConn) {
			old := !forgotten.Load()
			upstream, err := net.Dial("tcp", server.String())
			if err != nil {
				t.Error(err)
				return
			}
			defer upstream.Close()
			go io.Copy(client, upstream)
			for buf := make([]byte, 4096); err == nil; {
				var n int
				if n, err = client.Read(buf); !old || !forgotten.Load() {
					upstream.Write(buf[:n])
				}
			}
		}))}
		f.expect("a.test", own)
		forgotten.Store(true)
		f.expect("b.test", "b.test:443[127.0.0.1]")
	})
}

func TestSlowAnswerOnTheOldConnectionCounts(t *testing.T) {
	overStreams(t, func(_ *testing.T, f *fixture, scheme string, server netip.AddrPort) {
		f.cfg.Timeout, f.cfg.Servers = time.Hour, []string{fmt.Sprintf("%s://dns.test:%d#127.0.0.1", scheme, server.Port())}
		f.expect("a.test", own)
		var asked sync.Map
		f.DNS.SetHook(func(query string, _ *dns.Msg) bool {
			if _, again := asked.LoadOrStore(query, true); again {
				<-f.T.Context().Done()
			} else {
				time.Sleep(3 * time.Second)
			}
			return true
		})
		f.resolve("b.test")
	})
}

func TestAddressThatFailsItsHandshakeIsPassedOver(t *testing.T) {
	overStreams(t, func(t *testing.T, f *fixture, scheme string, server netip.AddrPort) {
		if _, err := f.ServeTCP(fmt.Sprint("127.0.0.2:", server.Port()), func(*net.TCPConn) {}); err != nil {
			t.Skip("this machine has one loopback address")
		}
		f.cfg.Servers = []string{fmt.Sprintf("%s://dns.test:%d#127.0.0.2,127.0.0.1", scheme, server.Port())}
		f.expect("a.test", own)
	})
}

// dohGateway starts a DoH server in front of the lab's DNS. edit sees each exchange first.
func (f *fixture) dohGateway(origin *lab.Origin, edit http.HandlerFunc) uint16 {
	origin.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		edit(w, r)
		var query dns.Msg
		wire, _ := io.ReadAll(r.Body)
		query.Unpack(wire)
		if reply, err := dns.Exchange(&query, f.DNS.Addr.String()); err == nil {
			wire, _ = reply.Pack()
			w.Write(wire)
		}
	})
	return f.Origin(origin).Port
}

func TestDoHOverHTTP1AsksInParallelAndHeedsAge(t *testing.T) {
	f := newFixture(t, "a.test 60 A 127.0.0.1")
	var waiting atomic.Int32
	all := make(chan struct{})
	port := f.dohGateway(&lab.Origin{Protocols: []string{"http/1.1"}}, func(w http.ResponseWriter, r *http.Request) {
		if w.Header().Set("Age", "45"); r.RequestURI == "/q" && waiting.Add(1) == 3 {
			close(all)
		}
		select {
		case <-all:
		case <-t.Context().Done():
		}
	})
	f.cfg.Servers = []string{fmt.Sprintf("https://dns.test:%d/q{?dns}#127.0.0.1", port)}
	labtest.Contains(t, traceOf(f.expect("a.test", own)), "TTL 15")
}

func TestDiscoveredDoHIsAskedUnderThePlainServersAddress(t *testing.T) {
	f := newFixture(t, "")
	var host atomic.Value
	port := f.dohGateway(&lab.Origin{Hosts: []string{"dns.test", "127.0.0.1"}}, func(_ http.ResponseWriter, r *http.Request) { host.Store(r.Host) })
	f.Zone("*.test A 127.0.0.1\n_dns.resolver.arpa SVCB 1 dns.test port=%d alpn=h2 dohpath=/q{?dns}", port)
	f.cfg.Discover = true
	f.expect("a.test", own)
	labtest.Equal(t, "Host", fmt.Sprint(host.Load()), fmt.Sprint("127.0.0.1:", port))
}
