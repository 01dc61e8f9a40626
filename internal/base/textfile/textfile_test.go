package textfile

import (
	"strings"
	"testing"
)

func TestEveryEncodingDecodesToTheSameText(t *testing.T) {
	for name, raw := range map[string]string{
		"clean":           "a\né\n",
		"BOM":             "\xef\xbb\xbfa\né\n",
		"CRLF":            "a\r\né\r\n",
		"CR":              "a\ré\r",
		"joined":          "\ufeffa\r\n\ufeffé\n",
		"UTF-16LE":        "\xff\xfea\x00\n\x00\xe9\x00\n\x00",
		"UTF-16BE":        "\xfe\xff\x00a\x00\n\x00\xe9\x00\n",
		"UTF-16 unmarked": "a\x00\n\x00\xe9\x00\n\x00",
		"UTF-32":          "\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00\n\x00\x00\x00",
	} {
		if got, err := Decode([]byte(raw)); got != "a\né\n" || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestBinaryFileIsRefused(t *testing.T) {
	if _, err := Decode([]byte("\x7fELF\x00\x00")); err == nil {
		t.Error("a binary file was read as text")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xfea\x00\r\x00"))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if text, _ := Decode(raw); strings.ContainsAny(text, "\r\x00") {
			t.Fatalf("%q gave %q", raw, text)
		}
	})
}
