package svcbresolve

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// resolveForClient returns the result for an https host, and the owner and type of each record.
func (f *fixture) resolveForClient(host string, query ClientQuery) (result *Result, records string) {
	f.T.Helper()
	f.start()
	ctx, cancel := context.WithTimeout(f.T.Context(), labtest.Patience)
	defer cancel()
	result, list, err := f.ResolveForClient(ctx, Origin{Scheme: "https", Host: host}, query)
	labtest.Check(f.T, err)
	var parts []string
	for _, r := range list {
		parts = append(parts, fmt.Sprintf("%s %s", r.Name, dns.Type(r.Type)))
	}
	return result, strings.Join(parts, ", ")
}

func TestClientGetsTheRecordsAndOnlyTheOrigin(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 0 b.test\nb.test HTTPS 1 c.test")

	result, records := f.resolveForClient("a.test", ClientQuery{})

	labtest.Equal(t, "records", records, "a.test HTTPS, b.test HTTPS")
	labtest.Equal(t, "endpoints", describe(f.complete(result)), atOrigin)
	f.expect("a.test", inOrder(atC, atB, atOrigin)) // the cache has kept nothing of the other result
}

func TestClientGetsNoRecordsThatTheResolverOverrides(t *testing.T) {
	for name, tt := range map[string]struct {
		zone  string
		query ClientQuery
	}{
		"blocked":         {zone: "a.test A 0.0.0.0\na.test HTTPS 1 b.test"},
		"private":         {zone: "a.test A 127.0.0.1\na.test HTTPS 0 b.test\nb.test A 1.2.3.4"},
		"blocked by name": {"a.test A 127.0.0.1\nb.test A 0.0.0.0\nb.test HTTPS 1 .", ClientQuery{Name: "b.test", Type: dns.TypeHTTPS}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, tt.zone)
			f.cacheAnswer("a.test", dns.TypeA)
			f.cacheAnswer("b.test", dns.TypeA)
			_, records := f.resolveForClient("a.test", tt.query)
			labtest.Equal(t, "records", records, "")
		})
	}
}

func TestClientGetsTheRecordsUnderASearchDomain(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test")
	f.system.Search = []string{"test"}
	_, records := f.resolveForClient("a", ClientQuery{})
	labtest.Equal(t, "records", records, "a.test HTTPS")
}

func TestClientDoesNotWaitForALateRecord(t *testing.T) {
	for _, query := range []ClientQuery{{}, {Name: "a.test", Type: dns.TypeHTTPS}} {
		f := newFixture(t, baseZone+"a.test HTTPS 1 b.test")
		f.cfg.RecordWait = time.Millisecond
		f.DNS.SetHook(labtest.Drop("a.test HTTPS"))

		result, records := f.resolveForClient("a.test", query)

		labtest.Equal(t, "records", records, "")
		labtest.Equal(t, "endpoints", describe(result), atOrigin)
	}
}

func TestLateAddressComesWithItsOwnCNAMEs(t *testing.T) {
	f := newFixture(t, "a.test CNAME b.test\nb.test A 127.0.0.2\nb.test AAAA ::2\nb.test HTTPS 1 c.test\nc.test A 127.0.0.3")
	hook, release := labtest.Hold(t, "a.test AAAA")
	f.DNS.SetHook(hook)
	result, _ := f.resolveForClient("a.test", ClientQuery{})
	release()

	result = f.complete(result)

	labtest.Equal(t, "endpoints", describe(result), "a.test:443[::2 127.0.0.2]")
	labtest.Equal(t, "CNAMEs", fmt.Sprint(result.Endpoints[0].CNAMEs(netip.MustParseAddr("::2"))), "[b.test] true")
}
