package interop

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// converted returns the lines that convert writes for a file, sorted, without its warnings.
func converted(t *testing.T, file string, flags ...string) string {
	t.Helper()
	var warnings strings.Builder
	cmd := exec.CommandContext(t.Context(), binary, append([]string{"convert", file}, flags...)...)
	cmd.Stderr = &warnings
	output, err := cmd.Output()
	if err != nil {
		text, _ := os.ReadFile(file)
		t.Fatalf("%v: %s\n%s", err, &warnings, text)
	}
	return strings.Join(slices.Sorted(strings.Lines(string(output))), "")
}

func TestEveryFormOfDigConverts(t *testing.T) {
	const records = `$TTL 300
www CNAME via
via CNAME svc
svc HTTPS 1 . alpn=h3,h2 port=8443 ipv6hint=::1 key667="it's (a;b)" ech=AEX+DQBBpQAgACCW2/dfOBZAtQU55/py/BlhdRdaauPAkrERAUwppoeSEgAE
svc HTTPS 2 ns alpn=h2
svc A 127.0.0.1
svc AAAA ::1
`
	signed, _ := signZone(t, zoneHead+records)
	bind := startBIND(t, signed, "", "allow-transfer { any; };")
	flags := []string{"--to", "json", "--origin", "www.test"}
	want := converted(t, labtest.File(t, "zone", zoneHead+records), flags...)
	labtest.Contains(t, want, `"svc.test"`, `"8443"`, `"ns.test"`, "it's (a;b)")

	layouts := []string{"", "+short", "+short +identify", "+yaml", "+yaml +short", "+noall +answer", "AXFR", "AXFR +yaml"}
	spellings := []string{
		"", "+multiline", "+unknownformat", "+dnssec +qr", "+dnssec +multiline +unknownformat +split=8",
		"+nottlid +noclass +nocomments", "+dnssec +nocrypto +ttlunits +expandaaaa +rrcomments +nosplit",
	}
	for _, layout := range layouts {
		for _, spelling := range spellings {
			query := "www.test HTTPS " + layout
			if strings.HasPrefix(layout, "AXFR") {
				query = "test " + layout
				spelling = strings.ReplaceAll(spelling, "+nottlid", "") // the SOA record would then give the TTL
			}
			t.Run(query+" "+spelling, func(t *testing.T) {
				output := dig(t, bind, strings.Fields(query+" "+spelling)...)
				labtest.Equal(t, output, converted(t, labtest.File(t, "dig", output), flags...), want)
			})
		}
	}
}

func TestZoneMeansWhatItMeansToBIND(t *testing.T) {
	need(t, "named-compilezone")
	dir := t.TempDir()
	zone := filepath.Join(dir, "zone")
	labtest.Check(t, os.WriteFile(filepath.Join(dir, "part"), []byte("$TTL 77\n@ HTTPS 0 edge\n$ORIGIN deep\nx A 127.0.0.7\n"), 0o600))
	labtest.Check(t, os.WriteFile(zone, []byte(`@ IN SOA ns lab ( 1 60 60
    60 1h ) ; no $TTL
  NS ns
ns A 127.0.0.1
\065\-b.c 1m30s IN CNAME @
\042.w IN 5 AAAA ::1
a\.b\032c A 127.0.0.2
txt TXT "a ; \" (" b
  TYPE65280 \# 0
  CLASS1 TYPE1 \# 4 7f 000003
$INCLUDE part sub
  AAAA ::3
after SVCB 16 edge.eu ( mandatory=alpn alpn="h2,a\\,b"
    key667="x y" )
$GENERATE 8-20/4 h${-8,3}-${0,0,X}-${0,2,o} 9 IN A 127.0.1.$
$GENERATE 254-257 ${0,7,n}.r CNAME ${1,0,N}.t
$GENERATE 1-2 _$._https HTTPS "1 h$ port=${8000}"
`), 0o600))
	flags := []string{"--to", "zone", "--zone-origin", "shop.test"}
	got := converted(t, zone, flags...)
	labtest.Equal(t, got, strings.Count(got, "\n"), 18)
	for _, style := range []string{"full", "relative"} {
		compiled := filepath.Join(dir, style)
		run(t, "named-compilezone", "-w", dir, "-i", "none", "-k", "ignore", "-s", style, "-o", compiled, "shop.test", zone)
		labtest.Equal(t, style, got, converted(t, compiled, "--to", "zone"))
	}
}
