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
	for text, want := range map[string]string{
		"app.test HTTPS 1 . port=8443 ipv4hint=127.0.0.1":           "app.test. 300 IN HTTPS 1 . port=8443 ipv4hint=127.0.0.1",
		"# note\n\n App.Test. in 1H https 1 B.test PORT=\"1\" ; hi": "app.test. 3600 IN HTTPS 1 b.test. port=1",
		"*.test 5 A 127.0.0.1\n  AAAA ::1":                          "*.test. 5 IN A 127.0.0.1\n*.test. 5 IN AAAA ::1",
		"a.test HTTPS 1 . ( alpn=h2 ; why\n key3=\\000\\001 )":      "a.test. 300 IN HTTPS 1 . alpn=h2 port=1",
		`a.test TYPE65 \# 3 00 01 00`:                               "a.test. 300 IN HTTPS 1 .",
		"My\\032Printer.test TXT x\n TXT y\na.test A 127.0.0.1":     "a.test. 300 IN A 127.0.0.1",
		"bücher.test CNAME b.test":                                  "xn--bcher-kva.test. 300 IN CNAME b.test.",
		"$ORIGIN test.\n$TTL 9\n@ SOA a b 1 2 3 4 5\n* CNAME www":   "*.test. 9 IN CNAME www.test.",
	} {
		if zone, err := Parse("z", text); err != nil || format(zone) != want {
			t.Errorf("%q:\n got %s, %v\nwant %s", text, format(zone), err, want)
		}
	}
}

func TestErrorsGiveFileLineAndCause(t *testing.T) {
	for line, want := range map[string]string{
		"a.test HTTPS 1 . prot=1": `unknown parameter "prot"`, "a.test HTTPS 1 port=1": "target is missing",
		"a.test HTTPS x .": "bad priority", "a.test HTTPS 1 . port=99999": "bad port", "a.test A ::1": "address of its family",
		"a.test HTPS 1 .": "unknown record type", "a.test HTTPS 1 127.0.0.1": "address where a name belongs",
		"a.test HTTPS 1 . (": "never closed", `a.test HTTPS 1 . alpn="h2`: "never closed", "@ NS a": "$ORIGIN", "a..test A 127.0.0.1": "label",
		"$INCLUDE x": "not supported", "a.test": "want NAME", "a.test HTTPS 1 . no-default-alpn": "needs alpn",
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
		_, want, valid := strings.Cut(block, "\nhex: ")
		for line := range strings.Lines(block) {
			text, ok := strings.CutPrefix(line, "text: ")
			if !ok {
				continue
			}
			checked++
			zone, err := Parse("vector", text)
			if (err == nil) != valid {
				t.Errorf("%s: error %v, want valid = %v", text, err, valid)
			} else if valid {
				again, err := Parse("printed", format(zone))
				if err != nil || format(again) != format(zone) || hex.EncodeToString(again.Records[0].Data) != strings.TrimSpace(want) {
					t.Errorf("%s: got %x, printed as %s (%v)", text, zone.Records[0].Data, format(zone), err)
				}
			}
		}
	}
	if checked != 20 {
		t.Errorf("checked %d vectors, want 20 (%v)", checked, err)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("$ORIGIN t.\n* 1h IN HTTPS 1 a ( alpn=\"a\\\\,b,h2\" mandatory=alpn key9=\\255 ech=AAA= )\n A 127.0.0.1")
	f.Add(`a.test SVCB \# 3 000100`)
	f.Fuzz(func(t *testing.T, text string) {
		zone, err := Parse("z", text)
		if err != nil {
			return
		}
		if again, err := Parse("printed", format(zone)); err != nil || format(again) != format(zone) {
			t.Fatalf("%q printed as %q, which reads as %q, %v", text, format(zone), format(again), err)
		}
	})
}
