package svcb

import (
	"bytes"
	"encoding/hex"
	"math"
	"slices"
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
	f.Add([]byte("\x00\x01\x00\x00\x09\x00\x02\x00\x1d\x00\x0a\x00\x02\x01,\x00\x0c\x00\x04\x02a:\x05"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := Unpack(data)
		if err != nil {
			return
		}
		if strings.ContainsFunc(r.String()+r.Readable(), func(c rune) bool { return c < ' ' || c > '~' }) {
			t.Fatalf("%q is not printable", r)
		}
		checkParamsReadBack(t, r)
		if len(data) > math.MaxUint16 {
			return // Pack refuses what no DNS message can hold
		}
		again, err := r.Pack()
		if err != nil || !bytes.Equal(bytes.ToLower(again), bytes.ToLower(data)) {
			t.Fatalf("%x packs as %x, %v", data, again, err)
		}
	})
}

// checkParamsReadBack parses the readable form of each parameter of a service record, and wants the same value.
func checkParamsReadBack(t *testing.T, r Record) {
	for _, p := range r.Params {
		unnamable := p.Key == math.MaxUint16 || (p.Key == KeyMandatory && slices.Contains(r.Mandatory(), math.MaxUint16))
		if r.IsAlias() || unnamable {
			continue
		}
		text := p.format(Key.isRegistered)
		again, err := ParseParam(text)
		if err != nil || !bytes.Equal(again.Value, p.Value) {
			t.Fatalf("%x is shown as %s, which reads as %x, %v", p.Value, text, again.Value, err)
		}
	}
}

func TestLaterKeysInBothForms(t *testing.T) {
	for text, wantHex := range map[string]string{
		"tls-supported-groups=29,23": "001d0017",
		"docpath":                    "",
		"docpath=dns":                "03646e73",
		"docpath=n,s":                "016e0173",
		`docpath=a\\,b`:              "03612c62",
		"pvd":                        "",
		"oots=do53:100,dot:10":       "04646f353364" + "03646f740a",
		"dohpath=/{?a,dns}":          "2f7b3f612c646e737d",
		"mandatory=pvd,oots":         "000b000c",
	} {
		p, err := ParseParam(text)
		if err != nil || hex.EncodeToString(p.Value) != wantHex {
			t.Errorf("%s is %x (%v), want %s", text, p.Value, err, wantHex)
		}
		r := Record{Priority: 1, Target: ".", Params: []Param{p}}
		if r.Readable() != "1 . "+text {
			t.Errorf("%s is shown as %s", text, r.Readable())
		}
		name, _, _ := strings.Cut(text, "=")
		if name != "mandatory" && !strings.HasPrefix(p.String(), "key") {
			t.Errorf("%s is written as %s, which not every name server loads", text, p)
		}
	}
}

func TestBadValueOfALaterKeyIsRefusedByName(t *testing.T) {
	for text, want := range map[string]string{
		"tls-supported-groups":        "needs a value",
		"tls-supported-groups=29,29":  "a group twice",
		"tls-supported-groups=x25519": "want a number",
		"tls-supported-groups=65536":  "want a number",
		"docpath=a,,b":                "1 to 255 bytes",
		"pvd=1":                       "takes no value",
		"oots":                        "needs a value",
		"oots=dot":                    "such as dot:10",
		"oots=:5":                     "such as dot:10",
		"oots=dot:101":                "0 to 100",
		"oots=dot:1,dot:2":            "twice",
	} {
		_, err := ParseParam(text)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestMalformedOpaqueValueIsKeptAndReported(t *testing.T) {
	for _, text := range []string{"key9=x", "key9=abab", "key10=/dns", "key11=x", "key12", `key12=\001a\200`} {
		p, err := ParseParam(text)
		if err != nil {
			t.Fatalf("%s: %v", text, err)
		}
		data, _ := Record{Priority: 1, Target: ".", Params: []Param{p}}.Pack()
		r, err := Unpack(data)
		if err != nil || r.Readable() != "1 . "+text || r.CheckOpaque() == nil {
			t.Errorf("%s came back as %s (%v), with the fault %v", text, r.Readable(), err, r.CheckOpaque())
		}
	}
}

func TestECHConfigIsReadAsECH(t *testing.T) {
	for text, want := range map[string]string{"echconfig=AAEC": "ech=AAEC", "mandatory=ECHConfig": "mandatory=ech"} {
		p, err := ParseParam(text)
		if err != nil || p.String() != want {
			t.Errorf("%s: got %s (%v), want %s", text, p, err, want)
		}
	}
}
