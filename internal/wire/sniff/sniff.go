// Package sniff tells from a client's first bytes what it speaks in a tunnel, and to whom.
package sniff

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"slices"
	"strings"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
)

// A Protocol is what the first bytes turned out to be.
type Protocol int

// The protocols.
const (
	Other Protocol = iota
	TLS
	HTTP
)

// maxHello bounds a ClientHello, with the records around it, and an HTTP head.
const maxHello = 64 << 10

// errTooLarge is returned when maxHello bytes are not enough to tell the protocol.
var errTooLarge = errors.New("the ClientHello or request head is over 64 KiB")

// FirstBytes is what a client sent first, and what that reveals.
type FirstBytes struct {
	Protocol Protocol
	Host     string   // normalised, from SNI or the Host field; empty if there is no valid one
	Unnamed  bool     // HTTP that has neither a Host field nor a URL
	ALPN     []string // of a ClientHello
	Bytes    []byte   // all that was read, which still has to be passed on

	ECH       bool  // the ClientHello has that extension, which may be GREASE
	ECHConfig uint8 // the id in it
}

// Read reads until it knows the protocol. A stream that ends or fails first counts as Other.
func Read(r io.Reader) (FirstBytes, error) {
	var data []byte
	var hello helloAssembler
	for len(data) < maxHello {
		data = slices.Grow(data, 2048)
		n, err := r.Read(data[len(data):min(cap(data), maxHello)])
		data = data[:len(data)+n]
		var first FirstBytes
		var decided bool
		switch {
		case n == 0:
		case data[0] == recordHandshake:
			first, decided = hello.feed(data)
			if hello.size() > maxHello {
				return FirstBytes{Bytes: data}, errTooLarge
			}
		default:
			first, decided = parseHead(data, n)
		}
		if decided || err != nil {
			first.Bytes = data
			return first, nil
		}
	}
	return FirstBytes{Bytes: data}, errTooLarge
}

// Resume is Read for a stream of which early has been read already. The result's Bytes begin with all of early.
func Resume(early []byte, rest io.Reader) (FirstBytes, error) {
	unread := bytes.NewReader(early)
	first, err := Read(io.MultiReader(unread, rest))
	first.Bytes = append(first.Bytes, early[len(early)-unread.Len():]...)
	return first, err
}

var (
	commonMethods = []string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "TRACE", "QUERY"}
	requestStart  = regexp.MustCompile(`^[A-Z][A-Z_-]* (?:/|\*|http://)`)
	requestLine   = regexp.MustCompile(`^\S+ \S+ HTTP/1\.[01]\r?$`)
)

// parseHead looks for an HTTP/1 request head in data, whose last fresh bytes have just arrived. It decides on Other as
// early as it can, because the client of another protocol may already be waiting for an answer.
func parseHead(data []byte, fresh int) (first FirstBytes, decided bool) {
	if !requestStart.Match(data[:min(len(data), 64)]) {
		return FirstBytes{Protocol: Other}, !mayBecomeRequest(data)
	}
	freshFrom := len(data) - fresh
	hasNewLine := bytes.IndexByte(data[freshFrom:], '\n') >= 0
	if !hasNewLine {
		return FirstBytes{}, false
	}
	firstLine, fields, _ := bytes.Cut(data, []byte("\n"))
	firstLineJustEnded := len(firstLine) >= freshFrom // so that it is matched only once
	if firstLineJustEnded && !requestLine.Match(firstLine) {
		return FirstBytes{Protocol: Other}, true
	}
	return findHost(firstLine, fields)
}

// mayBecomeRequest reports whether more bytes could make data the start of a request with a common method.
func mayBecomeRequest(data []byte) bool {
	return slices.ContainsFunc(commonMethods, func(method string) bool {
		return strings.HasPrefix(method+" http://", string(data))
	})
}

// findHost decides at the Host field, or at the end of a head that has none.
func findHost(firstLine, fields []byte) (first FirstBytes, decided bool) {
	for line := range bytes.Lines(fields) {
		complete := line[len(line)-1] == '\n'
		if !complete {
			break
		}
		name, value, _ := bytes.Cut(line, []byte(":"))
		if bytes.EqualFold(name, []byte("Host")) {
			host, _, _ := hostname.Split(string(bytes.TrimSpace(value)), 80)
			return FirstBytes{Protocol: HTTP, Host: host}, true
		}
		endOfHead := len(bytes.TrimSpace(line)) == 0
		if endOfHead {
			absoluteForm := bytes.Contains(firstLine, []byte(" http://"))
			return FirstBytes{Protocol: HTTP, Unnamed: !absoluteForm}, true
		}
	}
	return FirstBytes{}, false
}
