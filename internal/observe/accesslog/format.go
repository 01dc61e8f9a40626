package accesslog

import (
	"fmt"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// The formats.
const (
	formatAuto     = "auto" // text on a terminal, and otherwise JSON
	formatJSON     = "json"
	formatText     = "text"
	formatSquid    = "squid"
	formatCombined = "combined"
)

// Formats are the names of the formats.
var Formats = []string{formatAuto, formatJSON, formatText, formatSquid, formatCombined}

// A lineFunc appends an entry's line.
type lineFunc func([]byte, *journal.Entry) []byte

// A format makes the lines of one output, one at a time.
type format struct {
	closed lineFunc
	opened lineFunc // nil if it has no such line
	needs  journal.Needs
}

func newFormat(name string, terminal bool) format {
	switch {
	case name == formatSquid:
		return format{closed: appendSquid, needs: journal.NeedFields}
	case name == formatCombined:
		return format{closed: appendCombined, needs: journal.NeedFields}
	case name == formatText, name != formatJSON && terminal:
		text := textFormat{brief: terminal}
		return format{closed: text.append, opened: text.appendOpened, needs: journal.NeedServerName}
	}
	json := newJSONFormat()
	return format{closed: json.append, opened: json.appendOpened, needs: journal.NeedServerName}
}

func (s Settings) checkFormat() error {
	if s.Format != "" && !slices.Contains(Formats, s.Format) {
		return fmt.Errorf("log-format: %.40q is not one of %s", s.Format, strings.Join(Formats, ", "))
	}
	if s.TunnelOpen && newFormat(s.Format, false).opened == nil {
		return fmt.Errorf("log-tunnel-open needs log-format json or text: readers of %s would count each tunnel twice", s.Format)
	}
	return nil
}
