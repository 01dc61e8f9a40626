package accesslog

import (
	"bytes"
	"fmt"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/rs/zerolog"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// A jsonFormat formats entries as lines of JSON, one at a time.
type jsonFormat struct {
	logger zerolog.Logger // writes to line
	line   bytes.Buffer
}

func newJSONFormat() *jsonFormat {
	f := new(jsonFormat)
	f.logger = zerolog.New(&f.line)
	return f
}

// append appends an entry's line. Times and addresses are formatted here, since zerolog's formats are global variables,
// which a program that embeds the proxy may have set.
func (f *jsonFormat) append(b []byte, e *journal.Entry) []byte {
	var scratch [64]byte
	event := f.logger.Log()
	event.Bytes("time", e.Start.UTC().AppendFormat(scratch[:0], time.RFC3339Nano))
	addText(event, "door", string(e.Door))
	event.Bytes("client", e.Client.AppendTo(scratch[:0]))
	addText(event, "user", e.User)
	addText(event, "method", e.Method)
	addText(event, "origin", e.OriginText())
	addText(event, "path", e.Path)
	if endpoint := e.Route.Endpoint; endpoint != nil {
		addText(event, "endpoint", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() {
			event.Bytes("address", e.Route.Addr.AppendTo(scratch[:0]))
		}
		addText(event, "svcb", e.SVCB())
		addText(event, "protocol", e.Protocol())
		addText(event, "ech", string(e.Route.ECH))
		addText(event, "parent", e.Parent)
	}
	addText(event, "route", e.RoutedTo)
	addText(event, "upgrade", e.Upgrade)
	addText(event, "not_intercepted", e.NotIntercepted)
	if e.Status != 0 {
		event.Int("status", e.Status)
	}
	event.Int64("sent", e.Sent.Load())
	event.Int64("received", e.Received.Load())
	event.Int64("duration_us", e.Duration.Microseconds())
	addText(event, "rule", e.DecidingRule())
	addText(event, "would_deny", e.WouldDeny)
	addText(event, "ended_by", e.EndedBy.String())
	addText(event, "outcome", e.Outcome())
	if e.Err != nil {
		addText(event, "error", e.Err.Line())
	}

	f.line.Reset()
	event.Send()
	return appendTerminalSafe(b, f.line.Bytes())
}

// addText adds a string member, unless the value is empty.
func addText(event *zerolog.Event, key, value string) {
	if value != "" {
		event.Str(key, value)
	}
}

// appendTerminalSafe appends a line of JSON, and escapes the control characters that JSON allows: DEL and the C1 set.
func appendTerminalSafe(b, line []byte) []byte {
	const del, firstByteOfC1 = 0x7f, 0xc2
	if bytes.IndexByte(line, del) < 0 && bytes.IndexByte(line, firstByteOfC1) < 0 {
		return append(b, line...)
	}
	for _, c := range string(line) {
		if c >= del && unicode.IsControl(c) {
			b = fmt.Appendf(b, `\u%04x`, c)
		} else {
			b = utf8.AppendRune(b, c)
		}
	}
	return b
}
