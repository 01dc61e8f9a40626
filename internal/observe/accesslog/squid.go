package accesslog

import (
	"cmp"
	"fmt"
	"net/http"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

// This file has two of Squid's formats, as the "logformat" section of its squid.conf.documented defines them.

const (
	none         = "-"
	notInWord    = ` "\%[]`
	combinedTime = "02/Jan/2006:15:04:05 -0700"
)

// appendSquid appends the ten fields of the native format. As in Squid, the time is that of the end.
func appendSquid(b []byte, e *journal.Entry) []byte {
	end := e.Start.Add(e.Duration).UnixMilli()
	hierarchy, peer := hierarchyOf(e)
	return fmt.Appendf(b, "%d.%03d %6d %s %s/%03d %d %s %s %s %s/%s %s\n",
		end/1000, end%1000, e.Duration.Milliseconds(), clientOf(e), resultOf(e), e.Status, e.Received.Load(),
		methodOf(e), urlOf(e), userOf(e), hierarchy, peer, word(fieldsOf(e).ContentType))
}

// appendCombined appends Apache's combined format, followed, as in Squid, by the result and the hierarchy code.
func appendCombined(b []byte, e *journal.Entry) []byte {
	fields := fieldsOf(e)
	hierarchy, _ := hierarchyOf(e)
	return fmt.Appendf(b, `%s - %s [%s] "%s %s HTTP/%s" %d %d "%s" "%s" %s:%s`+"\n",
		clientOf(e), userOf(e), e.Start.Add(e.Duration).Format(combinedTime), methodOf(e), urlOf(e), versionOf(fields),
		e.Status, e.Received.Load(), phrase(fields.Referer), phrase(fields.UserAgent), resultOf(e), hierarchy)
}

func fieldsOf(e *journal.Entry) journal.Fields {
	if e.Fields == nil {
		return journal.Fields{}
	}
	return *e.Fields
}

// versionOf gives a client that spoke no HTTP the version of the CONNECT that it stands for.
func versionOf(fields journal.Fields) string {
	if fields.Version == "2" || fields.Version == "3" {
		return fields.Version + ".0" // which is what analysers expect
	}
	return cmp.Or(fields.Version, "1.1")
}

func clientOf(e *journal.Entry) string {
	if !e.Client.IsValid() {
		return none
	}
	return e.Client.Addr().WithZone("").String()
}

func isTunnel(e *journal.Entry) bool {
	return e.Origin.Host != "" && e.Origin.Scheme == "" && e.Door != journal.DoorDNS
}

func resultOf(e *journal.Entry) string {
	switch {
	case journal.IsRefusal(e.Outcome()):
		return "TCP_DENIED"
	case e.Origin.Host == "":
		return "NONE_NONE"
	case e.Upgrade == "redirect":
		return "TCP_REDIRECT"
	case isTunnel(e):
		return "TCP_TUNNEL"
	}
	return "TCP_MISS"
}

// methodOf calls every tunnel and flow a CONNECT, as HTTP/2 does, since analysers drop lines with methods that they do not know.
func methodOf(e *journal.Entry) string {
	switch {
	case e.Door == journal.DoorDNS:
		return cmp.Or(percentEncode(e.Method, notInWord), http.MethodGet)
	case isTunnel(e):
		return http.MethodConnect
	}
	return word(e.Method)
}

func urlOf(e *journal.Entry) string {
	switch {
	case e.Origin.Host == "" && e.Path == "":
		return "error:invalid-request"
	case e.Origin.Host != "" && e.Door == journal.DoorDNS:
		return "dns://" + e.OriginText()
	case isTunnel(e):
		return e.OriginText()
	case e.Path == "*": // OPTIONS for the whole server (RFC 9112 §3.2.4)
		return cmp.Or(e.OriginText(), e.Path)
	}
	return percentEncode(e.OriginText()+e.Path, ` "\`)
}

func userOf(e *journal.Entry) string {
	if e.User == none {
		return "%2d"
	}
	return word(e.User)
}

// hierarchyOf returns the next hop. A route's target counts as a parent, as Squid's "originserver" peers do.
func hierarchyOf(e *journal.Entry) (code, peer string) {
	switch {
	case e.Route.Endpoint == nil:
		return "HIER_NONE", none
	case e.Parent != "":
		_, authority := hostname.SplitURL(e.Parent)
		host, _, _ := hostname.Split(authority, 0)
		return "FIRSTUP_PARENT", word(host)
	case e.RoutedTo != "":
		return "FIRSTUP_PARENT", e.Route.Addr.String()
	}
	return "HIER_DIRECT", e.Route.Addr.String()
}

// word returns text as one field.
func word(text string) string { return cmp.Or(percentEncode(text, notInWord), none) }

// phrase returns text as it can stand between quotes.
func phrase(text string) string { return cmp.Or(percentEncode(text, `"\`), none) }

// percentEncode leaves only printable ASCII, apart from the bytes in also.
func percentEncode(text, also string) string {
	var encoded strings.Builder
	encoded.Grow(len(text))
	for _, c := range []byte(text) {
		if c < ' ' || c > '~' || strings.IndexByte(also, c) >= 0 {
			fmt.Fprintf(&encoded, "%%%02x", c)
		} else {
			encoded.WriteByte(c)
		}
	}
	return encoded.String()
}
