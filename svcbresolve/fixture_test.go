package svcbresolve

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/dns/sysdns"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// forever is a wait that no test outlasts, so that a test which returns did not sit it out.
const forever = time.Hour

type fixture struct {
	*labtest.Lab
	cfg     Config
	machine sysdns.Machine
	system  sysdns.Config
	*Resolver
}

// newFixture prepares a resolver on a machine whose only DNS server is the lab's.
func newFixture(t testing.TB, zone string) *fixture {
	f := &fixture{Lab: labtest.New(t)}
	f.Zone("%s", zone)
	f.cfg = Config{RecordWait: forever, RootCAs: f.CA.Pool()}
	f.system = sysdns.Config{Servers: []netip.AddrPort{f.DNS.Addr}, NDots: 1}
	f.machine = sysdns.Machine{
		Config: func() (sysdns.Config, error) { return f.system, nil },
		Addrs:  func() ([]netip.Addr, error) { return nil, nil },
	}
	return f
}

func (f *fixture) start() {
	f.T.Helper()
	if f.Resolver == nil {
		r, err := newResolver(f.cfg, f.machine, 10*time.Millisecond)
		labtest.Check(f.T, err)
		f.Resolver = r
		f.T.Cleanup(r.Close)
	}
}

func (f *fixture) try(url string) (*Result, error) {
	f.T.Helper()
	f.start()
	origin, err := ParseOrigin(url)
	labtest.Check(f.T, err)
	ctx, cancel := context.WithTimeout(f.T.Context(), labtest.Patience)
	defer cancel()
	return f.Resolve(ctx, origin)
}

func (f *fixture) resolve(url string) *Result {
	f.T.Helper()
	result, err := f.try(url)
	labtest.Check(f.T, err)
	return result
}

// expect resolves url to the end, and compares the endpoints that have addresses.
func (f *fixture) expect(url, want string) *Result {
	f.T.Helper()
	result := f.resolve(url).Wait(f.T.Context())
	labtest.Equal(f.T, url, describe(result), want)
	return result
}

func (f *fixture) expectQueries(want ...string) {
	f.T.Helper()
	labtest.Equal(f.T, "queries", strings.Join(slices.Compact(f.DNS.Queries()), ", "), strings.Join(want, ", "))
}

func (f *fixture) count(query string) int {
	return len(slices.DeleteFunc(f.DNS.Queries(), func(q string) bool { return q != query }))
}

func describe(r *Result) string {
	var parts []string
	for _, e := range r.Endpoints {
		if len(e.Addrs) > 0 {
			parts = append(parts, fmt.Sprintf("%s:%d%v", e.Target, e.Port, e.Addrs))
		}
	}
	return strings.Join(parts, " ")
}

func traceOf(r *Result) string { return fmt.Sprint(r.Trace) }
