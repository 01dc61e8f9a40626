package dnsclient

import (
	"reflect"
	"testing"
)

func TestOtherProgramsSpellingsOfAServer(t *testing.T) {
	for theirs, ours := range map[string]string{
		"127.0.0.1#5335":            "127.0.0.1:5335",
		"::1#5335":                  "[::1]:5335",
		"127.0.0.1@5335":            "127.0.0.1:5335",
		"corp.test=127.0.0.1#5335":  "corp.test=127.0.0.1:5335",
		"127.0.0.1#DNS.test":        "tls://dns.test#127.0.0.1",
		"tls://127.0.0.1#dns.test":  "tls://dns.test#127.0.0.1",
		"[::1]:8853#dns.test":       "tls://dns.test:8853#::1",
		"127.0.0.1@8853#dns.test":   "tls://dns.test:8853#127.0.0.1",
		"tls://127.0.0.1#127.0.0.2": "tls://127.0.0.1:853#127.0.0.2",
	} {
		got, err := parseSpec(theirs)
		want, _ := parseSpec(ours)
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %#v, %v; want %s", theirs, got, err, ours)
		}
	}
}
