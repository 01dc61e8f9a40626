// Package proxydns is the fields by which a client that does its own SVCB gets the records with its tunnel:
// Proxy-DNS-SVCB-* (draft-gakiwate-dnsop-proxy-dns-svcb, as of 2026-07-04) and next-hop-aliases (RFC 9532).
package proxydns

import (
	"slices"
	"strings"

	"github.com/dunglas/httpsfv"
	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	fieldRequest     = "Proxy-DNS-SVCB-Request"
	fieldCancelOn    = "Proxy-DNS-SVCB-Request-Cancel-On"
	fieldResponse    = "Proxy-DNS-SVCB-Response"
	fieldCancelledOn = "Proxy-DNS-SVCB-Response-Cancelled-On"
)

// maxRequestField bounds what is parsed for a client that has not been authenticated yet.
const maxRequestField = 4 << 10

// A Condition is a finding in the records on which the client wants no connection.
type Condition string

// The conditions.
const (
	AnyHTTPS   Condition = "https"
	H3ALPN     Condition = "h3-alpn"
	ECHDefined Condition = "ech-defined"
)

var conditions = []Condition{AnyHTTPS, H3ALPN, ECHDefined}

var recordTypes = map[httpsfv.Token]uint16{"HTTPS": dns.TypeHTTPS, "SVCB": dns.TypeSVCB}

// A Request asks for records.
type Request struct {
	Type     uint16      // HTTPS or SVCB
	Name     string      // in normal form; empty for the records of the tunnel's own origin
	CancelOn []Condition // each at most once, in the client's order
}

// ParseRequest returns nil unless the header asks for records. A field that cannot be read counts as absent (RFC 9651 §4.2).
func ParseRequest(header message.Header) *Request {
	lines := boundedField(header, fieldRequest)
	if lines == nil {
		return nil
	}
	item, err := httpsfv.UnmarshalItem(lines)
	if err != nil {
		return nil
	}
	token, _ := item.Value.(httpsfv.Token)
	recordType, known := recordTypes[token]
	name, valid := parseName(item.Params)
	if !known || !valid {
		return nil
	}
	return &Request{Type: recordType, Name: name, CancelOn: parseConditions(boundedField(header, fieldCancelOn))}
}

// boundedField returns the lines of a field, or nil if it is absent or too long.
func boundedField(header message.Header, name string) []string {
	lines := header.Values(name)
	size := 0
	for _, line := range lines {
		size += len(line) + len(", ")
	}
	if size > maxRequestField {
		return nil
	}
	return lines
}

func parseName(params *httpsfv.Params) (name string, valid bool) {
	value, given := params.Get("name")
	if !given {
		return "", true
	}
	text, _ := value.(string)
	name = strings.ToLower(strings.TrimSuffix(text, "."))
	return name, hostname.IsName(name)
}

// parseConditions leaves out the members that it does not know.
func parseConditions(lines []string) []Condition {
	list, err := httpsfv.UnmarshalList(lines)
	if err != nil {
		return nil
	}
	var asked []Condition
	for _, member := range list {
		item, _ := member.(httpsfv.Item)
		token, _ := item.Value.(httpsfv.Token)
		i := slices.Index(conditions, Condition(token))
		if i >= 0 && !slices.Contains(asked, conditions[i]) {
			asked = append(asked, conditions[i])
		}
	}
	return asked
}
