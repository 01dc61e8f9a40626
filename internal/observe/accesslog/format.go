package accesslog

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// object is a JSON object being written. It is done by hand because the log must cost a request next to nothing.
type object []byte

func (o object) key(name string) object {
	return append(append(append(o, `,"`...), name...), `":`...)
}

func (o object) text(name, value string) object {
	if value == "" {
		return o
	}
	const hex = "0123456789abcdef"
	o = append(o.key(name), '"')
	for _, c := range value { // which turns bad UTF-8 into U+FFFD
		switch {
		case c == '"' || c == '\\':
			o = append(o, '\\', byte(c))
		case c >= ' ' && c <= '~':
			o = append(o, byte(c))
		case unicode.IsControl(c):
			o = append(o, '\\', 'u', '0', '0', hex[c>>4], hex[c&0xf])
		default:
			o = utf8.AppendRune(o, c)
		}
	}
	return append(o, '"')
}

func (o object) number(name string, value int64) object {
	return strconv.AppendInt(o.key(name), value, 10)
}

func appendJSON(b []byte, e *journal.Entry) []byte {
	o := object(append(e.Start.UTC().AppendFormat(append(b, `{"time":"`...), time.RFC3339Nano), '"'))
	o = append(e.Client.AppendTo(append(o.text("door", string(e.Door)).key("client"), '"')), '"')
	o = o.text("user", e.User).text("method", e.Method).text("origin", e.OriginText()).text("path", e.Path)
	if endpoint := e.Route.Endpoint; endpoint != nil {
		o = o.text("endpoint", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() {
			o = append(e.Route.Addr.AppendTo(append(o.key("address"), '"')), '"')
		}
		o = o.text("svcb", e.SVCB()).text("protocol", e.Protocol()).text("ech", string(e.Route.ECH)).text("parent", e.Parent)
	}
	if o = o.text("upgrade", e.Upgrade); e.Status != 0 {
		o = o.number("status", int64(e.Status))
	}
	o = o.number("sent", e.Sent.Load()).number("received", e.Received.Load()).number("duration_us", e.Duration.Microseconds())
	if o = o.text("rule", e.DecidingRule()).text("would_deny", e.WouldDeny).text("outcome", e.Outcome()); e.Err != nil {
		o = o.text("error", e.Err.Line())
	}
	return append(o, "}\n"...)
}

// appendText appends the line that a person reads in a terminal.
func appendText(b []byte, e *journal.Entry) []byte {
	words := []string{e.Start.Format(time.TimeOnly), fmt.Sprintf("%-7s", e.Door), e.User, e.Method, e.OriginText() + e.Path}
	if endpoint := e.Route.Endpoint; endpoint != nil {
		words = append(words, "->", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() && e.Route.Addr.String() != endpoint.Target {
			words = append(words, "("+e.Route.Addr.String()+")")
		}
		words = append(words, e.Protocol(), labelled("ech", string(e.Route.ECH)), labelled("parent", e.Parent))
	}
	if words = append(words, labelled("upgrade", e.Upgrade)); e.Status != 0 {
		words = append(words, strconv.Itoa(e.Status))
	}
	words = append(words, fmt.Sprintf("%d B up, %d B down, %v", e.Sent.Load(), e.Received.Load(), e.Duration.Round(100*time.Microsecond)))
	if words = append(words, labelled("would_deny", e.WouldDeny)); e.Err != nil {
		words = append(words, fmt.Sprintf("%s: %v", strings.ToUpper(e.Err.Reason), e.Err))
	}
	for i, word := range words {
		if word != "" && i > 0 {
			b = append(b, ' ')
		}
		b = append(b, textfile.Printable(word)...)
	}
	return append(b, '\n')
}

func labelled(name, value string) string {
	if value == "" {
		return ""
	}
	return name + "=" + value
}
