package svcbresolve

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// aliasChain returns a zone that leads from a.test to b.test in the given number of hops: an alias, a CNAME, an alias, and
// so on.
func aliasChain(hops int) string {
	zone, from := "", "a.test"
	for i := 1; i <= hops; i++ {
		to := fmt.Sprintf("hop%d.test", i)
		if i == hops {
			to = "b.test"
		}
		record := "HTTPS 0"
		if i%2 == 0 {
			record = "CNAME"
		}
		zone += fmt.Sprintf("%s %s %s\n", from, record, to)
		from = to
	}
	return zone + "b.test HTTPS 1 c.test"
}

func TestProcedure(t *testing.T) {
	for name, tt := range map[string]struct{ zone, want, inTrace string }{
		"no record": {
			zone:    "",
			want:    atOrigin,
			inTrace: "no records",
		},
		"rising priority": {
			zone:    "a.test HTTPS 9 b.test\na.test HTTPS 2 c.test",
			want:    inOrder(atC, atB, atOrigin),
			inTrace: "keep",
		},
		"port": {
			zone:    "a.test HTTPS 1 . port=8443",
			want:    inOrder("a.test:8443[127.0.0.1]", atOrigin),
			inTrace: "keep",
		},
		"parameters stay with their target": {
			zone:    "a.test HTTPS 0 b.test\nb.test HTTPS 1 c.test port=8443",
			want:    inOrder("c.test:8443[127.0.0.3]", atB, atOrigin),
			inTrace: "alias",
		},
		"alias without records": {
			zone:    "a.test HTTPS 0 b.test",
			want:    inOrder(atB, atOrigin),
			inTrace: "alias",
		},
		"alias cancels services": {
			zone:    "a.test HTTPS 1 c.test\na.test HTTPS 0 b.test",
			want:    inOrder(atB, atOrigin),
			inTrace: "cancelled by the alias",
		},
		"alias parameters ignored": {
			zone:    "a.test HTTPS 0 b.test port=8443",
			want:    inOrder(atB, atOrigin),
			inTrace: "parameters are ignored",
		},
		"alias to dot": {
			zone:    "a.test HTTPS 0 .\na.test HTTPS 1 c.test",
			want:    atOrigin,
			inTrace: "counts as no record",
		},
		"alias loop": {
			zone:    "a.test HTTPS 0 b.test\nb.test HTTPS 0 c.test\nc.test HTTPS 0 b.test",
			want:    atOrigin,
			inTrace: "loop",
		},
		"alias to itself": {
			zone:    "a.test HTTPS 0 a.test",
			want:    atOrigin,
			inTrace: "loop",
		},
		"CNAME loop": {
			zone:    "a.test HTTPS 0 x.test\nx.test CNAME y.test\ny.test CNAME x.test",
			want:    atOrigin,
			inTrace: "loop",
		},
		"eight hops": {
			zone:    aliasChain(8),
			want:    inOrder(atC, "hop7.test:443[127.0.0.2]", atOrigin),
			inTrace: "keep",
		},
		"nine hops": {
			zone:    aliasChain(9),
			want:    atOrigin,
			inTrace: "longer than 8",
		},
		"dot is the owner after CNAMEs": {
			zone:    "a.test HTTPS 0 x.test\nx.test CNAME b.test\nb.test HTTPS 1 .",
			want:    inOrder(atB, "x.test:443[127.0.0.2]", atOrigin),
			inTrace: "cname",
		},
		"target gets addresses only": {
			zone:    "a.test HTTPS 1 b.test\nb.test HTTPS 1 c.test",
			want:    inOrder(atB, atOrigin),
			inTrace: "keep",
		},
		"malformed voids the set": {
			zone:    "a.test HTTPS 1 b.test\na.test RAW 0001 00 0003 0001 00",
			want:    atOrigin,
			inTrace: "voids the whole set",
		},
		"empty data is no alias": {
			zone:    "a.test HTTPS 1 b.test\na.test RAW",
			want:    atOrigin,
			inTrace: "voids the whole set",
		},
		"inconsistent skipped alone": {
			zone:    "a.test HTTPS 1 c.test no-default-alpn\na.test HTTPS 2 b.test",
			want:    inOrder(atB, atOrigin),
			inTrace: "inconsistent",
		},
		"unknown mandatory key": {
			zone:    "a.test HTTPS 1 c.test mandatory=key999 key999=x\na.test HTTPS 2 b.test",
			want:    inOrder(atB, atOrigin),
			inTrace: "key999 is mandatory",
		},
		"unknown key ignored": {
			zone:    "a.test HTTPS 1 b.test key999=x",
			want:    inOrder(atB, atOrigin),
			inTrace: "keep",
		},
		"bad port": {
			zone:    "a.test HTTPS 1 c.test port=25\na.test HTTPS 2 b.test",
			want:    inOrder(atB, atOrigin),
			inTrace: "bad ports",
		},
		"addresses beat hints": {
			zone:    "a.test HTTPS 1 b.test ipv4hint=127.0.0.9",
			want:    inOrder(atB, atOrigin),
			inTrace: "keep",
		},
		"hints without addresses": {
			zone:    "a.test HTTPS 1 x.test ipv4hint=127.0.0.9 ipv6hint=::1",
			want:    inOrder("x.test:443[::1 127.0.0.9]", atOrigin),
			inTrace: "NXDOMAIN",
		},
		"target that is no name": {
			zone:    `a.test HTTPS 1 b\013\010.test`,
			want:    atOrigin,
			inTrace: "not a host name",
		},
		"unusable ech counts absent": {
			zone:    "a.test HTTPS 1 b.test ech=AAAA",
			want:    inOrder(atB, atOrigin),
			inTrace: "counts as absent",
		},
		"unusable mandatory ech": {
			zone:    "a.test HTTPS 1 b.test ech=AAAA mandatory=ech",
			want:    atOrigin,
			inTrace: "ech is mandatory",
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f := newFixture(t, baseZone+tt.zone)
			result := f.expect("https://a.test", tt.want)
			labtest.Contains(t, traceOf(result), tt.inTrace)
		})
	}
}

func TestQueryNames(t *testing.T) {
	for url, want := range map[string]string{
		"https://A.test.":    "a.test HTTPS",
		"http://a.test":      "a.test HTTPS",
		"http://a.test:443":  "a.test HTTPS",
		"wss://a.test":       "a.test HTTPS",
		"ws://a.test":        "a.test HTTPS",
		"http://a.test:8080": "_8080._https.a.test HTTPS",
		"https://a.test:80":  "_80._https.a.test HTTPS",
		"ssh://a.test:22":    "_22._ssh.a.test SVCB",
		"dns://a.test":       "_dns.a.test SVCB",
	} {
		f := newFixture(t, baseZone)
		f.resolve(url)
		queries := []string{"a.test A", "a.test AAAA", want}
		slices.Sort(queries)
		f.expectQueries(queries...)
	}
}

func TestPortPrefix(t *testing.T) {
	f := newFixture(t, baseZone+`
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
	f := newFixture(t, baseZone+"_2222._ssh.a.test SVCB 0 b.test\nb.test SVCB 1 c.test port=22\nb.test HTTPS 1 . port=8443")
	result := f.expect("ssh://a.test:2222", "c.test:22[127.0.0.3] b.test:2222[127.0.0.2] a.test:2222[127.0.0.1]")
	if result.Upgrade || result.Endpoints[0].ALPN != nil {
		t.Errorf("HTTP's rules were applied: %+v", result)
	}
}

func TestALPNSet(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 . alpn=h3\na.test HTTPS 2 . alpn=h3 no-default-alpn\na.test HTTPS 3 .")
	endpoints := f.resolve("a.test").Endpoints
	for i, want := range []string{"[h3 http/1.1]", "[h3]", "[http/1.1]"} {
		labtest.Equal(t, fmt.Sprint("priority ", i+1), fmt.Sprint(endpoints[i].ALPN), want)
	}
}

func TestUpgrade(t *testing.T) {
	for record, want := range map[string]string{
		"1 .":                           "https://a.test",
		"0 x.test":                      "https://a.test",
		"0 .":                           "http://a.test",
		"0 a.test":                      "http://a.test",
		"1 . mandatory=key9 key9=x":     "http://a.test",
		"1 . alpn=smtp no-default-alpn": "http://a.test",
		"1 . port=25":                   "http://a.test",
	} {
		result := newFixture(t, baseZone+"a.test HTTPS "+record).resolve("http://a.test")
		labtest.Equal(t, record, result.Origin.String(), want)
		labtest.Equal(t, record, result.Upgrade, want == "https://a.test")
		if !result.Upgrade {
			labtest.Equal(t, record, describe(result), "a.test:80[127.0.0.1]")
		}
	}
}

func TestShuffledWithinAPriority(t *testing.T) {
	f := newFixture(t, baseZone+"a.test HTTPS 1 b.test\na.test HTTPS 1 c.test\na.test HTTPS 2 . port=8443")
	orders := map[string]bool{}
	for range 100 {
		orders[describe(f.resolve("a.test"))] = true
	}
	rest := inOrder("a.test:8443[127.0.0.1]", atOrigin)
	if len(orders) != 2 || !orders[inOrder(atB, atC, rest)] || !orders[inOrder(atC, atB, rest)] {
		t.Errorf("orders seen: %v", orders)
	}
}

func TestNoSuchHost(t *testing.T) {
	result, err := newFixture(t, "").tryResolve("a.test")
	if !errors.Is(err, ErrNotFound) {
		t.Fatal(err)
	}
	labtest.Contains(t, traceOf(result), "NXDOMAIN")
}

func TestAnyZoneEndsInAValidOrder(t *testing.T) {
	f := newFixture(t, "")
	f.start()
	labtest.Property(t, func(t *rapid.T) {
		lines := rapid.SliceOfN(rapid.Custom(drawRecord), 8, 50).Draw(t, "zone")
		f.Zone("%s", strings.Join(lines, "\n"))
		f.Flush()
		result, err := f.tryResolve("n0.test")
		if err != nil && !errors.Is(err, ErrNotFound) {
			t.Fatal(err)
		}
		result = f.complete(result)
		if countSteps(result, ActionQuery) > maxLookups || countSteps(result, ActionAlias) > maxHops+1 {
			t.Fatalf("too much work: %v", result.Trace)
		}
		if err := checkOrder(result.Endpoints); err != nil {
			t.Fatalf("%v: %+v", err, result.Endpoints)
		}
	})
}

// drawRecord returns a random line of a zone. It uses only a dozen names, so that chains and loops are common.
func drawRecord(t *rapid.T) string {
	drawName := func(label string) string { return fmt.Sprintf("n%d.test", rapid.IntRange(0, 11).Draw(t, label)) }
	data := rapid.SampledFrom([]string{
		"A 127.0.0.1",
		"CNAME TARGET",
		"HTTPS 0 TARGET",
		"HTTPS 0 TARGET", // twice, for longer chains
		"HTTPS 0 .",
		"HTTPS 1 TARGET",
		"HTTPS 2 . port=25",
		"HTTPS 2 TARGET ipv4hint=127.0.0.2",
		"HTTPS 3 . no-default-alpn",
		"HTTPS 3 .",
		"RAW 0001",
	}).Draw(t, "data")
	return drawName("owner") + " " + strings.Replace(data, "TARGET", drawName("target"), 1)
}

func countSteps(result *Result, action Action) int {
	n := 0
	for _, step := range result.Trace {
		if step.Action == action {
			n++
		}
	}
	return n
}

// checkOrder wants services by rising priority, then at most one alias target, then the origin, all on port 443.
func checkOrder(endpoints []Endpoint) error {
	kindRank := map[Kind]int{KindService: 0, KindAlias: 1 << 16, KindOrigin: 1 << 17}
	previous := 0
	for i, e := range endpoints {
		rank := kindRank[e.Kind] + int(e.Priority)
		last := i == len(endpoints)-1
		switch {
		case rank < previous:
			return fmt.Errorf("endpoint %d is out of order", i)
		case rank == previous && e.Kind != KindService:
			return fmt.Errorf("there are two endpoints of kind %s", e.Kind)
		case last != (e.Kind == KindOrigin):
			return errors.New("the origin is not last")
		case e.Port != 443:
			return fmt.Errorf("endpoint %d has port %d", i, e.Port)
		}
		previous = rank
	}
	return nil
}
