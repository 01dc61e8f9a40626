package pages

import (
	"os"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/shell"
)

// quotePath is shell.Quote for an absolute path. It leaves out the home folder, which has the user's name in it.
func quotePath(path string) string {
	home, err := os.UserHomeDir()
	below, inHome := strings.CutPrefix(path, home+string(filepath.Separator))
	if err != nil || !inHome || runtime.GOOS == "windows" {
		return shell.Quote(path)
	}
	return "~/" + shell.Quote(below)
}
