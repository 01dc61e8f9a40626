package dnsclient

import (
	"context"
	"fmt"
	"net/netip"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A behaviour is how a fakeServer meets a query.
type behaviour struct {
	reply dnsmsg.Reply
	delay time.Duration
	// except is a question that is answered at once.
	except dnsmsg.Question
}

var silent = behaviour{delay: 24 * time.Hour}

func failing(rcode int) behaviour { return behaviour{reply: dnsmsg.Reply{Rcode: rcode}} }

// A fakeServer is a transport without a socket, so that synctest's clock can advance while it stays silent.
type fakeServer struct {
	behaviour atomic.Pointer[behaviour]
	queries   atomic.Int32
}

func (s *fakeServer) set(b behaviour) { s.behaviour.Store(&b) }

func (s *fakeServer) exchange(ctx context.Context, q query) (*dnsmsg.Reply, error) {
	s.queries.Add(1)
	b := s.behaviour.Load()
	if q.Question == b.except {
		return &dnsmsg.Reply{Answer: []dnsmsg.Record{{Question: q.Question}}}, nil
	}
	select {
	case <-time.After(b.delay):
		return &b.reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (*fakeServer) close() {}

// A serverPair is the route of a resolv.conf with two servers, both healthy at first.
type serverPair struct {
	*testing.T
	route         *Route
	first, second fakeServer
}

var glibcDefaults = sysdns.Config{Timeout: 5 * time.Second, Attempts: 2}

func withServerPair(t *testing.T, system sysdns.Config, test func(*serverPair)) {
	synctest.Test(t, func(t *testing.T) {
		system.Servers = []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:1"), netip.MustParseAddrPort("127.0.0.1:2")}
		client, err := New(t.Context(), Config{System: system})
		labtest.Check(t, err)
		defer client.Close()
		p := &serverPair{T: t, route: client.Route("")}
		for i, fake := range []*fakeServer{&p.first, &p.second} {
			fake.set(behaviour{})
			p.route.servers[i].transport = fake
		}
		test(p)
	})
}

// expect makes a query, and compares who replied, how and when.
func (p *serverPair) expect(qtype uint16, want string) {
	p.Helper()
	started := time.Now()
	response, err := p.route.Exchange(p.Context(), dnsmsg.Question{Name: "a.test", Type: qtype})
	got := fmt.Sprint("an error after ", time.Since(started))
	if err == nil {
		got = fmt.Sprintf("%s from server %d after %v", dns.RcodeToString[response.Rcode], response.Rank+1, time.Since(started))
	}
	labtest.Equal(p, "outcome", got, want)
}

func TestServerThatRepliesKeepsItsPlace(t *testing.T) {
	for _, failure := range []behaviour{
		failing(dns.RcodeServerFailure), failing(dns.RcodeRefused), failing(dns.RcodeNotImplemented), {reply: dnsmsg.Reply{Lame: true}},
	} {
		withServerPair(t, glibcDefaults, func(p *serverPair) {
			p.first.set(failure)
			p.expect(dns.TypeA, "NOERROR from server 2 after 0s")
			p.first.set(behaviour{delay: 4 * time.Second})
			p.expect(dns.TypeA, "NOERROR from server 1 after 4s")
		})
	}
}

func TestOtherRepliesAreFinal(t *testing.T) {
	for _, rcode := range []int{dns.RcodeNameError, dns.RcodeFormatError, dns.RcodeNotAuth} {
		withServerPair(t, glibcDefaults, func(p *serverPair) {
			p.first.set(failing(rcode))
			p.expect(dns.TypeA, dns.RcodeToString[rcode]+" from server 1 after 0s")
		})
	}
}

func TestUnansweredTypeDoesNotCostAServerItsPlace(t *testing.T) {
	for _, qtype := range []uint16{dns.TypeHTTPS, dns.TypeAAAA} {
		withServerPair(t, glibcDefaults, func(p *serverPair) {
			p.first.set(silent)
			p.expect(qtype, "NOERROR from server 2 after 5s")
			p.first.set(behaviour{delay: time.Second})
			p.expect(dns.TypeA, "NOERROR from server 1 after 1s")
		})
	}
}

func TestUnansweredNameDoesNotCostABusyServerItsPlace(t *testing.T) {
	withServerPair(t, glibcDefaults, func(p *serverPair) {
		p.first.set(silent)
		go p.expect(dns.TypeA, "NOERROR from server 2 after 5s")
		synctest.Wait()
		p.first.set(behaviour{delay: time.Second})
		p.expect(dns.TypeA, "NOERROR from server 1 after 1s")
		time.Sleep(5 * time.Second)
		p.expect(dns.TypeA, "NOERROR from server 1 after 1s")
	})
}

func TestUnansweredNameDoesNotCostAnIdleServerItsPlace(t *testing.T) {
	for _, known := range []dnsmsg.Question{{Name: "office.test", Type: dns.TypeA}, {Name: "", Type: dns.TypeNS}} {
		withServerPair(t, glibcDefaults, func(p *serverPair) {
			p.first.set(behaviour{delay: silent.delay, except: known})
			expectAnswer(p.T, p.route, "office.test")
			time.Sleep(time.Minute)
			p.expect(dns.TypeA, "NOERROR from server 2 after 5s")
			p.first.set(behaviour{delay: time.Second})
			p.expect(dns.TypeA, "NOERROR from server 1 after 1s")
		})
	}
}

func TestSilentServerIsNotWaitedForUntilItReplies(t *testing.T) {
	withServerPair(t, glibcDefaults, func(p *serverPair) {
		p.first.set(silent)
		p.expect(dns.TypeA, "NOERROR from server 2 after 5s")
		time.Sleep(time.Hour)
		p.expect(dns.TypeA, "NOERROR from server 2 after 100ms")
		p.second.set(failing(dns.RcodeServerFailure))
		p.expect(dns.TypeA, "SERVFAIL from server 2 after 200ms") // two rounds
		p.second.set(behaviour{})

		time.Sleep(time.Minute)
		p.first.set(behaviour{delay: time.Second})
		p.expect(dns.TypeA, "NOERROR from server 2 after 100ms")
		time.Sleep(time.Second) // the late reply arrives
		p.expect(dns.TypeA, "NOERROR from server 1 after 1s")
	})
}

func TestFailingServersAreAskedOnceForEachAttempt(t *testing.T) {
	withServerPair(t, sysdns.Config{Timeout: time.Second, Attempts: 3}, func(p *serverPair) {
		p.first.set(failing(dns.RcodeServerFailure))
		p.second.set(failing(dns.RcodeRefused))
		p.expect(dns.TypeA, "REFUSED from server 2 after 0s")
		labtest.Equal(t, "queries", p.first.queries.Load(), 3)
	})
}

func TestTimeoutOfResolvConf(t *testing.T) {
	withServerPair(t, sysdns.Config{Timeout: 4 * time.Second, Attempts: 2, OwnTimeout: true}, func(p *serverPair) {
		p.first.set(behaviour{delay: 7 * time.Second})
		p.second.set(silent)
		p.expect(dns.TypeA, "NOERROR from server 1 after 7s")
		p.first.set(silent)
		p.expect(dns.TypeA, "an error after 12s")
	})
}

func TestRotate(t *testing.T) {
	withServerPair(t, sysdns.Config{Rotate: true}, func(p *serverPair) {
		for range 4 {
			expectAnswer(p.T, p.route, "a.test")
		}
		labtest.Equal(t, "queries", fmt.Sprint(p.first.queries.Load(), p.second.queries.Load()), "2 2")
	})
}

func TestSystemSplitAppliesWithinADomainThatIsLeftToTheSystem(t *testing.T) {
	at := func(addr string) []netip.AddrPort { return []netip.AddrPort{netip.MustParseAddrPort(addr)} }
	client, err := New(t.Context(), Config{
		Servers: []string{"127.0.0.9", "eu.corp.test=system"},
		System: sysdns.Config{
			Servers:    at("127.0.0.1:53"),
			Split:      map[string][]netip.AddrPort{"corp.test": at("127.0.0.2:53"), "lab.eu.corp.test": at("127.0.0.3:53")},
			SplitHosts: map[string][]netip.AddrPort{"vpn.eu.corp.test": at("127.0.0.4:53")},
		},
	})
	labtest.Check(t, err)
	defer client.Close()
	for name, want := range map[string]string{
		"us.corp.test":                  "127.0.0.9:53",
		"a.eu.corp.test":                "127.0.0.2:53",
		"a.lab.eu.corp.test":            "127.0.0.3:53",
		"_8443._https.vpn.eu.corp.test": "127.0.0.4:53",
		"a.vpn.eu.corp.test":            "127.0.0.2:53",
	} {
		labtest.Equal(t, name, client.Route(name).String(), want)
	}
}

// expectAnswer asks for the A record of name, and wants a reply without an error code.
func expectAnswer(t *testing.T, route *Route, name string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), labtest.Patience)
	defer cancel()
	reply, err := route.Exchange(ctx, dnsmsg.Question{Name: name, Type: dns.TypeA})
	labtest.Check(t, err)
	labtest.Equal(t, "response code for "+name, reply.Rcode, dns.RcodeSuccess)
}
