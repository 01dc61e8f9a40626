package accesslog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// Formats are the names of the formats. "auto" is text on a terminal, and otherwise JSON.
var Formats = []string{"auto", "json", "text"}

// A lineFunc appends an entry's line.
type lineFunc func([]byte, *journal.Entry) []byte

// A format makes the lines of one output, one at a time.
type format struct {
	closed lineFunc
}

func newFormat(name string, terminal bool) format {
	if name == "text" || name != "json" && terminal {
		return format{closed: appendText}
	}
	return format{closed: newJSONFormat().append}
}

func (s Settings) checkFormat() error {
	if s.Format != "" && !slices.Contains(Formats, s.Format) {
		return fmt.Errorf("log-format: %.40q is not one of %s", s.Format, strings.Join(Formats, ", "))
	}
	return nil
}
