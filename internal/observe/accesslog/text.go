package accesslog

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/base/textfile"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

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
