package zonefile

import (
	"encoding/hex"
	"os"
	"strings"
	"testing"
)

func format(zone Zone) string {
	var lines []string
	for _, r := range zone.Records {
		lines = append(lines, r.String())
	}
	return strings.Join(lines, "\n")
}

func TestParse(t *testing.T) {
	for _, tt := range []struct{ text, want string }{
		{
			"app.test HTTPS 1 . port=8443 ipv4hint=127.0.0.1",
			"app.test. 300 IN HTTPS 1 . port=8443 ipv4hint=127.0.0.1",
		},
		{
			"# note\n\n App.Test. in 1H https 1 B.test PORT=\"1\" ; hi",
			"app.test. 3600 IN HTTPS 1 b.test. port=1",
		},
		{
			"*.test 5 A 127.0.0.1\n  AAAA ::1",
			"*.test. 5 IN A 127.0.0.1\n*.test. 5 IN AAAA ::1",
		},
		{
			"a.test HTTPS 1 . ( alpn=h2 ; why\n key3=\\000\\001 )",
			"a.test. 300 IN HTTPS 1 . alpn=h2 port=1",
		},
		{
			`a.test TYPE65 \# 3 00 01 00`,
			"a.test. 300 IN HTTPS 1 .",
		},
		{
			"My\\032Printer.test TXT x\n TXT y\na.test A 127.0.0.1",
			"a.test. 300 IN A 127.0.0.1",
		},
		{
			"bücher.test CNAME b.test",
			"xn--bcher-kva.test. 300 IN CNAME b.test.",
		},
		{
			"$ORIGIN test.\n$TTL 9\n@ SOA a b 1 2 3 4 5\n* CNAME www",
			"*.test. 9 IN CNAME www.test.",
		},
	} {
		zone, err := Parse("z", tt.text)
		if err != nil || format(zone) != tt.want {
			t.Errorf("%q:\n got %s, %v\nwant %s", tt.text, format(zone), err, tt.want)
		}
	}
}

func TestErrorsGiveFileLineAndCause(t *testing.T) {
	for line, want := range map[string]string{
		"a.test HTTPS 1 . prot=1":            `unknown parameter "prot"`,
		"a.test HTTPS 1 port=1":              "target is missing",
		"a.test HTTPS x .":                   "bad priority",
		"a.test HTTPS 1 . port=99999":        "bad port",
		"a.test A ::1":                       "address of its family",
		"a.test HTPS 1 .":                    "unknown record type",
		"a.test HTTPS 1 127.0.0.1":           "address where a name belongs",
		"a.test HTTPS 1 . (":                 "never closed",
		`a.test HTTPS 1 . alpn="h2`:          "never closed",
		"@ NS a":                             "$ORIGIN",
		"a..test A 127.0.0.1":                "label",
		"a.test HTTSP 1 .":                   "unknown record type",
		"a.test IM A 127.0.0.1":              "unknown record type",
		"a.test 5x A 127.0.0.1":              "unknown record type",
		"127.0.0.1 db cache":                 "unknown record type",
		"a.test.:443. HTTPS 1 .":             "bad host",
		"a+b.test A 127.0.0.1":               "cannot hold",
		`a\9.test A 127.0.0.1`:               "numeric escape",
		`a.test A \# 2 0000`:                 "address of its family",
		`a.test CNAME \# 2 0161`:             "one name",
		"a.test SVCB 1 . alpn=h2 alpn=h3":    "twice",
		"a.test HTTPS 1 . ech=AAQAAAAA AAAA": "unknown parameter",
		"$GENERATE 1-2 a$ A 127.0.0.$":       "not supported",
		"$INCLUDE x":                         "not supported",
		"a.test":                             "want NAME",
		"a.test HTTPS 1 . no-default-alpn":   "needs alpn",
	} {
		_, err := Parse("z", "ok.test HTTPS ( 1\n . )\n"+line+"\n")
		if err == nil || !strings.HasPrefix(err.Error(), "z:3: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want z:3 and %q", line, err, want)
		}
	}
}

func TestRFC9460Vectors(t *testing.T) {
	raw, err := os.ReadFile("../../../../shared/specs/rfc9460-vectors.txt")
	if os.IsNotExist(err) {
		t.Skip("the public test vectors are not beside the checkout")
	}
	checked := 0
	for block := range strings.SplitSeq(string(raw), "\n\n") {
		_, wantHex, valid := strings.Cut(block, "\nhex: ")
		for line := range strings.Lines(block) {
			text, ok := strings.CutPrefix(line, "text: ")
			if !ok {
				continue
			}
			checked++
			if valid {
				checkValidVector(t, text, strings.TrimSpace(wantHex))
			} else if _, err := Parse("vector", text); err == nil {
				t.Errorf("%s: accepted, but it is invalid", text)
			}
		}
	}
	if checked != 20 {
		t.Errorf("checked %d vectors, want 20 (%v)", checked, err)
	}
}

// checkValidVector parses a record, prints it and parses it again, and compares the RDATA.
func checkValidVector(t *testing.T, text, wantHex string) {
	t.Helper()
	zone, err := Parse("vector", text)
	if err != nil {
		t.Errorf("%s: %v", text, err)
		return
	}
	printed := format(zone)
	again, err := Parse("printed", printed)
	if err != nil || format(again) != printed {
		t.Errorf("%s: printed as %s, which reads as %s (%v)", text, printed, format(again), err)
		return
	}
	if got := hex.EncodeToString(again.Records[0].Data); got != wantHex {
		t.Errorf("%s:\n got %s\nwant %s", text, got, wantHex)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("$ORIGIN t.\n* 1h IN HTTPS 1 a ( alpn=\"a\\\\,b,h2\" mandatory=alpn key9=\\255 ech=AAA= )\n A 127.0.0.1")
	f.Add(`a.test SVCB \# 3 000100`)
	f.Add("@ SOA a b 1 2 3 4 5\n$GENERATE 1-3/2 h${1,3,n} HTTPS \"1 . port=$\"\n\\052 CH A x\n ALIAS \\065")
	f.Add("- type: MESSAGE\n  ANSWER_SECTION:\n    - 'a.test. 5 IN HTTPSSVC 0 . key2=ab ipv4hint=127.0.0.1'")
	f.Add("b.test. from server ::1 in 0 ms.\n1 . ech=AAQA \\\n AAAA\n\\# 3 000100")
	f.Fuzz(func(t *testing.T, text string) {
		files := newIncludes()
		root := &source{name: "z", text: withoutDigYAML(text)}
		if strings.Contains(strings.ToUpper(text), directiveInclude) || files.checkExpansion(root) != nil || files.total.lines > 1000 {
			return
		}
		zone, err := newParser(Options{Subject: subject}, files).parse(root)
		if err != nil {
			return
		}
		again, err := Parse("printed", format(zone))
		if err != nil || format(again) != format(zone) {
			t.Fatalf("%q printed as %q, which reads as %q, %v", text, format(zone), format(again), err)
		}
	})
}
