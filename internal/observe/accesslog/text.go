package accesslog

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

const textTime = "2006-01-02T15:04:05.000Z07:00"

// A textFormat makes the lines that a person reads. "svcbproxy policy learn" reads them too, so no text from a client may
// pass for another part of the line.
type textFormat struct {
	brief bool // without the date and the client, for someone who watches a terminal
}

// append appends the line of an entry that has been closed.
func (f textFormat) append(b []byte, e *journal.Entry) []byte {
	took := e.Duration.Round(100 * time.Microsecond)
	words := append(f.begin(e), fmt.Sprintf("%d B up, %d B down, %v", e.Sent.Load(), e.Received.Load(), took))
	words = append(words, labelled("would_deny", e.WouldDeny), labelled("ended_by", e.EndedBy.String()))
	if e.NotIntercepted != "" {
		words = append(words, "(not intercepted: "+e.NotIntercepted+")")
	}
	if e.Err != nil {
		reason := e.Err.Reason
		if e.Failed() {
			reason = strings.ToUpper(reason)
		}
		words = append(words, fmt.Sprintf("%s: %v", reason, e.Err))
	}
	return appendLine(b, append(words, labelled("id", e.RequestID.String())))
}

// appendOpened appends the line of a tunnel or a flow that has just opened.
func (f textFormat) appendOpened(b []byte, e *journal.Entry) []byte {
	return appendLine(b, append(f.begin(e), "open", labelled("would_deny", e.WouldDeny), labelled("id", e.RequestID.String())))
}

// begin returns the words that say who asked for what, and where that went.
func (f textFormat) begin(e *journal.Entry) []string {
	words := []string{e.Start.Format(textTime), e.Client.String()}
	if f.brief {
		words = []string{e.Start.Format(time.TimeOnly)}
	}
	method := e.Method
	if method == "" && e.Origin.Scheme != "" {
		method = none // or the user would be taken for it
	}
	target := e.OriginText() + strings.ReplaceAll(e.Path, " ", "%20")
	words = append(words, fmt.Sprintf("%-7s", e.Door), quoteUnless(isPlainName, e.User), method, target)
	if endpoint := e.Route.Endpoint; endpoint != nil {
		words = append(words, "->", hostname.Join(endpoint.Target, endpoint.Port))
		if e.Route.Addr.IsValid() && e.Route.Addr.String() != endpoint.Target {
			words = append(words, "("+e.Route.Addr.String()+")")
		}
		words = append(words, e.Protocol(), labelled("ech", string(e.Route.ECH)))
	}
	words = append(words, labelled("parent", e.Parent), labelled("route", e.RoutedTo), labelled("upgrade", e.Upgrade))
	words = append(words, labelled("sni", e.ServerName), labelled("records_of", e.RecordsOf))
	return append(words, strconv.Itoa(e.Status))
}

// appendLine appends the words that are not empty, with spaces between them.
func appendLine(b []byte, words []string) []byte {
	for i, word := range words {
		if word != "" && i > 0 {
			b = append(b, ' ')
		}
		b = appendEscapedText(b, word)
	}
	return append(b, '\n')
}

// appendEscapedText appends text with Go's escapes for whatever could steer a terminal, or split or reorder a line.
func appendEscapedText(b []byte, text string) []byte {
	for text != "" {
		c, size := utf8.DecodeRuneInString(text)
		if c != utf8.RuneError && unicode.IsPrint(c) {
			b = append(b, text[:size]...)
		} else {
			quoted := strconv.Quote(text[:size])
			b = append(b, quoted[1:len(quoted)-1]...)
		}
		text = text[size:]
	}
	return b
}

func labelled(name, value string) string {
	if value == "" {
		return ""
	}
	return name + "=" + quoteUnless(isWordChar, value)
}

// quoteUnless quotes text unless all of its characters are plain.
func quoteUnless(isPlain func(rune) bool, text string) string {
	if strings.ContainsFunc(text, func(c rune) bool { return !isPlain(c) }) {
		return strconv.Quote(text)
	}
	return text
}

func isPlainName(c rune) bool {
	return unicode.IsLetter(c) || unicode.IsDigit(c) || strings.ContainsRune("._@-", c)
}

func isWordChar(c rune) bool { return c != ' ' && c != '"' }
