package check

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestHealthySiteHasNoFault(t *testing.T) {
	report := site{
		protocols: []string{"h3", "h2", "http/1.1"},
		records:   "1 . port=$PORT alpn=h3,h2 ipv4hint=127.0.0.1 ech=$KEY",
		document:  documentWithECH("$KEY"),
	}.start(t).check()
	expectNoFault(t, report)
	labtest.Equal(t, "probes", len(report.Probes), 3)
}

func TestWhatClientsGetPastIsANote(t *testing.T) {
	onlyX25519 := func(config *tls.Config) { config.CurvePreferences = []tls.CurveID{tls.X25519} }
	for note, s := range map[string]site{
		"b.test has no A or AAAA":     {records: "1 b.test ipv4hint=127.0.0.1"},
		"clients that fall back":      {records: "1 a.test alpn=h3 no-default-alpn", protocols: []string{"h3"}},
		"the hint 127.0.0.2 works":    {records: "1 . ipv4hint=127.0.0.2", second: &secondServer{}},
		"chose the group 29 (X25519)": {records: `1 . key9=\000\023`, tls: onlyX25519},
		"pvd is mandatory":            {records: "1 . mandatory=key11 key11"},
		"co at a.test was not tested": {records: "1 a.test alpn=co key10", scheme: "dns"},
		"is no valid document":        {document: "{}"},
	} {
		t.Run(note, func(t *testing.T) {
			t.Parallel()
			report := s.start(t).check()
			expectNoFault(t, report)
			labtest.Contains(t, fmt.Sprint(report.Notes), note)
		})
	}
}

func TestHintIsNotBlamedForAFaultThatEveryAddressHas(t *testing.T) {
	report := site{records: "1 . ipv4hint=127.0.0.2", second: &secondServer{}, untrusted: true}.start(t).check()
	labtest.Equal(t, "faults", len(report.Faults), 2)
	for _, f := range report.Faults {
		labtest.Equal(t, f.Detail, f.Code, "certificate")
	}
}

func TestDNSOverTLSNeedsNoALPN(t *testing.T) {
	report := site{scheme: "dns", records: "1 a.test alpn=dot port=$PORT", tls: speaking()}.start(t).check()
	expectNoFault(t, report)
	labtest.Equal(t, "negotiated", report.Probes[0].ALPN, "")
}

func TestDesignatedResolverIsVerifiedByItsOwnName(t *testing.T) {
	const zone = "a.test A 127.0.0.1\n_dns.resolver.arpa SVCB 1 a.test alpn=dot port=$PORT"
	s := site{scheme: "dns", tls: speaking("dot"), zone: zone}.start(t)
	s.origin = svcbresolve.Origin{Scheme: "dns", Host: "resolver.arpa", Port: 53}
	expectNoFault(t, s.check())
}

// A recordingGuard allows no address, and keeps those that would have been dialled.
type recordingGuard struct {
	mu    sync.Mutex
	ports []uint16
}

func (g *recordingGuard) CheckAddr(to netip.AddrPort) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.ports = append(g.ports, to.Port())
	return errors.New("not dialled")
}

func (*recordingGuard) CheckEndpoint(*svcbresolve.Endpoint) error { return nil }
func (*recordingGuard) Strict() bool                              { return false }

func TestDNSProtocolsAreProbedOnTheirOwnPorts(t *testing.T) {
	guard := new(recordingGuard)
	s := site{scheme: "dns", zone: "b.test A 127.0.0.1", records: "1 b.test alpn=dot,h2,doq,h3 dohpath=/{?dns}", guard: guard}
	var probed []string
	for _, probe := range s.start(t).check().Probes {
		probed = append(probed, fmt.Sprint(probe.Protocol, ":", probe.Address.Port()))
	}
	slices.Sort(probed)
	labtest.Equal(t, "probes", fmt.Sprint(probed), "[doq:853 dot:853 h2:443 h3:443]")
	slices.Sort(guard.ports)
	labtest.Equal(t, "dialled", fmt.Sprint(slices.Compact(guard.ports)), "[443 853]")
}

func TestDoHPathMustBeATemplateWithTheVariable(t *testing.T) {
	for _, path := range []string{"/dns-query{?dns}", "/{dns}", "/q?a=1{&dns}", "/q{?ct,dns}", "/q{/dns}", "/%41{?dns}"} {
		labtest.Check(t, checkDoHPath(path))
	}
	for path, want := range map[string]string{
		"":                       "does not start with",
		"https://a.test/{?dns}":  "does not start with",
		"/dns-query":             "variable dns",
		"/dns-query?dns":         "variable dns",
		"/dns-query{?DNS}":       "variable dns",
		"/dns-query{?dnssec}":    "variable dns",
		"/dns-query{?dns":        "no valid URI template",
		"/dns-query{?dns}}":      "no valid URI template",
		"/dns query{?dns}":       "no valid URI template",
		"/%zz{?dns}":             "no valid URI template",
		"/\xff{?dns}":            "no valid URI template",
		"/dns-query{#dns}":       "fragment",
		"/dns-query{?dns:4}":     "short",
		"/dns-query{?dns}#there": "fragment",
	} {
		labtest.ErrorContains(t, checkDoHPath(path), want)
	}
}

// A dohpath comes from DNS, so no value may make the template library panic.
func FuzzDoHPath(f *testing.F) {
	f.Add("/q{?a:3,dns*}%41")
	f.Fuzz(func(t *testing.T, path string) {
		if checkDoHPath(path) == nil && path[0] != '/' {
			t.Fatalf("%q was accepted", path)
		}
	})
}
