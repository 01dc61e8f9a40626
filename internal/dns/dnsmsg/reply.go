package dnsmsg

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// A Reply is a server's response to one question.
type Reply struct {
	Rcode         int
	Truncated     bool // if so, the sections are empty
	Authentic     bool // the AD bit
	Authoritative bool // the AA bit
	// Lame is set on an empty reply from a server that neither has the zone nor recurses, and so cannot know the answer.
	Lame bool

	Answer     []Record
	SOA        *Record // from the Authority section; its TTL is that of a negative answer (RFC 2308 §5)
	Additional []Record

	EDNS    bool // the reply has an OPT record
	Reasons ExtendedErrors
}

// Age subtracts the seconds that the reply has spent in a cache from its TTLs.
func (r *Reply) Age(seconds uint32) {
	for _, section := range [...][]Record{r.Answer, r.Additional} {
		for i := range section {
			section[i].TTL -= min(section[i].TTL, seconds)
		}
	}
	if r.SOA != nil {
		r.SOA.TTL -= min(r.SOA.TTL, seconds)
	}
}

// ErrMismatch is returned for a message that is not a reply to the query.
var ErrMismatch = errors.New("the reply does not match the query")

const headerSize = 12

// Header flags.
const (
	flagResponse      = 1 << 15
	maskOpcode        = 0xf << 11
	flagAuthoritative = 1 << 10
	flagTruncated     = 1 << 9
	flagRecursive     = 1 << 7
	flagAuthentic     = 1 << 5
	maskRcode         = 0xf
)

// Rcode returns the response code of a whole message.
func Rcode(msg []byte) int { return int(msg[3] & maskRcode) }

// A header is the fixed start of a message (RFC 1035 §4.1.1).
type header struct {
	id, flags                                    uint16
	questions, answers, authorities, additionals uint16 // the number of entries in each section
}

func parseHeader(msg []byte) header {
	return header{
		id:          binary.BigEndian.Uint16(msg[0:]),
		flags:       binary.BigEndian.Uint16(msg[2:]),
		questions:   binary.BigEndian.Uint16(msg[4:]),
		answers:     binary.BigEndian.Uint16(msg[6:]),
		authorities: binary.BigEndian.Uint16(msg[8:]),
		additionals: binary.BigEndian.Uint16(msg[10:]),
	}
}

// ParseReply reads the reply to the query with that id and question. It keeps no reference to msg.
func ParseReply(msg []byte, id uint16, q Question) (*Reply, error) {
	if len(msg) < headerSize {
		return nil, ErrMismatch
	}
	h := parseHeader(msg)
	isQueryResponse := h.flags&flagResponse != 0 && h.flags&maskOpcode == 0
	if h.id != id || !isQueryResponse {
		return nil, ErrMismatch
	}
	reply := &Reply{
		Rcode:         Rcode(msg),
		Truncated:     h.flags&flagTruncated != 0,
		Authentic:     h.flags&flagAuthentic != 0,
		Authoritative: h.flags&flagAuthoritative != 0,
	}
	if h.questions == 0 && isRejection(reply.Rcode) {
		return reply, nil // a server that rejects a query may not echo its question
	}
	in := reader{msg: msg, offset: headerSize}
	echoed, class, err := in.question()
	sameQuestion := err == nil && echoed == q && class == dns.ClassINET
	if h.questions != 1 || !sameQuestion {
		return nil, ErrMismatch
	}
	if reply.Truncated {
		return reply, nil
	}

	reply.Answer, err = in.section(h.answers)
	if err != nil {
		return nil, fmt.Errorf("malformed reply: %w", err)
	}
	// The other sections only save queries, so the answer is used even if they are malformed.
	authority, err := in.section(h.authorities)
	if err == nil {
		reply.SOA = findSOA(authority)
		reply.Additional, _ = in.section(h.additionals)
	}
	if in.opt.present {
		reply.EDNS = true
		reply.Rcode |= in.opt.upperRcode
		reply.Reasons = parseExtendedErrors(in.opt.options)
	}
	empty := reply.Rcode == dns.RcodeSuccess && h.answers == 0 && len(reply.Additional) == 0
	reply.Lame = empty && h.flags&(flagAuthoritative|flagRecursive) == 0
	return reply, nil
}

func isRejection(rcode int) bool {
	switch rcode {
	case dns.RcodeFormatError, dns.RcodeServerFailure, dns.RcodeNotImplemented, dns.RcodeRefused:
		return true
	}
	return false
}

// findSOA returns the section's SOA record, if any, with its TTL lowered to its MINIMUM field (RFC 2308 §5).
func findSOA(authority []Record) *Record {
	const minimumSize = 4 // MINIMUM is the last field
	var soa *Record
	for _, r := range authority {
		if r.Type == dns.TypeSOA && len(r.Data) > minimumSize {
			minimum := binary.BigEndian.Uint32(r.Data[len(r.Data)-minimumSize:])
			r.TTL = min(r.TTL, minimum)
			soa = &r
		}
	}
	return soa
}

// A reader is a position in a message. It holds the whole message, since compressed names point back into it.
type reader struct {
	msg    []byte
	offset int
	opt    optRecord // the last one that was read
}

// An optRecord is the pseudo-record of EDNS (RFC 6891 §6.1).
type optRecord struct {
	present    bool
	upperRcode int // the bits of the response code that do not fit in the header
	options    []byte
}

var errShortMessage = errors.New("it ends inside a record")

func (in *reader) name() (string, error) {
	name, next, err := dns.UnpackDomainName(in.msg, in.offset)
	in.offset = next
	return strings.ToLower(strings.TrimSuffix(name, ".")), err
}

func (in *reader) take(n int) ([]byte, error) {
	if len(in.msg)-in.offset < n {
		return nil, errShortMessage
	}
	in.offset += n
	return in.msg[in.offset-n : in.offset], nil
}

func (in *reader) question() (q Question, class uint16, err error) {
	if q.Name, err = in.name(); err != nil {
		return q, 0, err
	}
	fixed, err := in.take(4) // TYPE and CLASS
	if err != nil {
		return q, 0, err
	}
	q.Type = binary.BigEndian.Uint16(fixed)
	return q, binary.BigEndian.Uint16(fixed[2:]), nil
}

// section reads count records, and leaves out those that are not of class IN or whose RDATA cannot be used.
func (in *reader) section(count uint16) ([]Record, error) {
	var records []Record
	for range count {
		start := in.offset
		q, class, err := in.question() // a record starts with the same fields
		if err != nil {
			return nil, err
		}
		fixed, err := in.take(6) // TTL and RDLENGTH
		if err != nil {
			return nil, err
		}
		r := Record{Question: q, TTL: binary.BigEndian.Uint32(fixed)}
		data, err := in.take(int(binary.BigEndian.Uint16(fixed[4:])))
		if err != nil {
			return nil, err
		}
		if q.Type == dns.TypeOPT {
			in.opt = optRecord{present: true, upperRcode: int(fixed[0]) << 4, options: data}
			continue
		}
		if class != dns.ClassINET {
			continue
		}
		usable := in.decodeData(&r, start, data)
		if usable {
			records = append(records, r)
		}
	}
	return records, nil
}

// decodeData sets the Target or Data of the record that was just read, which began at offset start and has the RDATA
// data. It reports whether the record is usable.
func (in *reader) decodeData(r *Record, start int, data []byte) bool {
	switch r.Type {
	case dns.TypeCNAME:
		target := reader{msg: in.msg, offset: in.offset - len(data)}
		var err error
		r.Target, err = target.name()
		return err == nil && target.offset == in.offset
	case dns.TypeA, dns.TypeAAAA:
		r.Data = append([]byte(nil), data...)
		return r.Addr().IsValid() && r.Addr().Is4() == (r.Type == dns.TypeA)
	case dns.TypeHTTPS, dns.TypeSVCB: // kept even if malformed, so that the resolver can reject the whole set
		r.Data = append([]byte(nil), data...)
		return true
	}
	// Other types may hold compressed names, which only a parser of that type can expand.
	rr, _, err := dns.UnpackRR(in.msg, start)
	if err != nil {
		return false
	}
	var generic dns.RFC3597
	if err := generic.ToRFC3597(rr); err != nil {
		return false
	}
	r.Data, err = hex.DecodeString(generic.Rdata)
	return err == nil
}
