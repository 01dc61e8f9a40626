package originsvcb

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

func document(endpoints string) string {
	return `{"regeninterval": 3600, "other": {}, "endpoints": [` + endpoints + `]}`
}

func TestParse(t *testing.T) {
	for _, tt := range []struct{ endpoints, want string }{
		{
			`{}`,
			"[1 .]",
		},
		{
			`{"alias": "cdn.test"}`,
			"[0 cdn.test.]",
		},
		{
			`{"target": "_a.test"}, {"priority": 7}, {"target": ""}`,
			"[1 _a.test. 7 . 7 .]",
		},
		{
			`{"params": {"key5": "AAAA", "key3": "8443", "key1": ["a,b", "h2"]}}`,
			`[1 . alpn=a\\,b,h2 port=8443 ech=AAAA]`,
		},
		{
			`{"params": {"key65528": "\u00ff\n; (\"", "mandatory": ["key65528"]}}`,
			`[1 . mandatory=key65528 key65528=\255\010\059\032\040\034]`,
		},
		{
			`{"params": {"alpn": ["h3"], "no-default-alpn": "", "ipv6hint": ["::0:1"]}}`,
			"[1 . alpn=h3 no-default-alpn ipv6hint=::1]",
		},
		{
			`{"params": {"tls-supported-groups": ["29", 23], "docpath": ["n", "s"], "pvd": "", "oots": ["dot:10"]}}`,
			`[1 . key9=\000\029\000\023 key10=\001n\001s key11 key12=\003dot\010]`,
		},
		{
			`{"params": {"key9": ["29"], "docpath": "n,s", "echconfig": "AAAA"}}`,
			`[1 . ech=AAAA key9=\000\029 key10=\001n\001s]`,
		},
		{ // as a writer that does not know these keys gives them
			`{"params": {"key9": "\u0000\u001d", "key10": "/dns", "key11": "x"}}`,
			`[1 . key9=\000\029 key10=/dns key11=x]`,
		},
	} {
		doc, err := Parse([]byte(document(tt.endpoints)))
		if err != nil || fmt.Sprint(doc.Records) != tt.want || doc.TTL() != 1800 {
			t.Errorf("%s:\n got %v, %v\nwant %s", tt.endpoints, doc.Records, err, tt.want)
		}
	}
}

func TestErrors(t *testing.T) {
	for raw, want := range map[string]string{
		`{"endpoints": [{}]}`:                       "regeninterval",
		`{"regeninterval": 1.5, "endpoints": [{}]}`: "regeninterval",
		"{\n,": "line 2",
		"[]":   "object",
		`{"RegenInterval": 1, "endpoints": [{}]}`: "regeninterval",
		document(""):                                      "1 to 32",
		document(`{"params": {"ech": null}}`):             "ech is null",
		document(`null`):                                  "not an object",
		document(`{"alias": "a.test"}, {}`):               "only endpoint",
		document(`{"alias": "a.test", "priority": 1}`):    "no other key",
		document(`{"priority": 0}`):                       "priority",
		document(`{"parms": {}}`):                         `unknown key "parms"`,
		document(`{"target": "A.test"}`):                  "lower-case",
		document(`{"target": "a.test.\nevil A 1.1.1.1"}`): "lower-case",
		document(`{"params": {"esni": "x"}}`):             "unknown parameter",
		document(`{"params": {"alpn": "h2"}}`):            "array",
		document(`{"params": {"ech": "", "key5": ""}}`):   "twice",
		document(`{"params": {"key99": "\u0100"}}`):       "one octet",
		document(`{"params": {"mandatory": ["port"]}}`):   "absent",
		document(`{"params": {"pvd": "x"}}`):              "takes no value",
		document(`{"params": {"oots": [1]}}`):             "an item of oots must be a string",
		document(`{"params": {"key9": [1, 1]}}`):          "a group twice",
	} {
		_, err := Parse([]byte(raw))
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", raw, err, want)
		}
	}
}

// Nothing in a document may add another name or line to the zone.
func FuzzParse(f *testing.F) {
	f.Add([]byte(document(`
		{"target": "b.test", "params": {"alpn": ["h2\n", "\\"], "key9": "\n$INCLUDE x", "port": 1}},
		{"priority": 2}`)))
	f.Fuzz(func(t *testing.T, raw []byte) {
		doc, err := Parse(raw)
		if err != nil {
			return
		}
		q := dnsmsg.Question{Name: "a.test", Type: dns.TypeHTTPS}
		set, err := doc.RRset(q)
		if err != nil {
			return
		}
		text := zonefile.Format(set)
		zone, err := zonefile.Parse("z", text)
		oneLineEach := strings.Count(text, "\n") == len(set)
		sameRecords := zonefile.Format(zone.Records) == text && zone.Others == 0
		if err != nil || !oneLineEach || !sameRecords {
			t.Fatalf("%q gave %q: %v", raw, text, err)
		}
		out, _ := doc.Marshal()
		again, err := Parse(out)
		if err != nil || fmt.Sprint(again) != fmt.Sprint(doc) {
			t.Fatalf("%v came back as %v, %v", doc, again, err)
		}
	})
}
