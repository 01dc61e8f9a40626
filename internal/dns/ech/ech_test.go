package ech

import (
	"bytes"
	"strings"
	"testing"
)

func newConfig(t testing.TB, publicName string) []byte {
	key, err := NewKey(1, publicName)
	if err != nil {
		t.Fatal(err)
	}
	return key.Config
}

func TestUsable(t *testing.T) {
	good := newConfig(t, "public.test")
	grease := []byte{0x0a, 0x0a, 0, 1, 7} // an unknown version, with one byte of contents
	got, err := Usable(List(grease, good, newConfig(t, "single")))
	if err != nil || len(got) != 1 || !bytes.Equal(got[0], good) {
		t.Errorf("got %x, %v; want only the good config", got, err)
	}
	otherKEM := bytes.Clone(good)
	otherKEM[5] = 0x77 // the first byte of kem_id
	for want, list := range map[string][]byte{
		"not an ECHConfigList": good,
		"empty":                List(),
		"unknown version":      List(grease),
		"cut off":              List(good[:9]),
		"public name":          List(newConfig(t, "10.0.0.1")),
		"unknown KEM":          List(otherKEM),
	} {
		_, err := Usable(list)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzUsable(f *testing.F) {
	f.Add(List(newConfig(f, "public.test")))
	f.Fuzz(func(t *testing.T, list []byte) {
		configs, err := Usable(list)
		if err != nil {
			return
		}
		again, err := Usable(List(configs...))
		if len(again) != len(configs) || len(configs) == 0 {
			t.Fatalf("%d usable configs became %d: %v", len(configs), len(again), err)
		}
	})
}
