package dnsclient

import (
	"fmt"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestParseSpec(t *testing.T) {
	for text, want := range map[string]struct{ domain, server, addrs string }{
		"127.0.0.1":                              {"", "127.0.0.1:53", "[]"},
		"::1":                                    {"", "[::1]:53", "[]"},
		"[::1]:54":                               {"", "[::1]:54", "[]"},
		"tcp://127.0.0.1":                        {"", "tcp://127.0.0.1:53", "[]"},
		".corp.test=127.0.0.1":                   {"corp.test", "127.0.0.1:53", "[]"},
		"Corp.test=TLS://dns.test#127.0.0.1,::1": {"corp.test", "tls://dns.test:853", "[127.0.0.1 ::1]"},
		"https://dns.test/secret?a=b":            {"", "https://dns.test:443", "[]"},
	} {
		s, err := parseSpec(text)
		labtest.Check(t, err)
		labtest.Equal(t, text+": domain", s.domain, want.domain)
		labtest.Equal(t, text+": server", s.String(), want.server)
		labtest.Equal(t, text+": addresses", fmt.Sprint(s.addrs), want.addrs)
	}
}

func TestBadSpecIsRejected(t *testing.T) {
	for _, text := range []string{
		"", "dns.test", "ftp://127.0.0.1", "tls://dns.test#name", "https://me:pw@dns.test", "127.0.0.1:0", "=127.0.0.1",
	} {
		if CheckSpec(text) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func FuzzParseSpec(f *testing.F) {
	f.Add("corp.test=https://dns.test:1/q#::1")
	f.Fuzz(func(t *testing.T, text string) {
		s, err := parseSpec(text)
		if err != nil || s.scheme == schemeSystem || s.scheme == schemeOff {
			return
		}
		if s.host == "" || s.port == 0 {
			t.Fatalf("%q has no host or no port: %+v", text, s)
		}
	})
}
