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

// errTooLarge is returned for an opening that runs past maxHello.
var errTooLarge = errors.New("the ClientHello or request head is over 64 KiB")

// An Opening is the start of a client's stream.
type Opening struct {
	Protocol Protocol
	Host     string   // normal; from SNI or the Host field, and empty if there is no valid one
	Unnamed  bool     // HTTP that has neither a Host field nor a URL
	ALPN     []string // of a ClientHello
	Bytes    []byte   // all that was read, which still has to be passed on
}

// Read reads until it knows the protocol. A stream that ends or fails first counts as Other.
func Read(r io.Reader) (Opening, error) {
	var data []byte
	var hello helloAssembler
	for len(data) < maxHello {
		data = slices.Grow(data, 2048)
		n, err := r.Read(data[len(data):min(cap(data), maxHello)])
		data = data[:len(data)+n]
		var o Opening
		var decided bool
		switch {
		case n == 0:
		case data[0] == recordHandshake:
			if o, decided = hello.feed(data); hello.size() > maxHello {
				return Opening{Bytes: data}, errTooLarge
			}
		default:
			o, decided = parseHead(data, n)
		}
		if o.Bytes = data; decided || err != nil {
			return o, nil
		}
	}
	return Opening{Bytes: data}, errTooLarge
}

var (
	commonMethods = []string{"GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PATCH", "TRACE", "QUERY"}
	requestStart  = regexp.MustCompile(`^[A-Z][A-Z_-]* (?:/|\*|http://)`)
	requestLine   = regexp.MustCompile(`^\S+ \S+ HTTP/1\.[01]\r?$`)
)

// parseHead decides early against whatever is not plainly HTTP, since such a client may be waiting for an answer. The
// last fresh bytes of data are new.
func parseHead(data []byte, fresh int) (o Opening, decided bool) {
	if !requestStart.Match(data[:min(len(data), 64)]) {
		return o, !slices.ContainsFunc(commonMethods, func(method string) bool { return strings.HasPrefix(method+" http://", string(data)) })
	}
	if bytes.IndexByte(data[len(data)-fresh:], '\n') < 0 {
		return o, false
	}
	first, fields, _ := bytes.Cut(data, []byte("\n"))
	if len(data)-len(fields) > len(data)-fresh && !requestLine.Match(first) {
		return o, true
	}
	for line := range bytes.Lines(fields) {
		name, value, _ := bytes.Cut(line, []byte(":"))
		switch {
		case line[len(line)-1] != '\n':
		case bytes.EqualFold(name, []byte("Host")):
			o.Host, _, _ = hostname.Split(string(bytes.TrimSpace(value)), 80)
			o.Protocol = HTTP
			return o, true
		case len(bytes.TrimSpace(line)) == 0:
			return Opening{Protocol: HTTP, Unnamed: !bytes.Contains(first, []byte(" http://"))}, true
		}
	}
	return o, false
}
