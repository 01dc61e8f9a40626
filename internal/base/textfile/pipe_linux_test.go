package textfile

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"
)

// substitute returns a path such as a shell makes of <(command). The pipe ends when command returns.
func substitute(t *testing.T, command func(out *os.File)) string {
	t.Helper()
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { r.Close() })
	go func() {
		defer w.Close()
		command(w)
	}()
	return fmt.Sprintf("/dev/fd/%d", r.Fd())
}

func repeat(line string) func(*os.File) {
	return func(out *os.File) {
		for {
			if _, err := out.WriteString(line); err != nil {
				return
			}
		}
	}
}

func shorten(t *testing.T, limit *time.Duration) {
	usual := *limit
	*limit = 10 * time.Millisecond
	t.Cleanup(func() { *limit = usual })
}

func TestPipeGivesTheSameTextAtAReload(t *testing.T) {
	path := substitute(t, func(out *os.File) { fmt.Fprint(out, "a.test\r\n") })
	for range 2 {
		if got, err := List.Read(path); got != "a.test\n" || err != nil {
			t.Errorf("got %q, %v", got, err)
		}
	}
}

func TestStreamWithoutAnEndIsRefused(t *testing.T) {
	for path, cause := range map[string]string{
		"/dev/zero":                  "not a text file",
		"/dev/urandom":               "",
		substitute(t, repeat("y\n")): "the limit for a test file",
		substitute(t, repeat("y")):   "the limit for a test file",
	} {
		kind := Kind{Name: "a test file", MaxSize: 64 * kiB, MaxLine: kiB, MaxLines: 100}
		_, err := kind.Read(path)
		wantRefusal(t, err, path, cause)
		_, err = kind.ReadBytes(path)
		wantRefusal(t, err, path, "larger than 64 KiB")
	}
}

func TestSilentPipeIsRefused(t *testing.T) {
	shorten(t, &maxSilence)
	path := substitute(t, func(*os.File) { <-t.Context().Done() })
	_, err := List.Read(path)
	wantRefusal(t, err, path, "silent for")
}

func TestSlowPipeIsRefused(t *testing.T) {
	shorten(t, &maxWait)
	path := substitute(t, repeat("y\n"))
	_, err := List.Read(path)
	wantRefusal(t, err, path, "no end after")
}

func TestNamedPipeWithoutAWriterIsRefused(t *testing.T) {
	shorten(t, &writerWait)
	path := filepath.Join(t.TempDir(), "fifo")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := List.Read(path)
	wantRefusal(t, err, path, "no program writes")
}
