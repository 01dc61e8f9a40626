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

const repoRoot = "../.."

func readRepoFile(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(repoRoot, path))
	labtest.Check(t, err)
	return string(text)
}

// captures returns the first group of each match. It fails the test if nothing matches.
func captures(t *testing.T, pattern, text string) []string {
	t.Helper()
	var groups []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	if groups == nil {
		t.Fatalf("nothing matches %s", pattern)
	}
	return groups
}

func TestRFCTableNamesTestsThatExist(t *testing.T) {
	var tests strings.Builder
	err := fs.WalkDir(os.DirFS(repoRoot), ".", func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, "_test.go") {
			tests.WriteString(readRepoFile(t, path))
		}
		return err
	})
	labtest.Check(t, err)
	for _, name := range captures(t, "`(Test\\w+)`", readRepoFile(t, "docs/rfc9460.md")) {
		if !strings.Contains(tests.String(), "func "+name+"(") {
			t.Errorf("there is no %s", name)
		}
	}
}

// TestManualListsEveryName looks for each metric, log field, error kind and fault code in the page that documents it.
func TestManualListsEveryName(t *testing.T) {
	for _, tt := range []struct{ source, pattern, page string }{
		{"internal/observe/metrics/metrics.go", `(?:counter|histogram|total|gauge)\("(\w+)"`, "monitoring"},
		{"internal/observe/accesslog/json.go", `(?:event\.\w+\(|addText\(event, )"(\w+)"`, "access-log"},
		{"internal/fault/fault.go", `&Kind\{"(\w+)"`, "protocols"},
		{"internal/tool/check/report.go", `(?m)^\tcode\w+ += "([a-z3-]+)"`, "developers"},
	} {
		page := readRepoFile(t, "docs/"+tt.page+".md")
		for _, name := range captures(t, tt.pattern, readRepoFile(t, tt.source)) {
			if !strings.Contains(page, "`"+name+"`") {
				t.Errorf("%s.md does not have %s", tt.page, name)
			}
		}
	}
}
