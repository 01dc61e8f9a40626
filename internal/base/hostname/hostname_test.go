package hostname

import (
	"strings"
	"testing"
)

func TestNormalizeGivesOneSpelling(t *testing.T) {
	for in, want := range map[string]string{
		"Example.COM.":       "example.com",
		"bücher.example":     "xn--bcher-kva.example",
		"faß.de":             "xn--fa-hia.de",
		"ｅｘａｍｐｌｅ。com":        "example.com",
		"_a.r3---sn.test":    "_a.r3---sn.test",
		"127.0.0.1.":         "127.0.0.1",
		"[::FFFF:127.0.0.1]": "127.0.0.1",
		"[2001:DB8:0::1]":    "2001:db8::1",
		"１２７.0.0.1":          "127.0.0.1",
		"1.a1":               "1.a1",
	} {
		if got, err := Normalize(in); got != want || err != nil {
			t.Errorf("Normalize(%q) = %q, %v; want %q", in, got, err, want)
		}
	}
}

func TestNormalizeRefusesBadAndAmbiguousHosts(t *testing.T) {
	for _, in := range []string{
		"", ".", "a..b", "a.b..", // empty labels
		"[example.com]", "[127.0.0.1]", "[::1", "fe80::1%eth0", // brackets and zones
		"2130706433", "0x7f.1", "0x7f000001", "0177.0.0.1", "127.1", "a.1", // addresses to some programs
		"a b", "a/b", "a\r\nb", "a\x00", "a／b", "\xff", // bad characters
		strings.Repeat("a", 64), strings.Repeat("a.", 127) + "a", // too long
	} {
		if got, err := Normalize(in); err == nil {
			t.Errorf("Normalize(%q) = %q, want an error", in, got)
		}
	}
}

func TestSplitFillsInTheDefaultPort(t *testing.T) {
	for in, want := range map[string]string{
		"A.test":     "a.test:80",
		"a.test:":    "a.test:80",
		"a.test:081": "a.test:81",
		"[::1]":      "[::1]:80",
		"[::1]:8":    "[::1]:8",
	} {
		host, port, err := Split(in, 80)
		if err != nil || Join(host, port) != want {
			t.Errorf("Split(%q) = %q, %d, %v; want %s", in, host, port, err, want)
		}
	}
}

func TestSplitRefusesBadAuthoritiesWithoutShowingAPassword(t *testing.T) {
	for _, in := range []string{
		"a.test", "a.test:0", "a.test:65536", "a.test:+1", "::1:80", ":80", "me:secret@a.test", "me:secret@a.test:1",
	} {
		if _, _, err := Split(in, 0); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("Split(%q): error %v", in, err)
		}
	}
}

func TestSetMatchesHostsWildcardsAndPorts(t *testing.T) {
	set, err := NewSet("Exact.test.", "*.below.test", "port.test:8443", "*:25", "::1", "[::2]:1", ".Both.test", ".web.test:80")
	if err != nil {
		t.Fatal(err)
	}
	for authority, want := range map[string]bool{
		"exact.test:1":     true,
		"a.exact.test:1":   false,
		"below.test:1":     false,
		"a.b.below.test:1": true,
		"xbelow.test:1":    false,
		"both.test:1":      true,
		"a.b.both.test:1":  true,
		"xboth.test:1":     false,
		"web.test:80":      true,
		"a.web.test:80":    true,
		"a.web.test:81":    false,
		"port.test:8443":   true,
		"port.test:443":    false,
		"any.test:25":      true,
		"[::1]:9":          true,
		"[::2]:1":          true,
		"[::2]:2":          false,
	} {
		host, port, _ := Split(authority, 0)
		if got := set.Match(host, port); got != want {
			t.Errorf("Match(%s) = %v", authority, got)
		}
	}
}

func TestSetRefusesBadPatterns(t *testing.T) {
	var set Set
	for _, bad := range []string{
		"", "a*.test", "http://a.test", "a.test:x", "10.0.0.0/8",
		".", "..test", ".*", ".*.test", "*..test", ".10.0.0.1", ".[::1]",
	} {
		if set.Add(bad) == nil {
			t.Errorf("Add(%q) succeeded", bad)
		}
	}
}

func FuzzSplit(f *testing.F) {
	for _, seed := range []string{"Bücher.example.:80", "[::ffff:1.2.3.4]:1", "0x7f.1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, in string) {
		host, port, err := Split(in, 80)
		if err != nil {
			return
		}
		if again, _, err := Split(Join(host, port), 0); again != host {
			t.Fatalf("%q gave %q, then %q, %v", in, host, again, err)
		}
		if set, err := NewSet(Join(host, port)); err != nil || !set.Match(host, port) {
			t.Fatalf("%q does not match itself: %v", host, err)
		}
	})
}
