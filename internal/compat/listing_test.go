package compat

import (
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var record = flag.String("record", "", "write the listings of a new release into testdata/`NAME`")

// A listing is a set of promises, each one line of text.
type listing map[string]bool

func (l listing) add(format string, args ...any) { l[fmt.Sprintf(format, args...)] = true }

// keepsReleased fails the test for each line that a release has in the named file and l lacks.
func (l listing) keepsReleased(t *testing.T, name string) {
	t.Helper()
	if *record != "" {
		l.save(t, filepath.Join("testdata", *record, "listings", name))
	}
	for _, path := range inEveryRelease(t, "listings/"+name) {
		for line := range strings.Lines(readFile(t, path)) {
			promise := strings.TrimSpace(line)
			if !l[promise] {
				t.Errorf("%s: no longer true: %s", path, promise)
			}
		}
	}
}

// save never replaces a file, so that recording cannot hide a break.
func (l listing) save(t *testing.T, path string) {
	t.Helper()
	labtest.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o644)
	labtest.Check(t, err)
	defer file.Close()
	lines := slices.Sorted(maps.Keys(l))
	_, err = fmt.Fprintln(file, strings.Join(lines, "\n"))
	labtest.Check(t, err)
}

// inEveryRelease returns the path of a file or folder in each release that has it.
func inEveryRelease(t *testing.T, name string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join("testdata", "*", name))
	labtest.Check(t, err)
	if len(paths) == 0 {
		t.Fatalf("no release in testdata has %s", name)
	}
	return paths
}
