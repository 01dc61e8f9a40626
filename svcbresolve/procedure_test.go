package svcbresolve

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const hosts = "a.test A 127.0.0.1\nb.test A 127.0.0.2\nc.test A 127.0.0.3\n"

const (
	own = "a.test:443[127.0.0.1]"
	atB = "b.test:443[127.0.0.2]"
	atC = "c.test:443[127.0.0.3]"
)

// chain leads from a.test to b.test in the given number of hops, of which every second is a CNAME.
func chain(hops int) string {
	zone, from := "", "a.test"
	for i := 1; i <= hops; i++ {
		to := fmt.Sprintf("hop%d.test", i)
		if i == hops {
			to = "b.test"
		}
		zone += fmt.Sprintf("%s %s %s\n", from, []string{"CNAME", "HTTPS 0"}[i%2], to)
		from = to
	}
	return zone + "b.test HTTPS 1 c.test"
}

func TestProcedure(t *testing.T) {
	for name, tt := range map[string]struct{ zone, want, why string }{
		"no record":       {"", own, "no records"},
		"rising priority": {"a.test HTTPS 9 b.test\na.test HTTPS 2 c.test", atC + " " + atB + " " + own, "keep"},
		"port":            {"a.test HTTPS 1 . port=8443", "a.test:8443[127.0.0.1] " + own, "keep"},
		"parameters stay with their target": {
			"a.test HTTPS 0 b.test\nb.test HTTPS 1 c.test port=8443", "c.test:8443[127.0.0.3] " + atB + " " + own, "alias"},
		"alias without records":    {"a.test HTTPS 0 b.test", atB + " " + own, "alias"},
		"alias cancels services":   {"a.test HTTPS 1 c.test\na.test HTTPS 0 b.test", atB + " " + own, "cancelled by the alias"},
		"alias parameters ignored": {"a.test HTTPS 0 b.test port=8443", atB + " " + own, "parameters are ignored"},
		"alias to dot":             {"a.test HTTPS 0 .\na.test HTTPS 1 c.test", own, "counts as no record"},
		"alias loop":               {"a.test HTTPS 0 b.test\nb.test HTTPS 0 c.test\nc.test HTTPS 0 b.test", own, "loop"},
		"alias to itself":          {"a.test HTTPS 0 a.test", own, "loop"},
		"CNAME loop":               {"a.test HTTPS 0 x.test\nx.test CNAME y.test\ny.test CNAME x.test", own, "loop"},
		"eight hops":               {chain(8), atC + " hop7.test:443[127.0.0.2] " + own, "keep"},
		"nine hops":                {chain(9), own, "longer than 8"},
		"dot is the owner after CNAMEs": {
			"a.test HTTPS 0 x.test\nx.test CNAME b.test\nb.test HTTPS 1 .", atB + " x.test:443[127.0.0.2] " + own, "cname"},
		"target gets addresses only": {"a.test HTTPS 1 b.test\nb.test HTTPS 1 c.test", atB + " " + own, "keep"},
		"malformed voids the set":    {"a.test HTTPS 1 b.test\na.test RAW 0001 00 0003 0001 00", own, "voids the whole set"},
		"empty data is no alias":     {"a.test HTTPS 1 b.test\na.test RAW", own, "voids the whole set"},
		"inconsistent skipped alone": {"a.test HTTPS 1 c.test no-default-alpn\na.test HTTPS 2 b.test", atB + " " + own, "inconsistent"},
		"unknown mandatory key":      {"a.test HTTPS 1 c.test mandatory=key999 key999=x\na.test HTTPS 2 b.test", atB + " " + own, "key999 is mandatory"},
		"unknown key ignored":        {"a.test HTTPS 1 b.test key999=x", atB + " " + own, "keep"},
		"bad port":                   {"a.test HTTPS 1 c.test port=25\na.test HTTPS 2 b.test", atB + " " + own, "bad ports"},
		"addresses beat hints":       {"a.test HTTPS 1 b.test ipv4hint=127.0.0.9", atB + " " + own, "keep"},
		"hints without addresses":    {"a.test HTTPS 1 x.test ipv4hint=127.0.0.9 ipv6hint=::1", "x.test:443[::1 127.0.0.9] " + own, "NXDOMAIN"},
		"target that is no name":     {`a.test HTTPS 1 b\013\010.test`, own, "not a host name"},
		"unusable ech counts absent": {"a.test HTTPS 1 b.test ech=AAAA", atB + " " + own, "counts as absent"},
		"unusable mandatory ech":     {"a.test HTTPS 1 b.test ech=AAAA mandatory=ech", own, "ech is mandatory"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			labtest.Contains(t, traceOf(newFixture(t, hosts+tt.zone).expect("https://a.test", tt.want)), tt.why)
		})
	}
}

func TestQueryNames(t *testing.T) {
	for url, want := range map[string]string{
		"https://A.test.": "a.test HTTPS", "http://a.test": "a.test HTTPS", "http://a.test:443": "a.test HTTPS",
		"wss://a.test": "a.test HTTPS", "ws://a.test": "a.test HTTPS", "http://a.test:8080": "_8080._https.a.test HTTPS",
		"https://a.test:80": "_80._https.a.test HTTPS", "ssh://a.test:22": "_22._ssh.a.test SVCB", "dns://a.test": "_dns.a.test SVCB",
	} {
		f := newFixture(t, hosts)
		f.resolve(url).Wait(t.Context())
		if want[0] == '_' {
			f.expectQueries(want, "a.test A", "a.test AAAA")
		} else {
			f.expectQueries("a.test A", "a.test AAAA", want)
		}
	}
}

func TestPortPrefix(t *testing.T) {
	f := newFixture(t, hosts+`
		_1001._https.a.test HTTPS 0 b.test
		b.test              HTTPS 1 c.test
		_1002._https.a.test HTTPS 1 . port=8443
		_1003._https.a.test HTTPS 1 .
		_1003._https.a.test A     127.0.0.4
		_25._https.a.test   HTTPS 1 b.test port=25`)
	f.expect("https://a.test:1001", "c.test:1001[127.0.0.3] b.test:1001[127.0.0.2] a.test:1001[127.0.0.1]")
	f.expect("https://a.test:1002", "a.test:8443[127.0.0.1] a.test:1002[127.0.0.1]")
	f.expect("https://a.test:1003", "_1003._https.a.test:1003[127.0.0.4] a.test:1003[127.0.0.1]")
	f.expect("https://a.test:25", "b.test:25[127.0.0.2] a.test:25[127.0.0.1]")
}

func TestOtherSchemes(t *testing.T) {
	f := newFixture(t, hosts+"_2222._ssh.a.test SVCB 0 b.test\nb.test SVCB 1 c.test port=22\nb.test HTTPS 1 . port=8443")
	result := f.expect("ssh://a.test:2222", "c.test:22[127.0.0.3] b.test:2222[127.0.0.2] a.test:2222[127.0.0.1]")
	if result.Upgrade || result.Endpoints[0].ALPN != nil {
		t.Errorf("HTTP's rules were applied: %+v", result)
	}
}

func TestALPNSet(t *testing.T) {
	f := newFixture(t, hosts+"a.test HTTPS 1 . alpn=h3\na.test HTTPS 2 . alpn=h3 no-default-alpn\na.test HTTPS 3 .")
	endpoints := f.resolve("a.test").Endpoints
	labtest.Equal(t, "sets", fmt.Sprint(endpoints[0].ALPN, endpoints[1].ALPN, endpoints[2].ALPN), "[h3 http/1.1] [h3] [http/1.1]")
}

func TestUpgrade(t *testing.T) {
	for record, want := range map[string]string{
		"1 .": "https://a.test", "0 x.test": "https://a.test", "0 .": "http://a.test", "0 a.test": "http://a.test",
		"1 . mandatory=key9 key9=x": "http://a.test", "1 . alpn=smtp no-default-alpn": "http://a.test", "1 . port=25": "http://a.test",
	} {
		result := newFixture(t, hosts+"a.test HTTPS "+record).resolve("http://a.test")
		labtest.Equal(t, record, result.Origin.String(), want)
		labtest.Equal(t, record, result.Upgrade, want[4] == 's')
		if !result.Upgrade {
			labtest.Equal(t, record, describe(result), "a.test:80[127.0.0.1]")
		}
	}
}

func TestShuffledWithinAPriority(t *testing.T) {
	f := newFixture(t, hosts+"a.test HTTPS 1 b.test\na.test HTTPS 1 c.test\na.test HTTPS 2 . port=8443")
	orders := map[string]bool{}
	for range 100 {
		orders[describe(f.resolve("a.test"))] = true
	}
	const rest = " a.test:8443[127.0.0.1] " + own
	if !orders[atB+" "+atC+rest] || !orders[atC+" "+atB+rest] {
		t.Errorf("orders seen: %v", orders)
	}
}

func TestNoSuchHost(t *testing.T) {
	result, err := newFixture(t, "").try("a.test")
	if !errors.Is(err, ErrNotFound) {
		t.Fatal(err)
	}
	labtest.Contains(t, traceOf(result), "NXDOMAIN")
}

func TestAnyZoneEndsInAValidOrder(t *testing.T) {
	f := newFixture(t, "")
	f.start()
	name := rapid.Custom(func(t *rapid.T) string { return fmt.Sprintf("n%d.test", rapid.IntRange(0, 11).Draw(t, "n")) })
	line := rapid.Custom(func(t *rapid.T) string {
		data := rapid.SampledFrom([]string{
			"A 127.0.0.1", "CNAME @", "HTTPS 0 @", "HTTPS 0 @", "HTTPS 0 .", "HTTPS 1 @", "HTTPS 2 . port=25", "HTTPS 2 @ ipv4hint=127.0.0.2",
			"HTTPS 3 . no-default-alpn", "HTTPS 3 .", "RAW 0001",
		}).Draw(t, "data")
		return name.Draw(t, "owner") + " " + strings.Replace(data, "@", name.Draw(t, "target"), 1)
	})
	rank := map[Kind]int{KindService: 0, KindAlias: 1 << 16, KindOrigin: 1 << 17}
	labtest.Property(t, func(t *rapid.T) {
		f.Zone("%s", strings.Join(rapid.SliceOfN(line, 8, 50).Draw(t, "zone"), "\n"))
		f.Flush()
		result, err := f.try("n0.test")
		if err != nil && !errors.Is(err, ErrNotFound) {
			t.Fatal(err)
		}
		result = result.Wait(f.T.Context())
		if lookups := strings.Count(traceOf(result), "{query "); lookups > maxLookups || strings.Count(traceOf(result), "{alias ") > maxHops+1 {
			t.Fatalf("too much work: %v", result.Trace)
		}
		previous := 0
		for i, e := range result.Endpoints {
			position := rank[e.Kind] + int(e.Priority)
			if position < previous || position == previous && e.Kind != KindService || e.Port != 443 || (e.Kind == KindOrigin) != (i == len(result.Endpoints)-1) {
				t.Fatalf("bad order: %+v", result.Endpoints)
			}
			previous = position
		}
	})
}
