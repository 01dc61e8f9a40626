package compat

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const (
	module     = "github.com/svcbproxy/svcbproxy"
	moduleRoot = "../.."
)

// The promised exit codes.
const (
	exitOK     = 0
	exitFailed = 1
	exitUsage  = 2
)

var buildDir string

func TestMain(m *testing.M) {
	var err error
	buildDir, err = os.MkdirTemp("", "svcbproxy-compat-")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

// buildBinary runs inside a test, not in TestMain, because go test notes only the files that tests open.
var buildBinary = sync.OnceValues(func() (string, error) {
	path := filepath.Join(buildDir, "svcbproxy")
	_, err := goTool("build", "-buildvcs=false", "-ldflags=-s -w", "-o", path, "./cmd/svcbproxy")
	return path, err
})

// goTool runs the go command at the root of the module.
func goTool(args ...string) (string, error) {
	if err := dependOnSources(); err != nil {
		return "", err
	}
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir = moduleRoot
	cmd.Stderr = &stderr
	stdout, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", cmd, err, &stderr)
	}
	return string(stdout), nil
}

// dependOnSources lists every folder of the module, which makes their files inputs of these tests. go test cannot see
// what a child process reads, and would otherwise repeat a cached pass after the product has changed.
func dependOnSources() error {
	return filepath.WalkDir(moduleRoot, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := path != moduleRoot && strings.HasPrefix(entry.Name(), ".")
		if hidden && entry.IsDir() {
			return filepath.SkipDir
		}
		return nil
	})
}

// A shell runs the binary in one folder, which is also its home. Nothing of the developer's environment reaches it.
type shell struct {
	t     *testing.T
	dir   string
	env   []string
	stdin string
}

func newShell(t *testing.T) shell {
	return shell{t: t, dir: t.TempDir()}
}

// in returns a shell that reports to a subtest.
func (s shell) in(t *testing.T) shell {
	s.t = t
	return s
}

// withEnv returns a shell that also sets the variables, each given as NAME=VALUE.
func (s shell) withEnv(variables ...string) shell {
	s.env = slices.Concat(s.env, variables)
	return s
}

func (s shell) withStdin(text string) shell {
	s.stdin = text
	return s
}

func (s shell) path(name string) string { return filepath.Join(s.dir, name) }

func (s shell) write(name, content string) {
	s.t.Helper()
	labtest.Check(s.t, os.WriteFile(s.path(name), []byte(content), 0o600))
}

func (s shell) read(name string) string {
	s.t.Helper()
	return readFile(s.t, s.path(name))
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	labtest.Check(t, err)
	return string(content)
}

func (s shell) command(args []string) (*exec.Cmd, context.CancelFunc) {
	s.t.Helper()
	binary, err := buildBinary()
	labtest.Check(s.t, err)
	ctx, cancel := context.WithTimeout(context.Background(), 3*labtest.Patience)
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir = s.dir
	cmd.Stdin = strings.NewReader(s.stdin)
	// The system's roots are left out, since reading them takes longer than the rest of a run.
	noRoots := s.path("no-roots")
	cmd.Env = append([]string{"HOME=" + s.dir, "SSL_CERT_FILE=" + noRoots, "SSL_CERT_DIR=" + noRoots}, s.env...)
	return cmd, cancel
}

type output struct{ stdout, stderr string }

// exits runs the binary to its end, and fails the test unless it exits with the code.
func (s shell) exits(want int, args ...string) output {
	s.t.Helper()
	cmd, cancel := s.command(args)
	defer cancel()
	var stdout, stderr strings.Builder
	cmd.Stdout = &stdout
	cmd.Stderr = &stderr
	err := cmd.Run()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		labtest.Check(s.t, err)
	}
	got := cmd.ProcessState.ExitCode()
	if got != want {
		s.t.Errorf("%q svcbproxy %q: exit code %d, want %d\n%s%s", s.env, args, got, want, &stdout, &stderr)
	}
	return output{stdout.String(), stderr.String()}
}

// words splits a command line that needs no quotes.
func words(format string, args ...any) []string {
	return strings.Fields(fmt.Sprintf(format, args...))
}
