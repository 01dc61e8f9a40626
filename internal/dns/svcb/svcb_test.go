package svcb

import (
	"bytes"
	"encoding/hex"
	"math"
	"strings"
	"testing"
)

func TestMalformedAndInconsistentAreToldApart(t *testing.T) {
	const fine, malformed, inconsistent = "fine", "malformed", "inconsistent"
	for name, tt := range map[string]struct{ data, want string }{
		"empty":                   {"", malformed},
		"no target":               {"0001", malformed},
		"compressed target":       {"0001 c00c", malformed},
		"cut-off parameter":       {"000100 0003 0002 00", malformed},
		"keys out of order":       {"000100 0003 0002 0001 0001 0002 0161", malformed},
		"empty alpn":              {"000100 0001 0000", malformed},
		"empty alpn id":           {"000100 0001 0001 00", malformed},
		"short hint":              {"000100 0004 0003 7f0000", malformed},
		"empty mandatory":         {"000100 0000 0000", malformed},
		"unsorted mandatory":      {"000100 0000 0004 0003 0001", malformed},
		"mandatory names itself":  {"000100 0000 0002 0000", inconsistent},
		"mandatory key is absent": {"000100 0000 0002 0003", inconsistent},
		"lone no-default-alpn":    {"000100 0002 0000", inconsistent},
		"garbage ech":             {"000100 0005 0001 ff", fine},
		"alias with a bad value":  {"0000016100 0003 0000", fine},
	} {
		data, _ := hex.DecodeString(strings.ReplaceAll(tt.data, " ", ""))
		got := fine
		if r, err := Unpack(data); err != nil {
			got = malformed
		} else if r.Consistent() != nil {
			got = inconsistent
		}
		if got != tt.want {
			t.Errorf("%s: %s, want %s", name, got, tt.want)
		}
	}
}

func FuzzUnpack(f *testing.F) {
	f.Add([]byte("\x00\x01\x01a\x00\x00\x01\x00\x03\x02h2\x00\x03\x00\x02\x01\xbb"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := Unpack(data)
		if err != nil {
			return
		}
		if strings.ContainsFunc(r.String(), func(c rune) bool { return c < ' ' || c > '~' }) {
			t.Fatalf("%q is not printable", r)
		}
		if len(data) > math.MaxUint16 {
			return // Pack refuses what no DNS message can hold
		}
		again, err := r.Pack()
		if err != nil || !bytes.Equal(bytes.ToLower(again), bytes.ToLower(data)) {
			t.Fatalf("%x packs as %x, %v", data, again, err)
		}
	})
}
