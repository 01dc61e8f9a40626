package check

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// shortTimeout is for a probe that can end only by timing out. A test that uses it must hold even if every one of the
// prober's connections times out.
const shortTimeout = 100 * time.Millisecond

func newProber(l *labtest.Lab, timeout time.Duration) *Prober {
	resolver, err := svcbresolve.New(svcbresolve.Config{
		Servers:    []string{l.DNS.Addr.String()},
		RecordWait: labtest.Patience,
		Timeout:    labtest.Patience,
	})
	labtest.Check(l.T, err)
	l.T.Cleanup(resolver.Close)
	prober := NewProber(resolver, l.CA.Pool(), nil, timeout)
	l.T.Cleanup(prober.Close)
	return prober
}

// A site is an origin for a.test, with its records and its origin-svcb document. In both of those, $PORT is the
// origin's port, $CLOSED a port that refuses connections, $KEY the origin's ECH key and $OLD one that it has dropped.
type site struct {
	origin   *lab.Origin // nil means the lab's default
	noECH    bool
	records  string // without their owner
	document string
}

// check starts the site and checks it. Beside a.test, c.test has two addresses and b.test has none.
func (s site) check(t *testing.T, timeout time.Duration) Report {
	l := labtest.New(t)
	origin := cmp.Or(s.origin, new(lab.Origin))
	keyHolder := origin
	if s.noECH {
		keyHolder = new(lab.Origin)
	}
	oldKey := l.ECH(keyHolder)
	keys := strings.NewReplacer("$OLD", oldKey, "$KEY", l.ECH(keyHolder))
	origin.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprint(w, keys.Replace(s.document))
	})
	l.Origin(origin)

	zone := "a.test A 127.0.0.1\nc.test A 127.0.0.1\nc.test A 127.0.0.2"
	for line := range strings.Lines(s.records) {
		zone += "\n_$PORT._https.a.test " + line
	}
	ports := strings.NewReplacer("$PORT", fmt.Sprint(origin.Port), "$CLOSED", fmt.Sprint(l.ClosedPort()))
	l.Zone("%s", ports.Replace(keys.Replace(zone)))

	return newProber(l, timeout).Check(t.Context(), svcbresolve.Origin{Scheme: "https", Host: "a.test", Port: origin.Port})
}

// expectFault wants every fault in the report to have the code, and a fix. The empty code wants no fault.
func expectFault(t *testing.T, report Report, code string) {
	t.Helper()
	var codes []string
	for _, f := range report.Faults {
		codes = append(codes, f.Code)
		if f.Fix == "" {
			t.Errorf("%s has no fix", f.Code)
		}
	}
	labtest.Equal(t, fmt.Sprint(report.Faults), strings.Join(slices.Compact(codes), " "), code)
	labtest.Equal(t, "ok", report.OK, code == "")
}

func serving(protocols ...string) *lab.Origin { return &lab.Origin{Protocols: protocols} }

func documentWithECH(key string) string {
	return `{"regeninterval":9,"endpoints":[{"params":{"ech":"` + key + `"}}]}`
}

func TestHealthySiteHasNoFault(t *testing.T) {
	report := site{
		origin:   serving("h3", "h2", "http/1.1"),
		records:  "HTTPS 1 . port=$PORT alpn=h3,h2 ipv4hint=127.0.0.1 ech=$KEY",
		document: documentWithECH("$KEY"),
	}.check(t, labtest.Patience)
	expectFault(t, report, "")
	labtest.Equal(t, "probes", len(report.Probes), 3)
}

func TestTargetWithOnlyHintsGetsANote(t *testing.T) {
	report := site{records: "HTTPS 1 b.test ipv4hint=127.0.0.1"}.check(t, labtest.Patience)
	expectFault(t, report, "")
	labtest.Contains(t, fmt.Sprint(report.Notes), "b.test has no A or AAAA")
}

func TestDeadFallbackGetsANote(t *testing.T) {
	report := site{origin: serving("h3"), records: "HTTPS 1 a.test alpn=h3 no-default-alpn"}.check(t, labtest.Patience)
	expectFault(t, report, "")
	labtest.Contains(t, fmt.Sprint(report.Notes), "clients that fall back")
}

func TestEachFaultIsReported(t *testing.T) {
	for code, s := range map[string]site{
		"stale-hint":   {records: "HTTPS 1 . port=$PORT ipv4hint=127.0.0.2"},
		"stale-ech":    {records: "HTTPS 1 . port=$PORT alpn=h3 ech=$OLD", origin: serving("h3", "h2", "http/1.1")},
		"ech-disabled": {records: "HTTPS 1 . port=$PORT ech=$OLD", noECH: true},
		"alpn":         {records: "HTTPS 1 . port=$PORT alpn=h2", origin: serving("http/1.1")},
		"certificate":  {records: "HTTPS 1 . port=$PORT", origin: &lab.Origin{Hosts: []string{"b.test"}}},
		"tls":          {records: "HTTPS 1 . port=$PORT", origin: &lab.Origin{Plain: true}},
		"unreachable":  {records: "HTTPS 1 . port=$PORT\nHTTPS 2 . port=$CLOSED"},
		"no-address":   {records: "HTTPS 1 . port=$PORT\nHTTPS 2 b.test"},
		"mixed-ech":    {records: "HTTPS 1 . port=$PORT ech=$KEY\nHTTPS 2 . port=$PORT"},
		"alias-loop":   {records: "HTTPS 0 _$PORT._https.a.test"},
		"malformed":    {records: "RAW 0001"},
		"inconsistent": {records: "HTTPS 1 . no-default-alpn"},
		"bad-record":   {records: "HTTPS 1 . ech=AAAA"},
		"origin-svcb":  {records: "HTTPS 1 . ech=$KEY", document: documentWithECH("$OLD")},
	} {
		t.Run(code, func(t *testing.T) {
			t.Parallel()
			expectFault(t, s.check(t, labtest.Patience), code)
		})
	}
}

func TestSilentH3OnlyEndpointIsH3NotServed(t *testing.T) {
	report := site{records: "HTTPS 1 c.test port=$PORT alpn=h3 no-default-alpn"}.check(t, shortTimeout)
	expectFault(t, report, "h3-not-served")
}

// The TCP probe must not time out and the QUIC probe must, so each has a prober of its own.
func TestSilentUDPBesideWorkingTCPIsH3NotServed(t *testing.T) {
	l := labtest.New(t)
	origin := l.Origin(serving("h2"))
	e := svcbresolve.Endpoint{Kind: svcbresolve.KindService, Target: "a.test", Port: origin.Port, Addrs: []netip.Addr{origin.Addr.Addr()}}
	h2 := newProber(l, labtest.Patience).ProbeEndpoint(t.Context(), "a.test", e, []string{"h2"})
	h3 := newProber(l, shortTimeout).ProbeEndpoint(t.Context(), "a.test", e, []string{"h3"})

	var report Report
	report.checkEndpoint(e, slices.Concat(h3, h2), false)
	expectFault(t, report, "h3-not-served")
}
