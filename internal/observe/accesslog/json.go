package accesslog

import (
	"bytes"
	"fmt"
	"slices"
	"time"
	"unicode"
	"unicode/utf16"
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

// append appends the line of an entry that has been closed.
func (f *jsonFormat) append(b []byte, e *journal.Entry) []byte {
	event := f.begin(e)
	event.Int64("sent", e.Sent.Load())
	event.Int64("received", e.Received.Load())
	event.Int64("duration_us", e.Duration.Microseconds())
	addRules(event, e)
	addText(event, "ended_by", e.EndedBy.String())
	addText(event, "outcome", e.Outcome())
	if e.Err != nil {
		addText(event, "error", e.Err.Line())
	}
	return f.end(b, event)
}

// appendOpened appends the line of a tunnel or a flow that has just opened.
func (f *jsonFormat) appendOpened(b []byte, e *journal.Entry) []byte {
	event := f.begin(e)
	addRules(event, e)
	addText(event, "event", "open")
	return f.end(b, event)
}

// begin starts a line with who asked for what, and where that went. Times and addresses are formatted here, since zerolog's
// formats are global variables, which a program that embeds the proxy may have set.
func (f *jsonFormat) begin(e *journal.Entry) *zerolog.Event {
	var scratch [64]byte
	event := f.logger.Log()
	event.Bytes("time", e.Start.UTC().AppendFormat(scratch[:0], time.RFC3339Nano))
	event.Bytes("id", e.RequestID.AppendTo(scratch[:0]))
	addText(event, "door", string(e.Door))
	event.Bytes("client", e.Client.AppendTo(scratch[:0]))
	addText(event, "user", e.User)
	addText(event, "method", e.Method)
	addText(event, "origin", e.OriginText())
	addText(event, "path", e.Path)
	addText(event, "sni", e.ServerName)
	addText(event, "records_of", e.RecordsOf)
	if endpoint := e.Route.Endpoint; endpoint != nil {
		addText(event, "endpoint", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() {
			event.Bytes("address", e.Route.Addr.AppendTo(scratch[:0]))
		}
		addText(event, "svcb", e.SVCB())
		addText(event, "protocol", e.Protocol())
		addText(event, "ech", string(e.Route.ECH))
	}
	addText(event, "parent", e.Parent)
	addText(event, "route", e.RoutedTo)
	addText(event, "upgrade", e.Upgrade)
	addText(event, "not_intercepted", e.NotIntercepted)
	return event.Int("status", e.Status)
}

func (f *jsonFormat) end(b []byte, event *zerolog.Event) []byte {
	f.line.Reset()
	event.Send()
	return appendEscapedJSON(b, f.line.Bytes())
}

func addRules(event *zerolog.Event, e *journal.Entry) {
	addText(event, "rule", e.DecidingRule())
	addText(event, "would_deny", e.WouldDeny)
}

// addText adds a string member, unless the value is empty.
func addText(event *zerolog.Event, key, value string) {
	if value != "" {
		event.Str(key, value)
	}
}

// appendEscapedJSON appends a line of JSON, and escapes the characters that JSON allows although they are not printable.
// Among them are those that split a line, reorder it, or steer a terminal.
func appendEscapedJSON(b, line []byte) []byte {
	const del = 0x7f
	if !slices.ContainsFunc(line, func(c byte) bool { return c >= del }) {
		return append(b, line...)
	}
	for _, c := range string(line) {
		if c < del || unicode.IsPrint(c) {
			b = utf8.AppendRune(b, c)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, c) {
			b = fmt.Appendf(b, `\u%04x`, unit)
		}
	}
	return b
}
