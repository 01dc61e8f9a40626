package svcbresolve

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// firstTargets resolves a.test many times, and returns the targets that ever came first.
func firstTargets(f *fixture) string {
	seen := map[string]bool{}
	for range 100 {
		seen[f.resolve("a.test").Endpoints[0].Target] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(seen)), " ")
}

func TestUsableECHComesBeforeUnusableWithinAPriority(t *testing.T) {
	for name, tt := range map[string]struct{ b, c, wantFirst string }{
		"usable and unusable":    {"1 b.test ech=AAAA", "1 c.test ech=KEY", "c.test"},
		"both usable":            {"1 b.test ech=KEY", "1 c.test ech=KEY", "b.test c.test"},
		"usable and absent":      {"1 b.test", "1 c.test ech=KEY", "b.test c.test"},
		"unusable and absent":    {"1 b.test ech=AAAA", "1 c.test", "b.test c.test"},
		"priority still decides": {"1 b.test ech=AAAA", "2 c.test ech=KEY", "b.test"},
	} {
		f := newFixture(t, "")
		records := fmt.Sprintf("a.test HTTPS %s\na.test HTTPS %s", tt.b, tt.c)
		f.Zone("%s", baseZone+strings.ReplaceAll(records, "KEY", f.ECH(new(lab.Origin))))
		labtest.Equal(t, name, firstTargets(f), tt.wantFirst)
	}
}

func TestDNSProtocolsHaveTheirOwnDefaultPorts(t *testing.T) {
	for _, tt := range []struct{ url, record, want string }{
		{"dns://a.test", "_dns.a.test SVCB 1 b.test alpn=dot,doq", "853[dot doq]"},
		{"dns://a.test", "_dns.a.test SVCB 1 b.test alpn=h2,dot,h3 dohpath=/{?dns} mandatory=dohpath", "443[h2 h3] 853[dot]"},
		{"dns://a.test", "_dns.a.test SVCB 1 b.test alpn=h2,dot port=8000", "8000[h2 dot]"},
		{"dns://a.test", "_dns.a.test SVCB 1 b.test alpn=other", "53[other]"},
		{"dns://a.test:9953", "_9953._dns.a.test SVCB 1 b.test alpn=dot", "853[dot]"},
		{"x://a.test:1", "_1._x.a.test SVCB 1 b.test alpn=dot,h2", "1[dot h2]"},
	} {
		var services []string
		for _, e := range newFixture(t, baseZone+tt.record).resolve(tt.url).Endpoints {
			if e.Kind == KindService {
				services = append(services, fmt.Sprintf("%d%v", e.Port, e.ALPN))
			}
		}
		slices.Sort(services)
		labtest.Equal(t, tt.record, strings.Join(services, " "), tt.want)
	}
}

func TestLaterKeysAreShownAndNotActedOn(t *testing.T) {
	f := newFixture(t, baseZone+`
		a.test HTTPS 1 c.test mandatory=key9 key9=\000\029
		a.test HTTPS 2 b.test key9=\000\029\000\023 key10=\003dns key11 key12=\003dot\010
		a.test HTTPS 3 c.test key9=x`)
	result := f.expect("a.test", inOrder(atB, atC, atOrigin))
	labtest.Contains(t, traceOf(result),
		"tls-supported-groups is mandatory, and is not supported",
		"2 b.test. tls-supported-groups=29,23 docpath=dns pvd oots=dot:10",
		"3 c.test. key9=x")
}
