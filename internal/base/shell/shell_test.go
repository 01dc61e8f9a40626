package shell

import (
	"os/exec"
	"runtime"
	"testing"
)

func TestAShellReadsQuotedTextBack(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("it needs a POSIX shell")
	}
	for _, text := range []string{"", "*", "a b", "it's", "$(echo x)`echo y`", "http://[::1]:80", "a;echo b", "#x", "~", `\`, "a\nb"} {
		output, err := exec.CommandContext(t.Context(), "sh", "-c", "set -- "+Quote(text)+`; printf %s "$#:$1"`).Output()
		if err != nil || string(output) != "1:"+text {
			t.Errorf("%q was read as %q, %v", text, output, err)
		}
	}
}

func TestWindowsGetsDoubleQuotesWhereNothingExpands(t *testing.T) {
	for text, want := range map[string]string{
		`C:\Users\Ann O'Neil\ca.pem`: `"C:\Users\Ann O'Neil\ca.pem"`,
		`C:\a b\`:                    `'C:\a b\'`,
		`$x's ’`:                     `'$x''s ’’'`,
		`a"b`:                        `'a"b'`,
	} {
		got := quoteForWindows(text)
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
