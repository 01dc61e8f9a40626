package convert

import (
	"fmt"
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
	out, err := job.Convert([]byte(input), to)
	return strings.TrimSpace(out), job.Warnings, err
}

func TestConvert(t *testing.T) {
	for name, tt := range map[string]struct{ in, to, origin, want, warning string }{
		"one value for each id": {"a.test 60 HTTPS 2 b.test alpn=h2 port=8002\na.test 60 HTTPS 1 . alpn=h3,http/1.1 ipv4hint=127.0.0.1", AltSvc, "",
			`h3="a.test:443"; ma=60, http%2F1.1="a.test:443"; ma=60, h2="b.test:8002"; ma=60`, "ipv4hint is dropped"},
		"through a CNAME and an alias": {"www.a.test 90 CNAME a.test\na.test 60 HTTPS 0 svc.test\nsvc.test 70 HTTPS 1 . alpn=h2", AltSvc, "www.a.test",
			`h2="svc.test:443"; ma=60`, ""},
		"a prefixed owner": {"_8443._https.a.test 5 HTTPS 1 . alpn=h3\n HTTPS 2 .", AltSvc, "", `h3="a.test:8443"; ma=5`, "needs a protocol"},
		"a header": {"HTTP/2 200\r\nAlt-Svc: h3=\":443\"; ma=60; persist=1, \\\r\n  h2=\"b.test:8002\"; ma=90\r\nServer: x\r\n", Zone, "https://a.test",
			"a.test. 60 IN HTTPS 1 . alpn=h3\na.test. 60 IN HTTPS 2 b.test. alpn=h2 port=8002", "persist"},
		"a value for another port": {`h3=":443"`, Zone, "a.test:8443", "_8443._https.a.test. 86400 IN HTTPS 1 a.test. alpn=h3 port=443", ""},
		"JSON to Alt-Svc":          {`{"regeninterval":20,"endpoints":[{"params":{"alpn":["h3"]}}]}`, AltSvc, "", `h3=":443"; ma=10`, ""},
		"JSON to zone":             {`{"regeninterval":20,"endpoints":[{"alias":"b.test"}]}`, Zone, "http://a.test", "a.test. 10 IN HTTPS 0 b.test.", ""},
		"Alt-Svc to JSON": {`h2=":8002"; ma=5`, JSON, "",
			`{"regeninterval":10,"endpoints":[{"priority":1,"params":{"alpn":["h2"],"port":"8002"}}]}`, ""},
		"an id that starts like a comment":   {`#0=":1"; ma=5`, Zone, "a.test", "a.test. 5 IN HTTPS 1 . alpn=#0 port=1", ""},
		"a comment that starts like a value": {"#ttl=5\na.test 5 HTTPS 1 .", Zone, "", "a.test. 5 IN HTTPS 1 .", ""},
		"dig +short":                         {"1 . alpn=\"h2\"\n", Zone, "a.test", "a.test. 300 IN HTTPS 1 . alpn=h2", "no TTL"},

		"priority 0 with pairs, behind a CNAME": {"a.test 5 HTTPSSVC b.test\nb.test 5 CNAME c.test\nc.test 5 HTTPSSVC 0 . alpn=h2", AltSvc, "", `h2="c.test:443"; ma=5`, "becomes 1"},
		"a wildcard":                            {"*.a.test 5 HTTPS 1 . alpn=h2", AltSvc, "", `h2=":443"; ma=5`, ""},
		"spaces after a backslash":              {"Alt-Svc: h2=\":1\"; ma=5, \\  \nh2=\":2\"; ma=5", AltSvc, "", `h2=":1"; ma=5, h2=":2"; ma=5`, ""},
		"HTTP record":                           {"a.test. 60 IN HTTP cdn.test.", Zone, "", "a.test. 60 IN HTTPS 0 cdn.test.", ""},
		"HTTPSSVC with Alt-Svc values": {`a.test. 2H IN HTTPSSVC 0 0 svc.test.
svc.test. 2H IN HTTPSSVC 1 2 one.test. "hq=\":8003\" \
                esnikeys=\"AAA\""
             HTTPSSVC 1 3 two.test. "h2=\":8002\""`, Zone, "",
			"a.test. 7200 IN HTTPS 0 svc.test.\nsvc.test. 7200 IN HTTPS 2 one.test. alpn=h3 port=8003\nsvc.test. 7200 IN HTTPS 3 two.test. alpn=h2 port=8002",
			"in:2: esnikeys is dropped: ESNI keys are not ECH keys"},
		"HTTPSSVC with pairs": {"  a.test. 60 IN HTTPSSVC svc.test.\n  ; a comment\n  svc.test. 60 IN HTTPSSVC 2 . ( alpn=h2\n    port=8002 esnikeys=\"...\" foo=1 key2=x )", Zone, "",
			"a.test. 60 IN HTTPS 0 svc.test.\nsvc.test. 60 IN HTTPS 2 . alpn=h2 port=8002", `in:3: "foo" is dropped`},
		"persist": {`a.test 1 HTTPSSVC 1 1 . "h2=\":1\"; persist=1"` + "\na.test 1 HTTPSSVC 2 . persist=1\na.test 1 HTTPSSVC 3 .", Zone, "",
			"a.test. 1 IN HTTPS 3 .", "in:1: the record is discarded"},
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

func TestErrors(t *testing.T) {
	for _, tt := range [][3]string{
		{"", Zone, "empty"}, {`h2=":1"`, Zone, "--origin"}, {"clear", JSON, "clear"}, {`h2=:1`, JSON, "bad Alt-Svc"}, {"{", Zone, "not JSON"},
		{"a.test HTTPS 1 .\nb.test HTTPS 1 .", JSON, "2 origins"}, {"a.test HTTPS 0 b.test", AltSvc, "no HTTPS record for b.test"},
		{"a.test HTTPS 0 a.test", AltSvc, "loop"}, {"a.test HTTPS 1 .", AltSvc, "no record has"}, {"a.test HTTPSSVC 2 1 .", Zone, "in:1: want record type"},
	} {
		_, _, err := convert(tt[0], tt[1], "")
		labtest.Contains(t, fmt.Sprint(err), tt[2])
	}
}

func through(t *rapid.T, text string, formats ...string) string {
	for _, to := range formats {
		out, warnings, err := convert(text, to, "a.test")
		if err != nil || warnings != nil {
			t.Fatalf("%s to %s: %v, %v", text, to, err, warnings)
		}
		text = out
	}
	return text
}

func escaped(raw []byte) (text string) {
	for _, c := range raw {
		text += fmt.Sprintf(`\%03d`, c)
	}
	return text
}

func TestZoneSurvivesJSON(t *testing.T) {
	labtest.Property(t, func(t *rapid.T) {
		zone, ttl := "", rapid.IntRange(1, 1<<31-1).Draw(t, "ttl")
		for priority := range rapid.IntRange(1, 4).Draw(t, "records") {
			id := rapid.SliceOfN(rapid.Byte(), 1, 9).Draw(t, "id")
			params := rapid.SliceOfDistinct(rapid.SampledFrom([]string{
				"key1=" + escaped(append([]byte{byte(len(id))}, id...)), "port=8443", "ipv4hint=127.0.0.1,127.0.0.2", "ipv6hint=::1", "ech=AAEC",
				"key7=/q{?dns}", "key999=" + escaped(rapid.SliceOf(rapid.Byte()).Draw(t, "value")),
			}), rapid.ID).Draw(t, "params")
			zone += fmt.Sprintln("a.test", ttl, "HTTPS", priority+1, rapid.SampledFrom([]string{".", "b.test"}).Draw(t, "target"), strings.Join(params, " "))
		}
		if got, want := through(t, zone, JSON, Zone), through(t, zone, Zone); got != want {
			t.Fatalf("got  %s\nwant %s", got, want)
		}
	})
}

func TestAltSvcSurvivesZoneAndJSON(t *testing.T) {
	labtest.Property(t, func(t *rapid.T) {
		age := rapid.IntRange(1, 1<<30).Draw(t, "ma")
		field := strings.Join(rapid.SliceOfN(rapid.Custom(func(t *rapid.T) string {
			return fmt.Sprintf(`%s="%s:%d"; ma=%d`, rapid.SampledFrom([]string{"h2", "h3", "http%2F1.1", "a%2C%5C%FF"}).Draw(t, "id"),
				rapid.SampledFrom([]string{"a.test", "b.test"}).Draw(t, "host"), rapid.SampledFrom([]int{1, 443, 8443}).Draw(t, "port"), age)
		}), 1, 6).Draw(t, "values"), ", ")
		if got := through(t, field, Zone, JSON, AltSvc); got != field {
			t.Fatalf("got  %s\nwant %s", got, field)
		}
	})
}

func FuzzConvert(f *testing.F) {
	f.Add(`a.test HTTPSSVC 1 2 b.test "h2=\":1\""` + "\nb.test HTTP a.test\na.test HTTPSSVC 3 . alpn=h3 foo")
	f.Add(`Alt-Svc: h3=":443"`)
	f.Add(`{"regeninterval":2,"endpoints":[{}]}`)
	f.Fuzz(func(t *testing.T, input string) {
		for _, to := range []string{Zone, AltSvc, JSON} {
			if out, _, err := convert(input, to, "a.test"); err == nil {
				if _, _, err := convert(out, to, "a.test"); err != nil {
					t.Fatalf("%q gave %q, which cannot be read: %v", input, out, err)
				}
			}
		}
	})
}
