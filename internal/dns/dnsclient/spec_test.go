package dnsclient

import (
	"fmt"
	"testing"
)

func TestParseSpec(t *testing.T) {
	for text, want := range map[string]string{
		"127.0.0.1": "|127.0.0.1:53|[]", "::1": "|[::1]:53|[]", "[::1]:54": "|[::1]:54|[]", "tcp://127.0.0.1": "|tcp://127.0.0.1:53|[]",
		"Corp.test=TLS://dns.test#127.0.0.1,::1": "corp.test|tls://dns.test:853|[127.0.0.1 ::1]",
		"https://dns.test/secret?a=b":            "|https://dns.test:443|[]",
	} {
		if s, err := parseSpec(text); err != nil || fmt.Sprint(s.domain, "|", s, "|", s.addrs) != want {
			t.Errorf("%s: got %+v, %v", text, s, err)
		}
	}
	for _, text := range []string{"", "dns.test", "ftp://127.0.0.1", "tls://dns.test#name", "https://me:pw@dns.test", "127.0.0.1:0", "=127.0.0.1"} {
		if CheckSpec(text) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzParseSpec(f *testing.F) {
	f.Add("corp.test=https://dns.test:1/q#::1")
	f.Fuzz(func(t *testing.T, text string) {
		if s, err := parseSpec(text); err == nil && defaultPorts[s.scheme] != 0 && (s.host == "" || s.port == 0) {
			t.Fatalf("%q has nowhere to go: %+v", text, s)
		}
	})
}
