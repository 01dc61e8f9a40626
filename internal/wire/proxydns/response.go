package proxydns

import (
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// Limits of the values in a response, in bytes.
const (
	maxRecordsField = 16 << 10
	maxAliases      = 2 << 10
)

// maxWireName is the length of the longest name in wire form (RFC 1035 §2.3.4).
const maxWireName = 255

// A Record is a resource record of class IN.
type Record struct {
	Name string // as in a zone file, without the final dot
	Type uint16
	TTL  uint32
	Data []byte // uncompressed RDATA
}

// A Response is what a client that asked for records is told, whether or not it gets its tunnel.
type Response struct {
	Records     []Record // those that matter most come first
	CancelledOn []Condition

	// These are set once there is a connection.
	NextHop string   // an address, or the name that a parent was handed
	FromDNS bool     // DNS gave that address
	CNAMEs  []string // the targets that led to it
}

// Header returns the Proxy-DNS-SVCB fields. The list of records is sent even if it is empty, which the draft asks for
// and RFC 9651 §4.1 does not allow a serialiser.
func (r *Response) Header() message.Header {
	header := message.Header{{Name: fieldResponse, Value: listRecords(r.Records)}}
	if len(r.CancelledOn) > 0 {
		header.Add(fieldCancelledOn, ListConditions(r.CancelledOn))
	}
	return header
}

// ListConditions returns the conditions as a list of tokens.
func ListConditions(list []Condition) string {
	tokens := make([]string, len(list))
	for i, condition := range list {
		tokens[i] = string(condition)
	}
	return strings.Join(tokens, ", ")
}

// listRecords returns a list of byte sequences. It ends before the first record that does not fit.
func listRecords(records []Record) string {
	var members []string
	size := 0
	for _, record := range records {
		wire, err := record.pack()
		member := ":" + base64.StdEncoding.EncodeToString(wire) + ":"
		size += len(member) + len(", ")
		if err != nil || size > maxRecordsField {
			break
		}
		members = append(members, member)
	}
	return strings.Join(members, ", ")
}

// pack returns the record as in RFC 1035 §3.2.1.
func (r Record) pack() ([]byte, error) {
	wire, err := packName(r.Name)
	if err != nil {
		return nil, err
	}
	wire = binary.BigEndian.AppendUint16(wire, r.Type)
	wire = binary.BigEndian.AppendUint16(wire, dns.ClassINET)
	wire = binary.BigEndian.AppendUint32(wire, r.TTL)
	wire = binary.BigEndian.AppendUint16(wire, uint16(len(r.Data)))
	return append(wire, r.Data...), nil
}

func packName(name string) ([]byte, error) {
	wire := make([]byte, maxWireName)
	end, err := dns.PackDomainName(name+".", wire, 0, nil, false)
	if err != nil {
		return nil, err
	}
	return wire[:end], nil
}

// NextHopAliases returns the value of that parameter of Proxy-Status, or nil if it is to be left out. A chain that is too
// long loses its start (RFC 9532 §3), since the last name is the one that a client compares.
func (r *Response) NextHopAliases() *string {
	if !r.FromDNS {
		return nil
	}
	var names []string
	size := 0
	for _, cname := range slices.Backward(r.CNAMEs) {
		wire, err := packName(cname)
		if err != nil {
			return nil
		}
		name := encodeAlias(wire)
		size += len(name) + len(",")
		if size > maxAliases {
			break
		}
		names = append(names, name)
	}
	slices.Reverse(names)
	return new(strings.Join(names, ","))
}

// encodeAlias writes a name in wire form as RFC 9532 §2.1 says.
func encodeAlias(wire []byte) string {
	var labels []string
	for wire[0] != 0 {
		end := 1 + int(wire[0])
		labels = append(labels, encodeLabel(wire[1:end]))
		wire = wire[end:]
	}
	return strings.Join(labels, ".")
}

func encodeLabel(label []byte) string {
	var text strings.Builder
	for _, c := range label {
		if c == '.' || c == '\\' {
			text.WriteString("%5C")
		}
		if isUnreserved(c) {
			text.WriteByte(c)
		} else {
			fmt.Fprintf(&text, "%%%02X", c)
		}
	}
	return text.String()
}

// isUnreserved follows RFC 3986 §2.3.
func isUnreserved(c byte) bool {
	alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
	return alphanumeric || strings.IndexByte("-._~", c) >= 0
}
