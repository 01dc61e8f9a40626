package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func readModuleFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(moduleRoot, name))
	labtest.Check(t, err)
	return string(text)
}

// TestModuleOutsideTheCheckout runs the manual's program, and compiles every example, where no internal package is in reach.
func TestModuleOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	labtest.Check(t, dependOnSources())
	checkout, err := filepath.Abs(moduleRoot)
	labtest.Check(t, err)
	programAndOutput := regexp.MustCompile("(?s)```go\n(package main\n.*?)```\n\n```text\n(.*?)```")
	manual := programAndOutput.FindStringSubmatch(readModuleFile(t, "docs/library.md"))
	if manual == nil {
		t.Fatal("docs/library.md has no program with its output")
	}

	// With our own requirements, the module needs nothing that the cache lacks.
	files := map[string]string{"main.go": manual[1], "go.mod": readModuleFile(t, "go.mod"), "go.sum": readModuleFile(t, "go.sum")}
	for _, pkg := range publicPackages {
		example := readModuleFile(t, pkg+"/example_test.go")
		labtest.Contains(t, example, "func Example() {", "// Output:")
		files[pkg+"/example.go"] = strings.Replace(example, "package "+pkg+"_test", "package "+pkg, 1)
	}
	outside := t.TempDir()
	for name, text := range files {
		path := filepath.Join(outside, name)
		labtest.Check(t, os.MkdirAll(filepath.Dir(path), 0o700))
		labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	}

	goOffline(t, outside, "mod", "edit", "-module=example.test/outside", "-require="+module+"@v0.0.0", "-replace="+module+"="+checkout)
	goOffline(t, outside, "build", "-buildvcs=false", "./...")
	labtest.Equal(t, "output", goOffline(t, outside, "run", "-buildvcs=false", "-ldflags=-s -w", "."), manual[2])
}

func goOffline(t *testing.T, dir string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.Command("go", args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	cmd.Env = append(os.Environ(), "GOPROXY=off", "GOWORK=off")
	stdout, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return string(stdout)
}
