package access

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

const shaOfSecret = "{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ="

type countingHash struct{ calls int }

func (h *countingHash) MatchesPassword(password string) bool {
	h.calls++
	return password == "secret"
}

func TestRightPasswordIsHashedOnce(t *testing.T) {
	p, err := parsePasswords("f", "me:"+shaOfSecret)
	if err != nil {
		t.Fatal(err)
	}
	hash := new(countingHash)
	p.users["me"].hash = hash
	for i := range byte(50) {
		if err := p.Check(netip.AddrFrom4([4]byte{127, 0, 0, i}), "me", "secret"); err != nil {
			t.Fatal(err)
		}
	}
	if hash.calls != 1 {
		t.Errorf("hashed %d times", hash.calls)
	}
}

func TestHashesFromOpenSSL(t *testing.T) {
	for _, hash := range []string{
		"$1$IxQFokcV$hpLP6UmvpWuZtvEbRom7p1",
		"$apr1$9PCzuwlJ$gz06a5fZ2VjMheKJnfidc0",
		"$5$wMwrI8pzmzc5Odj/$pDxAGAOc7iohR.fxY/GjcpoZI7a9H9/5XoZQCC3GP7C",
		"$6$rounds=5000$abc$IdWKNKTJEb8LxY7CGg8YBXlvtfZzFw7Mp/r6niK9YB2mdvgY..TKjv1T..8RadRt2qvUHYRLr/TsVArtr91iR1",
	} {
		p, err := parsePasswords("f", "me:"+hash)
		if err != nil {
			t.Fatalf("%s: %v", hash, err)
		}
		accepts := func(password string) bool { return p.Check(netip.IPv6Loopback(), "me", password) == nil }
		if !accepts("secret") || accepts("other") {
			t.Errorf("%s does not tell the right password from a wrong one", hash)
		}
	}
}

func TestBadLineIsNamedAndNotRepeated(t *testing.T) {
	for _, line := range []string{
		"you:hunter2", "hunter2", ":" + shaOfSecret, "me:" + shaOfSecret,
		"you:$2y$hunter2", "you:$apr1$salt$hunter2", "you:$5$hunter2$salt$hash",
	} {
		_, err := parsePasswords("f", "# users\nme:"+shaOfSecret+"\n"+line)
		if text := fmt.Sprint(err); !strings.HasPrefix(text, "f:3: ") || strings.Contains(text, "hunter2") {
			t.Errorf("%s: %v", line, err)
		}
	}
}

func FuzzPasswords(f *testing.F) {
	f.Add("me:" + shaOfSecret + ":comment\nyou:$apr1$salt$" + strings.Repeat("h", 22) + "\nthey:$5$salt$" + strings.Repeat("h", 43))
	f.Fuzz(func(t *testing.T, text string) {
		p, err := parsePasswords("f", text)
		if err != nil || strings.Contains(text, "$2") || strings.Contains(text, "rounds") { // which may name any cost
			return
		}
		for name := range p.users {
			if p.Check(netip.IPv6Loopback(), name, "not what was hashed") == nil {
				t.Fatalf("%q lets %q in", text, name)
			}
		}
	})
}
