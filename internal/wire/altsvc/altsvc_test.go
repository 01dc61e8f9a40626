package altsvc

import (
	"fmt"
	"testing"
)

func TestParseReadsValidFields(t *testing.T) {
	tests := []struct{ field, want string }{
		{`h3=":443"`, `[h3=":443"; ma=86400]`},
		{
			` h2="Alt.test.:1" ;MA="60"; x="a,\"b" ,, w%3Dx="[::1]:2"; ma=99999999999999999999;`,
			`[h2="alt.test:1"; ma=60 w%3Dx="[::1]:2"; ma=2147483647]`,
		},
		{`h3 = ":443"; ma = 120 ; persist =	"1"`, `[h3=":443"; ma=120]`},
		{`clear`, "[]"},
		{`h2=":1", clear`, "[]"},
	}
	for _, test := range tests {
		got, err := Parse(test.field)
		if err != nil || fmt.Sprint(got) != test.want {
			t.Errorf("%s: got %v, %v", test.field, got, err)
		}
	}
}

func TestParseRefusesMalformedFields(t *testing.T) {
	for _, field := range []string{
		"", "h2", "Clear", `="a:1"`, // no alternative
		`h2=:443`, `h2="a.test"`, `h2=":0"`, `h2=":1`, `h2="a b:1"`, // a bad authority
		`h2=":1"; ma=-1`, `h2=":1" x`, // bad parameters
	} {
		if got, err := Parse(field); err == nil {
			t.Errorf("%s: got %v", field, got)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(`h3=":443"; ma=60; persist=1, http%2F1.1="a.test:8443"`)
	f.Fuzz(func(t *testing.T, field string) {
		list, _ := Parse(field)
		for _, alt := range list {
			again, err := Parse(alt.String())
			roundTrips := len(again) == 1 && again[0].String() == alt.String() && again[0].ALPN == alt.ALPN
			if err != nil || !roundTrips {
				t.Fatalf("%v came back as %v, %v", alt, again, err)
			}
		}
	})
}
