package svcbresolve

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsclient"
	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// forever is a time-out that never fires during a test.
const forever = time.Hour

// baseZone gives addresses to the names that most tests use. a.test is the origin.
const baseZone = `
	a.test A 127.0.0.1
	b.test A 127.0.0.2
	c.test A 127.0.0.3
`

// The hosts of baseZone as endpoints on port 443, in the format of describe.
const (
	atOrigin = "a.test:443[127.0.0.1]"
	atB      = "b.test:443[127.0.0.2]"
	atC      = "c.test:443[127.0.0.3]"
)

// A fixture is a Resolver on a machine whose only DNS server is the lab's. The Resolver starts on first use, so a test
// can change cfg, env and system until then.
type fixture struct {
	*labtest.Lab
	*Resolver
	cfg    Config
	env    environment
	system sysdns.Config
}

// newFixture sets every time-out to forever, so that a slow machine cannot change a result. A test shortens only the
// time-out that it is about.
func newFixture(t testing.TB, zone string) *fixture {
	f := &fixture{Lab: labtest.New(t)}
	f.Zone("%s", zone)
	f.cfg = Config{RecordWait: forever, Timeout: forever, RootCAs: f.CA.Pool()}
	f.system = sysdns.Config{Servers: []netip.AddrPort{f.DNS.Addr}, NDots: 1}
	f.env = environment{
		machine: sysdns.Machine{
			Config: func() (sysdns.Config, error) { return f.system, nil },
			Addrs:  func() ([]netip.Addr, error) { return nil, nil },
		},
		pollInterval: forever,
		dnsTimeouts:  dnsclient.Timeouts{Hedge: forever, Stall: forever, Address: forever, Discovery: forever},
	}
	return f
}

// withFakeClock runs a test whose Resolver has synctest's clock. That clock stands still while a query is on the
// network, so time.Sleep moves it by an exact amount, and synctest.Wait waits for the queries in the background. The
// DNS server runs outside, and must answer every query.
func withFakeClock(t *testing.T, zone string, test func(*testing.T, *fixture)) {
	f := newFixture(t, zone)
	synctest.Test(t, func(t *testing.T) {
		f.Lab = &labtest.Lab{Lab: f.Lab.Lab, T: t}
		test(t, f)
	})
}

func (f *fixture) start() {
	f.T.Helper()
	if f.Resolver == nil {
		r, err := newResolver(f.cfg, f.env)
		labtest.Check(f.T, err)
		f.Resolver = r
		f.T.Cleanup(r.Close)
	}
}

// tryResolve returns what Resolve returns for url.
func (f *fixture) tryResolve(url string) (*Result, error) {
	f.T.Helper()
	f.start()
	origin, err := ParseOrigin(url)
	labtest.Check(f.T, err)
	ctx, cancel := context.WithTimeout(f.T.Context(), labtest.Patience)
	defer cancel()
	return f.Resolve(ctx, origin)
}

// firstResult returns the result of Resolve, which may be incomplete. Which answers it has depends on timing, except
// for those that the test withholds or has cached.
func (f *fixture) firstResult(url string) *Result {
	f.T.Helper()
	result, err := f.tryResolve(url)
	labtest.Check(f.T, err)
	return result
}

// complete waits for every look-up of a result.
func (f *fixture) complete(result *Result) *Result {
	f.T.Helper()
	ctx, cancel := context.WithTimeout(f.T.Context(), labtest.Patience)
	defer cancel()
	result = result.Wait(ctx)
	if !result.Complete() {
		f.T.Fatalf("the result never became complete: %v", result.Trace)
	}
	return result
}

// resolve returns the complete result for url.
func (f *fixture) resolve(url string) *Result {
	f.T.Helper()
	return f.complete(f.firstResult(url))
}

// expect resolves url, and compares the endpoints that have addresses.
func (f *fixture) expect(url, want string) *Result {
	f.T.Helper()
	result := f.resolve(url)
	labtest.Equal(f.T, url, describe(result), want)
	return result
}

// cacheAnswer puts the answer to one question in the cache.
func (f *fixture) cacheAnswer(name string, qtype uint16) {
	f.T.Helper()
	f.start()
	query := f.network.Load().cache.Ask(dnsmsg.Question{Name: name, Type: qtype})
	labtest.Eventually(f.T, "an answer for "+name, func() bool { return query.Answer() != nil })
}

// expectQueries compares the queries that the server has received, sorted and without retransmissions.
func (f *fixture) expectQueries(want ...string) {
	f.T.Helper()
	got := slices.Compact(f.DNS.Queries())
	labtest.Equal(f.T, "queries", strings.Join(got, ", "), strings.Join(want, ", "))
}

// wasAsked reports whether the server has received the query, given as "name TYPE".
func (f *fixture) wasAsked(query string) bool { return slices.Contains(f.DNS.Queries(), query) }

// awaitQueries waits until the server has received each of the queries.
func (f *fixture) awaitQueries(queries ...string) {
	f.T.Helper()
	for _, query := range queries {
		labtest.Eventually(f.T, "the query "+query, func() bool { return f.wasAsked(query) })
	}
}

// describe lists the endpoints that have addresses, each as TARGET:PORT[ADDRESSES].
func describe(r *Result) string {
	var parts []string
	for _, e := range r.Endpoints {
		if len(e.Addrs) > 0 {
			parts = append(parts, fmt.Sprintf("%s:%d%v", e.Target, e.Port, e.Addrs))
		}
	}
	return inOrder(parts...)
}

// inOrder joins endpoints as describe does.
func inOrder(endpoints ...string) string { return strings.Join(endpoints, " ") }

func traceOf(r *Result) string { return fmt.Sprint(r.Trace) }
