package parent

import (
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func challenges(value string) message.Header {
	return message.Header{{Name: "proxy-authenticate", Value: value}}
}

func TestOfferedSchemes(t *testing.T) {
	for value, want := range map[string]string{
		``:                                   "",
		`Negotiate, NTLM,NTLM`:               "Negotiate NTLM",
		`Negotiate YII=, basic realm=x`:      "Negotiate basic",
		`Digest realm="a, Basic b", qop = x`: "Digest",
		`Digest realm="\", Basic", Bearer`:   "Digest Bearer",
		`Digest realm="open, Basic`:          "Digest",
		`<script>`:                           "",
	} {
		if got := strings.Join(offeredSchemes(challenges(value)), " "); got != want {
			t.Errorf("%s offers %q, want %q", value, got, want)
		}
	}
}

func FuzzWants(f *testing.F) {
	f.Add(`Negotiate YII=, Digest realm="a, \"b"`)
	f.Fuzz(func(t *testing.T, value string) {
		wants := new(Proxy).Wants(challenges(value))
		isUnsafe := func(c rune) bool { return c < ' ' || c > '~' || c == '"' || c == '<' }
		if len(wants) > 300 || strings.ContainsFunc(wants, isUnsafe) {
			t.Errorf("%q gives %q", value, wants)
		}
	})
}
