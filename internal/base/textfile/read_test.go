package textfile

import (
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"
)

var tiny = Kind{Name: "a test file", MaxSize: 32, MaxLine: 10, MaxLines: 4}

func writeFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func wantRefusal(t *testing.T, err error, name, cause string) {
	t.Helper()
	if err == nil || !strings.HasPrefix(err.Error(), name+": ") || !strings.Contains(err.Error(), cause) {
		t.Errorf("got %v, want %s: ...%s", err, name, cause)
	}
}

func TestFileAtItsLimitsIsRead(t *testing.T) {
	for _, content := range []string{"", "a", "0123456789\n0123456789\n0123456789", "a\r\nb\r\nc\r\nd\r\n", "\xff\xfea\x00\r\x00b\x00"} {
		want, _ := Decode([]byte(content))
		if got, err := tiny.Read(writeFile(t, content)); got != want || err != nil {
			t.Errorf("file %q: got %q, %v", content, got, err)
		}
		if got, err := tiny.ReadStream("stdin", iotest.OneByteReader(strings.NewReader(content))); got != want || err != nil {
			t.Errorf("stream %q: got %q, %v", content, got, err)
		}
	}
}

func TestFilePastALimitIsRefusedByName(t *testing.T) {
	for content, cause := range map[string]string{
		strings.Repeat("0123456789\n", 3): "larger than 32 bytes, the limit for a test file",
		"a\r\n0123456789x\nb\n":           "line 2 is longer than 10 bytes",
		"0123456789x":                     "line 1 is longer than 10 bytes",
		"\r\r\n\n\n\n":                    "more than 4 lines",
		"\x7fELF\x00\x00":                 "not a text file",
	} {
		path := writeFile(t, content)
		_, err := tiny.Read(path)
		wantRefusal(t, err, path, cause)
		_, err = tiny.ReadStream("stdin", iotest.OneByteReader(strings.NewReader(content)))
		wantRefusal(t, err, "stdin", cause)
	}
}

func TestReadAgreesWithDecodeOnEveryMixOfLineEndings(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		var content string
		for range random.IntN(12) {
			content += []string{"a", "\r", "\r", "\n", "\n" + byteOrderMark + "b"}[random.IntN(5)]
		}
		want, _ := Decode([]byte(content))
		for _, r := range []io.Reader{strings.NewReader(content), iotest.OneByteReader(strings.NewReader(content))} {
			if got, err := List.ReadStream("stdin", r); got != want || err != nil {
				t.Fatalf("%q: got %q, %v; want %q", content, got, err, want)
			}
		}
	}
}

func TestArchiveIsRefusedByItsFormat(t *testing.T) {
	path := writeFile(t, "\x1f\x8b\x08\x00\x00")
	_, err := tiny.Read(path)
	wantRefusal(t, err, path, "gzip")
}

func TestRawZoneIsRefusedWithTheCommandThatConvertsIt(t *testing.T) {
	path := writeFile(t, "\x00\x00\x00\x02\x00\x00\x00\x01\x6b\x2c")
	_, err := tiny.Read(path)
	wantRefusal(t, err, path, "named-compilezone -f raw")
}

func TestLongLineIsMeasuredExactly(t *testing.T) {
	kind := Kind{Name: "a test file", MaxSize: miB, MaxLine: 600, MaxLines: 4}
	for _, end := range []string{"\n", "\r", "\r\n"} {
		text := strings.Repeat(strings.Repeat("x", kind.MaxLine)+end, 3)
		if _, err := kind.Read(writeFile(t, text)); err != nil {
			t.Error(err)
		}
		path := writeFile(t, text+"x"+text)
		_, err := kind.Read(path)
		wantRefusal(t, err, path, "line 4 is longer")
	}
}

func TestReadBytesLimitsOnlyTheSize(t *testing.T) {
	const der = "\x30\x00\r\n\x00 not text at all"
	if got, err := tiny.ReadBytes(writeFile(t, der)); string(got) != der || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	path := writeFile(t, der+der)
	_, err := tiny.ReadBytes(path)
	wantRefusal(t, err, path, "larger than")
}
