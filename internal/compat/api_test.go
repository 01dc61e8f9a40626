package compat

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var publicPackages = []string{"connect", "policy", "proxy", "socks", "svcbhttp", "svcbresolve"}

func TestExportedAPI(t *testing.T) {
	t.Parallel()
	listAPI(loadPublicPackages(t)).keepsReleased(t, "api.txt")
}

// loadPublicPackages reads the compiler's export data, which the build cache has, instead of checking the source again.
func loadPublicPackages(t *testing.T) []*types.Package {
	args := []string{"list", "-buildvcs=false", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}
	for _, name := range publicPackages {
		args = append(args, "./"+name)
	}
	list, err := goTool(args...)
	labtest.Check(t, err)

	exportFiles := map[string]string{}
	for line := range strings.Lines(list) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exportFiles[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(exportFiles[path])
	})

	var packages []*types.Package
	for _, name := range publicPackages {
		pkg, err := loader.Import(module + "/" + name)
		labtest.Check(t, err)
		packages = append(packages, pkg)
	}
	return packages
}
