package filewatch

import (
	"os"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestOutlinesShowAWriterThatFailed(t *testing.T) {
	large := strings.Repeat("a.example.com\n", 1000)
	for name, c := range map[string]struct {
		before, after         string
		isRenamed             bool
		isEmptied, isCutShort bool
	}{
		"no bytes":            {before: large, after: "", isEmptied: true},
		"echo of nothing":     {before: "a", after: "\n", isEmptied: true},
		"blank already":       {before: "\n", after: ""},
		"a comment":           {before: large, after: "# none\n"},
		"cut within a line":   {before: large, after: large[:26], isCutShort: true},
		"renamed into place":  {before: large, after: large[:26], isRenamed: true},
		"small":               {before: large[:28], after: large[:26]},
		"grown":               {before: large, after: large + "b.test"},
		"never had a newline": {before: large + "b.test", after: large[:26]},
	} {
		path := labtest.File(t, "file", c.before)
		before := Snapshot{path: stat(path)}.Outlines()
		if c.isRenamed {
			labtest.Check(t, os.Rename(labtest.File(t, "new", c.after), path))
		} else {
			labtest.Check(t, os.WriteFile(path, []byte(c.after), 0o600))
		}
		after := Snapshot{path: stat(path)}.Outlines()
		labtest.Equal(t, name+": emptied", len(before.Emptied(after)) > 0, c.isEmptied)
		labtest.Equal(t, name+": cut short", len(before.CutShort(after)) > 0, c.isCutShort)
	}
}
