package convert

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func convert(input, to, origin string) (string, []string, error) {
	job := Job{File: "in"}
	if origin != "" {
		job.Origin, _ = svcbresolve.ParseOrigin(origin)
	}
	out, err := job.Convert(input, to)
	return strings.TrimSpace(out), job.Warnings, err
}

func TestConvert(t *testing.T) {
	for name, tt := range map[string]struct{ in, to, origin, want, warning string }{
		"one value for each ALPN id": {
			in: "a.test 60 HTTPS 2 b.test alpn=h2 port=8002\n" +
				"a.test 60 HTTPS 1 . alpn=h3,http/1.1 ipv4hint=127.0.0.1",
			to:      AltSvc,
			want:    `h3="a.test:443"; ma=60, http%2F1.1="a.test:443"; ma=60, h2="b.test:8002"; ma=60`,
			warning: "ipv4hint is dropped",
		},
		"through a CNAME and an alias": {
			in: "www.a.test 90 CNAME a.test\n" +
				"a.test 60 HTTPS 0 svc.test\n" +
				"svc.test 70 HTTPS 1 . alpn=h2",
			to:     AltSvc,
			origin: "www.a.test",
			want:   `h2="svc.test:443"; ma=60`,
		},
		"a prefixed owner": {
			in:      "_8443._https.a.test 5 HTTPS 1 . alpn=h3\n HTTPS 2 .",
			to:      AltSvc,
			want:    `h3="a.test:8443"; ma=5`,
			warning: "needs a protocol",
		},
		"a header": {
			in: "HTTP/2 200\n" +
				"Alt-Svc: h3=\":443\"; ma = 60; persist=1, \\\n" +
				"  h2=\"b.test:8002\"; ma=90\n" +
				"Server: x\n",
			to:     Zone,
			origin: "https://a.test",
			want: "a.test. 60 IN HTTPS 1 . alpn=h3\n" +
				"a.test. 60 IN HTTPS 2 b.test. alpn=h2 port=8002",
			warning: "persist",
		},
		"a value for another port": {
			in:     `h3=":443"`,
			to:     Zone,
			origin: "a.test:8443",
			want:   "_8443._https.a.test. 86400 IN HTTPS 1 a.test. alpn=h3 port=443",
		},
		"JSON to Alt-Svc": {
			in:   `{"regeninterval":20,"endpoints":[{"params":{"alpn":["h3"]}}]}`,
			to:   AltSvc,
			want: `h3=":443"; ma=10`,
		},
		"JSON to zone": {
			in:     `{"regeninterval":20,"endpoints":[{"alias":"b.test"}]}`,
			to:     Zone,
			origin: "http://a.test",
			want:   "a.test. 10 IN HTTPS 0 b.test.",
		},
		"Alt-Svc to JSON": {
			in:   `h2=":8002"; ma=5`,
			to:   JSON,
			want: `{"regeninterval":10,"endpoints":[{"priority":1,"params":{"alpn":["h2"],"port":"8002"}}]}`,
		},
		"an id that starts like a comment": {
			in:     `#0=":1"; ma=5`,
			to:     Zone,
			origin: "a.test",
			want:   "a.test. 5 IN HTTPS 1 . alpn=#0 port=1",
		},
		"a comment that starts like a value": {
			in:   "#ttl=5\na.test 5 HTTPS 1 .",
			to:   Zone,
			want: "a.test. 5 IN HTTPS 1 .",
		},
		"dig +short": {
			in:      "1 . alpn=\"h2\"\n",
			to:      Zone,
			origin:  "a.test",
			want:    "a.test. 300 IN HTTPS 1 . alpn=h2",
			warning: "no TTL",
		},
		"priority 0 with pairs, behind a CNAME": {
			in: "a.test 5 HTTPSSVC b.test\n" +
				"b.test 5 CNAME c.test\n" +
				"c.test 5 HTTPSSVC 0 . alpn=h2",
			to:      AltSvc,
			want:    `h2="c.test:443"; ma=5`,
			warning: "becomes 1",
		},
		"a wildcard": {
			in:   "*.a.test 5 HTTPS 1 . alpn=h2",
			to:   AltSvc,
			want: `h2=":443"; ma=5`,
		},
		"spaces after a backslash": {
			in:   "Alt-Svc: h2=\":1\"; ma=5, \\  \nh2=\":2\"; ma=5",
			to:   AltSvc,
			want: `h2=":1"; ma=5, h2=":2"; ma=5`,
		},
		"later keys to JSON": {
			in: "a.test 5 HTTPS 1 . echconfig=AAEC tls-supported-groups=29,23 docpath pvd oots=dot:10",
			to: JSON,
			want: `{"regeninterval":10,"endpoints":[{"priority":1,"params":` +
				`{"docpath":[],"ech":"AAEC","oots":["dot:10"],"pvd":"","tls-supported-groups":["29","23"]}}]}`,
		},
		"a malformed later key in the generic form": {
			in:      "a.test 5 HTTPS 1 . key9=x",
			to:      JSON,
			want:    `{"regeninterval":10,"endpoints":[{"priority":1,"params":{"key9":"x"}}]}`,
			warning: "in:1: the value of tls-supported-groups has the wrong length",
		},
		"the default ports of a DNS server": {
			in:   "_dns.a.test 5 SVCB 1 . alpn=dot,h2",
			to:   AltSvc,
			want: `dot="a.test:853"; ma=5, h2="a.test:443"; ma=5`,
		},
		"port 53 is no default for DNS over TLS": {
			in:     `dot=":53"; ma=5, dot=":853"; ma=5`,
			to:     Zone,
			origin: "dns://a.test",
			want: "_dns.a.test. 5 IN SVCB 1 a.test. alpn=dot port=53\n" +
				"_dns.a.test. 5 IN SVCB 2 a.test. alpn=dot",
		},
		"dig +short behind a CNAME": {
			in:      "b.test.\n1 . alpn=\"h2\"\n",
			to:      AltSvc,
			origin:  "a.test",
			want:    `h2="b.test:443"; ma=300`,
			warning: "no TTL",
		},
		"a record that dig printed twice": {
			in:   "a.test. 9 IN HTTPS 1 . alpn=h2\na.test. 8 IN HTTPS 1 . alpn=h2",
			to:   AltSvc,
			want: `h2="a.test:443"; ma=9`,
		},
		"a zone whose name only the origin gives": {
			in:      "@ 5 HTTPS 0 www\nwww HTTPS 1 edge alpn=h2",
			to:      AltSvc,
			origin:  "www.a.test",
			want:    `h2="edge.a.test:443"; ma=5`,
			warning: "read below a.test",
		},
		"JSON with a folded line and a trailing comma": {
			in:      "{\"regeninterval\":20,\"endpoints\":[{\"params\":{\"ech\":\"AA\\\n   EC\",\"key99\":\",}\",\n}}]}",
			to:      Zone,
			origin:  "a.test",
			want:    "a.test. 10 IN HTTPS 1 . ech=AAEC key99=,}",
			warning: "which JSON does not allow",
		},
		"a slip in an id in JSON": {
			in:      `{"regeninterval":20,"endpoints":[{"params":{"alpn":["h3,h2"]}}]}`,
			to:      AltSvc,
			want:    `h3%2Ch2=":443"; ma=10`,
			warning: `ALPN id "h3,h2"`,
		},
		"a slip in an id in Alt-Svc": {
			in:      `H3=":443"; ma=5`,
			to:      AltSvc,
			want:    `H3=":443"; ma=5`,
			warning: "did you mean h3?",
		},
		"HTTP record": {
			in:      "a.test. 60 IN HTTP cdn.test.",
			to:      Zone,
			want:    "a.test. 60 IN HTTPS 0 cdn.test.",
			warning: "also upgrades http",
		},
		"HTTPSSVC with Alt-Svc values": {
			in: `a.test. 2H IN HTTPSSVC 0 0 svc.test.
svc.test. 2H IN HTTPSSVC 1 2 one.test. "hq=\":8003\" \
                esnikeys=\"AAA\""
             HTTPSSVC 1 3 two.test. "h2=\":8002\""`,
			to: Zone,
			want: "a.test. 7200 IN HTTPS 0 svc.test.\n" +
				"svc.test. 7200 IN HTTPS 2 one.test. alpn=h3 port=8003\n" +
				"svc.test. 7200 IN HTTPS 3 two.test. alpn=h2 port=8002",
			warning: "in:2: esnikeys is dropped: ESNI keys are not ECH keys",
		},
		"HTTPSSVC with pairs": {
			in: "  a.test. 60 IN HTTPSSVC svc.test.\n" +
				"  ; a comment\n" +
				"  svc.test. 60 IN HTTPSSVC 2 . ( alpn=h2\n" +
				"    port=8002 esnikeys=\"...\" foo=1 key2=x )",
			to: Zone,
			want: "a.test. 60 IN HTTPS 0 svc.test.\n" +
				"svc.test. 60 IN HTTPS 2 . alpn=h2 port=8002",
			warning: `in:3: "foo" is dropped`,
		},
		"HTTPSSVC with persist": {
			in: `a.test 1 HTTPSSVC 1 1 . "h2=\":1\"; persist=1"` +
				"\na.test 1 HTTPSSVC 2 . persist=1\na.test 1 HTTPSSVC 3 .",
			to:      Zone,
			want:    "a.test. 1 IN HTTPS 3 .",
			warning: "in:1: the record is discarded",
		},
	} {
		t.Run(name, func(t *testing.T) {
			got, warnings, err := convert(tt.in, tt.to, tt.origin)
			labtest.Check(t, err)
			if tt.to == JSON {
				got = strings.Join(strings.Fields(got), "")
			}
			labtest.Equal(t, "output", got, tt.want)
			labtest.Contains(t, fmt.Sprint(warnings), tt.warning)
			labtest.Equal(t, fmt.Sprint(warnings), warnings == nil, tt.warning == "")
		})
	}
}

func TestBadInputIsExplained(t *testing.T) {
	for _, tt := range []struct{ in, to, wantErr string }{
		{"", Zone, "empty"},
		{`h2=":1"`, Zone, "--origin"},
		{"clear", JSON, "clear"},
		{`h2=:1`, JSON, "bad Alt-Svc"},
		{"{", Zone, "not JSON"},
		{"a.test HTTPS 1 .\nb.test HTTPS 1 .", JSON, "2 origins"},
		{"a.test HTTPS 0 b.test", AltSvc, "no HTTPS record for b.test"},
		{"a.test HTTPS 0 a.test", AltSvc, "loop"},
		{"a.test HTTPS 1 .", AltSvc, "no record has"},
		{"a.test HTTPSSVC 0 1 .", Zone, "in:1: want record type"},
		{"1 . alpn=h2", Zone, "--origin"},
		{"@ HTTPS 1 .", Zone, "--zone-origin"},
	} {
		_, _, err := convert(tt.in, tt.to, "")
		labtest.Contains(t, fmt.Sprint(err), tt.wantErr)
	}
}

// convertThrough converts text to each of the formats in turn. No step may fail or warn.
func convertThrough(t *rapid.T, text string, formats ...string) string {
	for _, to := range formats {
		out, warnings, err := convert(text, to, "a.test")
		warnings = slices.DeleteFunc(warnings, func(w string) bool { return strings.Contains(w, "ALPN id") }) // they are random
		if err != nil || len(warnings) > 0 {
			t.Fatalf("%s to %s: %v, %v", text, to, err, warnings)
		}
		text = out
	}
	return text
}

// decimalEscapes writes each byte as a zone file's \DDD.
func decimalEscapes(raw []byte) string {
	var text strings.Builder
	for _, c := range raw {
		fmt.Fprintf(&text, `\%03d`, c)
	}
	return text.String()
}

// drawParams draws the parameters of a service record, in zone-file form.
func drawParams(t *rapid.T) string {
	id := rapid.SliceOfN(rapid.Byte(), 1, 9).Draw(t, "id")
	alpn := append([]byte{byte(len(id))}, id...)
	value := rapid.SliceOf(rapid.Byte()).Draw(t, "value")
	choices := rapid.SampledFrom([]string{
		"key1=" + decimalEscapes(alpn),
		"port=8443",
		"ipv4hint=127.0.0.1,127.0.0.2",
		"ipv6hint=::1",
		"ech=AAEC",
		"key7=/q{?dns}",
		"tls-supported-groups=29,23",
		"key10=" + decimalEscapes(alpn),
		"pvd",
		"oots=do53:100,dot:0",
		"key999=" + decimalEscapes(value),
	})
	return strings.Join(rapid.SliceOfDistinct(choices, rapid.ID).Draw(t, "params"), " ")
}

func TestZoneRoundTripsThroughJSON(t *testing.T) {
	labtest.Property(t, func(t *rapid.T) {
		ttl := rapid.IntRange(1, 1<<31-1).Draw(t, "ttl")
		var zone strings.Builder
		for i := range rapid.IntRange(1, 4).Draw(t, "records") {
			params := drawParams(t)
			target := rapid.SampledFrom([]string{".", "b.test"}).Draw(t, "target")
			fmt.Fprintln(&zone, "a.test", ttl, "HTTPS", i+1, target, params)
		}
		got := convertThrough(t, zone.String(), JSON, Zone)
		want := convertThrough(t, zone.String(), Zone)
		if got != want {
			t.Fatalf("got  %s\nwant %s", got, want)
		}
	})
}

func TestAltSvcRoundTripsThroughZoneAndJSON(t *testing.T) {
	labtest.Property(t, func(t *rapid.T) {
		maxAge := rapid.IntRange(1, 1<<30).Draw(t, "ma")
		value := rapid.Custom(func(t *rapid.T) string {
			id := rapid.SampledFrom([]string{"h2", "h3", "http%2F1.1", "a%2C%5C%FF"}).Draw(t, "id")
			host := rapid.SampledFrom([]string{"a.test", "b.test"}).Draw(t, "host")
			port := rapid.SampledFrom([]int{1, 443, 8443}).Draw(t, "port")
			return fmt.Sprintf(`%s="%s:%d"; ma=%d`, id, host, port, maxAge)
		})
		field := strings.Join(rapid.SliceOfN(value, 1, 6).Draw(t, "values"), ", ")
		got := convertThrough(t, field, Zone, JSON, AltSvc)
		if got != field {
			t.Fatalf("got  %s\nwant %s", got, field)
		}
	})
}

// BenchmarkLargeZone has the shapes that invite a search of the whole zone for each record. The time for a record should
// not grow with their number.
func BenchmarkLargeZone(b *testing.B) {
	for name, line := range map[string]string{
		"origins": "h%d.a.test. 5 HTTPS 1 . alpn=h2 port=%d\n",
		"aliases": "h%d.a.test. 5 HTTPS 0 h%d.a.test.\n",
		"CNAMEs":  "h%[1]d.a.test. 5 CNAME h%[2]d.a.test.\nx%[1]d.a.test. 5 HTTPS 0 h0.a.test.\n",
		"one set": "a.test. 5 HTTPS 1 h%d.a.test. port=%d\n",
	} {
		for _, count := range []int{5_000, 50_000} {
			var zone strings.Builder
			for i := range count {
				fmt.Fprintf(&zone, line, i, i+1)
			}
			b.Run(fmt.Sprint(name, "/", count), func(b *testing.B) {
				for b.Loop() {
					_, _, _ = convert(zone.String(), AltSvc, "") // each ends in a refusal, after all the work
				}
				b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N*count), "ns/record")
			})
		}
	}
}

func FuzzConvert(f *testing.F) {
	f.Add(`a.test HTTPSSVC 1 2 b.test "h2=\":1\""` + "\nb.test HTTP a.test\na.test HTTPSSVC 3 . alpn=h3 foo")
	f.Add(`Alt-Svc: h3=":443"`)
	f.Add(`{"regeninterval":2,"endpoints":[{}]}`)
	f.Fuzz(func(t *testing.T, input string) {
		if strings.Contains(input, "$") {
			t.Skip("a directive could read any file, or make a very large zone")
		}
		for _, to := range []string{Zone, AltSvc, JSON} {
			out, _, err := convert(input, to, "a.test")
			if err != nil {
				continue
			}
			if _, _, err := convert(out, to, "a.test"); err != nil {
				t.Fatalf("%q gave %q, which cannot be read: %v", input, out, err)
			}
		}
	})
}

func TestOriginIsFoundThroughAWildcardAsANameServerWould(t *testing.T) {
	const zone = "$ORIGIN a.test.\n$TTL 60\n* HTTPS 1 . alpn=h2\nwww CNAME pool\nx.taken A 127.0.0.1\n"
	for origin, want := range map[string]string{
		"x.a.test": `h2="x.a.test:443"; ma=60`, "x.y.a.test": `h2="x.y.a.test:443"; ma=60`, "www.a.test": `h2="pool.a.test:443"; ma=60`,
		"a.test": "", "taken.a.test": "", "x.taken.a.test": "", "y.taken.a.test": "",
	} {
		got, _, _ := convert(zone, AltSvc, origin)
		labtest.Equal(t, origin, got, want)
	}
}
