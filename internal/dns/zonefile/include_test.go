package zonefile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// inFolderWith makes a working folder that holds files.
func inFolderWith(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	for name, text := range files {
		err := os.MkdirAll(filepath.Dir(name), 0o700)
		if err == nil {
			err = os.WriteFile(name, []byte(text), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestInclude(t *testing.T) {
	inFolderWith(t, map[string]string{
		"zones/with space": "\ufeffx A 127.0.0.1\r\n$ORIGIN other.test.\r\ny A 127.0.0.2",
		"zones/soa":        "a.test. 300 SOA ns adm 1 2 3 4 5",
		"zones/twice":      "@ A 127.0.0.1",
		"twice":            "@ A 127.0.0.9",
	})
	checkForms(t, map[string]form{
		"the origin and the owner come back": {
			file: "zones/z",
			text: "$ORIGIN a.test.\nw TXT x\n$include \"with space\" sub ; note\n CNAME z",
			want: "x.sub.a.test. A 127.0.0.1\ny.other.test. A 127.0.0.2\nw.a.test. CNAME z.a.test.",
		},
		"beside the file first, then in the working folder": {
			file: "zones/z",
			text: "$INCLUDE twice a.test.\n$INCLUDE zones/twice b.test.",
			want: "a.test. A 127.0.0.1\nb.test. A 127.0.0.1",
		},
		"the SOA record names the origin": {file: "zones/z", text: "$INCLUDE soa\nx A 127.0.0.1", want: "x.a.test. A 127.0.0.1"},
	})
}

func TestGenerate(t *testing.T) {
	options := Options{Origin: "test"}
	checkForms(t, map[string]form{
		"a step": {
			options: options,
			text:    "$GENERATE 1-4/2 h$ 5 IN A 127.0.0.$",
			want:    "h1.test. 5 IN A 127.0.0.1\nh3.test. 5 IN A 127.0.0.3",
		},
		"modifiers": {
			options: options,
			text:    "$GENERATE 26-26 ${-1,3}-${0,0,x}-${0,3,o} CNAME ${0,5,n}.r",
			want:    "025-1a-032.test. CNAME a.1.0.r.test.",
		},
		"quoted data": {
			options: options,
			text:    `$GENERATE 8-8 _$._https HTTPS "1 . alpn=\"h2\" port=${8000} key99=$$\$"`,
			want:    "_8._https.test. HTTPS 1 . alpn=h2 port=8008 key99=$$",
		},
		"another type": {options: options, text: "$GENERATE 1-9 $ PTR h$"},
	})
}

func TestExpansionIsRefusedWithItsCause(t *testing.T) {
	files := map[string]string{
		"bad":   "\na.test A x",
		"loop":  "$INCLUDE ./loop2",
		"loop2": "$INCLUDE loop",
		"long":  strings.Repeat("\n", 100_000),
		"wide":  strings.Repeat(";"+strings.Repeat("x", 1000)+"\n", 1000),
		"fan0":  "",
		"deep0": "",
	}
	for i := range maxIncludeDepth {
		files[fmt.Sprint("fan", i+1)] = strings.Repeat(fmt.Sprintf("$INCLUDE fan%d\n", i), 10)
		files[fmt.Sprint("deep", i+1)] = fmt.Sprint("$INCLUDE deep", i)
	}
	inFolderWith(t, files)
	for text, want := range map[string]string{
		"$INCLUDE bad":    "bad:2: A takes one address",
		"$INCLUDE absent": "z:1: $INCLUDE: open absent",
		"$INCLUDE":        "z:1: want $INCLUDE FILE",
		"$INCLUDE loop":   "loop2:1: $INCLUDE: loop includes itself",
		"$INCLUDE deep15": "<nil>",
		"$INCLUDE deep16": "nested more than 16 deep",
		"$INCLUDE fan9":   "more than 10000 times",

		strings.Repeat("$INCLUDE long\n", 30):                   "z:20: expands to more than 2000000 lines",
		strings.Repeat("$INCLUDE wide\n", 70):                   "expands to more than 64 MiB",
		"$GENERATE 0-4294967295 h$.test A 127.0.0.1":            "z:1: $GENERATE makes more than 500000 records",
		"$GENERATE 0-399999 h$.test TXT ${0,200}":               "z:1: expands to more than 64 MiB",
		strings.Repeat("$GENERATE 1-200000 $.test PTR a.\n", 3): "z:3: $GENERATE makes more",
		"$GENERATE 2-1 h$.test A 127.0.0.1":                     "bad range",
		"$GENERATE 1-2/0 h$.test A 127.0.0.1":                   "bad range",
		"$GENERATE 1-2 h${0,999}.test A 127.0.0.1":              "bad modifier",
		"$GENERATE 1-2 h${-2}.test A 127.0.0.1":                 "below zero",
		"$GENERATE 255-256 h$.test A 127.0.0.$":                 `z:1: A takes one address of its family, not "127.0.0.256"`,
		"$GENERATE 1-2 h$.test":                                 "want $GENERATE",
	} {
		_, err := Options{}.Parse("z", text)
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.60q: got %v, want %q", text, err, want)
		}
	}
}
