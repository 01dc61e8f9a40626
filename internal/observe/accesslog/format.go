package accesslog

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// object is a JSON object being written. It is written by hand, because logging libraries take longer for each line
// and escape strings differently.
type object []byte

// key begins a member other than the first.
func (o object) key(name string) object {
	o = append(o, `,"`...)
	o = append(o, name...)
	return append(o, `":`...)
}

// text adds a string member, unless the value is empty. It escapes all control characters, also those that JSON allows,
// so that a log is safe to show in a terminal.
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

// beginObject appends the start of an object to b, with the time as its first member.
func beginObject(b []byte, t time.Time) object {
	b = append(b, `{"time":"`...)
	b = t.UTC().AppendFormat(b, time.RFC3339Nano)
	return append(b, '"')
}

func (o object) addr(name string, value netip.Addr) object {
	o = append(o.key(name), '"')
	o = value.AppendTo(o)
	return append(o, '"')
}

func (o object) addrPort(name string, value netip.AddrPort) object {
	o = append(o.key(name), '"')
	o = value.AppendTo(o)
	return append(o, '"')
}

// appendJSON appends an entry's line of JSON.
func appendJSON(b []byte, e *journal.Entry) []byte {
	o := beginObject(b, e.Start)
	o = o.text("door", string(e.Door))
	o = o.addrPort("client", e.Client)
	o = o.text("user", e.User)
	o = o.text("method", e.Method)
	o = o.text("origin", e.OriginText())
	o = o.text("path", e.Path)
	if endpoint := e.Route.Endpoint; endpoint != nil {
		o = o.text("endpoint", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() {
			o = o.addr("address", e.Route.Addr)
		}
		o = o.text("svcb", e.SVCB())
		o = o.text("protocol", e.Protocol())
		o = o.text("ech", string(e.Route.ECH))
		o = o.text("parent", e.Parent)
	}
	o = o.text("upgrade", e.Upgrade)
	if e.Status != 0 {
		o = o.number("status", int64(e.Status))
	}
	o = o.number("sent", e.Sent.Load())
	o = o.number("received", e.Received.Load())
	o = o.number("duration_us", e.Duration.Microseconds())
	o = o.text("rule", e.DecidingRule())
	o = o.text("would_deny", e.WouldDeny)
	o = o.text("outcome", e.Outcome())
	if e.Err != nil {
		o = o.text("error", e.Err.Line())
	}
	return append(o, "}\n"...)
}

// appendText appends the line that a person reads in a terminal.
func appendText(b []byte, e *journal.Entry) []byte {
	words := []string{
		e.Start.Format(time.TimeOnly), fmt.Sprintf("%-7s", e.Door), e.User, e.Method, e.OriginText() + e.Path,
	}
	if endpoint := e.Route.Endpoint; endpoint != nil {
		words = append(words, "->", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() && e.Route.Addr.String() != endpoint.Target {
			words = append(words, "("+e.Route.Addr.String()+")")
		}
		words = append(words, e.Protocol(), labelled("ech", string(e.Route.ECH)), labelled("parent", e.Parent))
	}
	words = append(words, labelled("upgrade", e.Upgrade))
	if e.Status != 0 {
		words = append(words, strconv.Itoa(e.Status))
	}
	took := e.Duration.Round(100 * time.Microsecond)
	words = append(words, fmt.Sprintf("%d B up, %d B down, %v", e.Sent.Load(), e.Received.Load(), took))
	words = append(words, labelled("would_deny", e.WouldDeny))
	if e.Err != nil {
		words = append(words, fmt.Sprintf("%s: %v", strings.ToUpper(e.Err.Reason), e.Err))
	}
	return appendLine(b, words)
}

// appendLine appends the words that are not empty, made printable, with spaces between them.
func appendLine(b []byte, words []string) []byte {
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
