// Package internal holds no code, only the test that keeps the layout that docs/architecture.md draws.
package internal

import (
	"go/parser"
	"go/token"
	"io/fs"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/svcbproxy/svcbproxy/"

// layers has the subjects from top to bottom. A package may import from its own layer and from those below.
var layers = [][]string{
	{"cmd", "bench", "interop", "internal/compat"},
	{"internal/config"},
	{"internal/tool"},
	{"proxy"},
	{"svcbhttp"},
	{"internal/reload"},
	{"internal/inbound"},
	{"internal/core"},
	{"internal/observe"},
	{"internal/access"},
	{"internal/outbound"},
	{"internal/fault"},
	{"svcbresolve", "policy", "socks", "connect"},
	{"internal/lab"},
	{"internal/dns"},
	{"internal/wire"},
	{"internal/base"},
}

// outOfReach has what a subject must not import although it lies below, because it is none of that subject's business.
var outOfReach = map[string][]string{
	"proxy":            {"socks", "connect", "internal/wire"},
	"svcbhttp":         {"internal/inbound", "internal/dns", "internal/wire/h1", "internal/wire/h2", "internal/wire/h3"},
	"internal/inbound": {"internal/outbound", "internal/dns", "svcbresolve", "policy"},
	"internal/core":    {"socks", "internal/wire/h1", "internal/wire/h2", "internal/wire/h3"},
}

// labUsers may import the lab outside their tests.
var labUsers = []string{"internal/lab", "internal/tool/demo", "bench", "interop"}

func TestImportsPointDown(t *testing.T) {
	imports := ownImports(t)
	if len(imports["proxy"]) == 0 {
		t.Fatal("found no imports of proxy, so the source was not read")
	}
	for importer, imported := range imports {
		if layerOf(importer) < 0 {
			t.Errorf("%s is in no layer", importer)
		}
		for _, pkg := range imported {
			if problem := judgeImport(importer, pkg); problem != "" {
				t.Errorf("%s imports %s, %s", importer, pkg, problem)
			}
		}
	}
}

func judgeImport(importer, pkg string) (problem string) {
	if layerOf(pkg) < layerOf(importer) {
		return "which lies above it"
	}
	if within(pkg, "internal/lab") && !within(importer, labUsers...) {
		return "which is for tests and the demo"
	}
	for subject, forbidden := range outOfReach {
		if within(importer, subject) && within(pkg, forbidden...) {
			return "which it should not need to know"
		}
	}
	return ""
}

func layerOf(pkg string) int {
	return slices.IndexFunc(layers, func(subjects []string) bool { return within(pkg, subjects...) })
}

func within(pkg string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return strings.HasPrefix(pkg+"/", folder+"/") })
}

// ownImports returns what each package imports from this module, on any platform, outside its tests.
func ownImports(t *testing.T) map[string][]string {
	t.Helper()
	imports := map[string][]string{}
	err := filepath.WalkDir("..", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		ignored := entry.Name() == "testdata" || entry.Name() != ".." && strings.HasPrefix(entry.Name(), ".")
		if entry.IsDir() && ignored {
			return filepath.SkipDir
		}
		if !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return nil
		}
		pkg := strings.TrimPrefix(path.Dir(filepath.ToSlash(name)), "../")
		imports[pkg] = append(imports[pkg], ownImportsOfFile(t, name)...)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return imports
}

func ownImportsOfFile(t *testing.T, name string) (imports []string) {
	t.Helper()
	file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.ImportsOnly)
	if err != nil {
		t.Fatal(err)
	}
	for _, spec := range file.Imports {
		imported, _ := strconv.Unquote(spec.Path.Value)
		if pkg, own := strings.CutPrefix(imported, module); own {
			imports = append(imports, pkg)
		}
	}
	return imports
}
