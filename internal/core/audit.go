package core

import (
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
)

// maxLoggedField bounds what the log takes from a field's value.
const maxLoggedField = 256

// NoteHead records what the log needs from a request's head, if anything.
func (r *Request) NoteHead(msg *message.Request) {
	if !r.journal.Has(journal.NeedFields) {
		return
	}
	r.Entry.Fields = &journal.Fields{
		Version:   strings.Clone(msg.Version),
		Referer:   LoggedPath(withoutUserinfo(msg.Header.Get("Referer"))),
		UserAgent: loggedField(msg.Header.Get("User-Agent")),
	}
}

// noteResponse records what the log needs from the head of an origin's response.
func noteResponse(entry *journal.Entry, resp *message.Response) {
	entry.Status = resp.Status
	if entry.Fields != nil {
		mediaType, _, _ := strings.Cut(resp.Header.Get("Content-Type"), ";")
		entry.Fields.ContentType = loggedField(strings.TrimSpace(mediaType))
	}
}

// loggedField returns a value as a string that keeps no head alive.
func loggedField(value string) string { return strings.Clone(value[:min(len(value), maxLoggedField)]) }

// withoutUserinfo drops the password that some clients leave in a Referer, against RFC 9110 §10.1.3.
func withoutUserinfo(url string) string {
	scheme, rest, _ := strings.Cut(url, "://")
	authority, _, _ := strings.Cut(rest, "/")
	at := strings.LastIndexByte(authority, '@')
	if at < 0 {
		return url
	}
	return scheme + "://" + rest[at+1:]
}

// NoteFirstBytes records the server name, if a tunnel's first bytes are a ClientHello.
func (r *Request) NoteFirstBytes(first sniff.FirstBytes) {
	if first.Protocol == sniff.TLS {
		r.Entry.ServerName = first.Host
	}
}

// watchServerName returns what finds the server name in bytes that the relay passes on, or nil if nothing has to.
func watchServerName(req *Request) func([]byte) bool {
	entry := req.Entry
	isTunnel := entry.Method == "" // and not a WebSocket
	if !isTunnel || entry.ServerName != "" || !req.journal.Has(journal.NeedServerName) {
		return nil
	}
	var watcher sniff.HelloWatcher
	return func(data []byte) (done bool) {
		entry.ServerName, done = watcher.Feed(data)
		return done
	}
}
