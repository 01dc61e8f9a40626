package main

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const root = "../.."

func read(t *testing.T, path string) string {
	text, err := os.ReadFile(filepath.Join(root, path))
	labtest.Check(t, err)
	return string(text)
}

// found returns the first group of each match, of which there must be some.
func found(t *testing.T, pattern, text string) (groups []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	if groups == nil {
		t.Fatalf("nothing matches %s", pattern)
	}
	return groups
}

func TestRuleTableNamesRealTests(t *testing.T) {
	var tests strings.Builder
	labtest.Check(t, fs.WalkDir(os.DirFS(root), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			tests.WriteString(read(t, path))
		}
		return err
	}))
	for _, name := range found(t, "`(Test\\w+)`", read(t, "docs/rfc9460.md")) {
		if !strings.Contains(tests.String(), "func "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}

func TestManualListsEveryName(t *testing.T) {
	for _, tt := range []struct{ source, pattern, page string }{
		{"internal/observe/metrics/metrics.go", `(?:counter|histogram|total|gauge)\("(\w+)"`, "monitoring"},
		{"internal/observe/accesslog/format.go", `(?:text|number|key)\("(\w+)"`, "monitoring"},
		{"internal/fault/fault.go", `&Kind\{"(\w+)"`, "protocols"},
		{"internal/tool/check/check.go", `(?m)^\t"([a-z3-]+)": +"`, "developers"},
	} {
		page := read(t, "docs/"+tt.page+".md")
		for _, name := range found(t, tt.pattern, read(t, tt.source)) {
			if !strings.Contains(page, "`"+name+"`") {
				t.Errorf("%s.md does not have %s", tt.page, name)
			}
		}
	}
}
