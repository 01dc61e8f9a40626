// Package dnsmsg builds DNS queries and reads replies record by record, so that one bad record costs only its own set.
package dnsmsg

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/svcb"
)

// MediaType is the type of a DNS message carried by HTTP (RFC 8484 §6).
const MediaType = "application/dns-message"

// A Question is a name, in lower case and without a final dot, and a type.
type Question struct {
	Name string
	Type uint16
}

func (q Question) String() string { return q.Name + " " + dns.Type(q.Type).String() }

// A Record is a resource record of class IN.
type Record struct {
	Question
	TTL    uint32
	Target string // of a CNAME
	Data   []byte // the uncompressed RDATA of any other type
}

// AddrRecord returns the A or AAAA record that gives name an address.
func AddrRecord(name string, ttl uint32, addr netip.Addr) Record {
	q := Question{name, dns.TypeAAAA}
	if addr.Is4() {
		q.Type = dns.TypeA
	}
	return Record{Question: q, TTL: ttl, Data: addr.AsSlice()}
}

// Addr returns the address in an A or AAAA record.
func (r Record) Addr() netip.Addr {
	addr, _ := netip.AddrFromSlice(r.Data)
	return addr
}

// Text returns the record's data in zone-file form.
func (r Record) Text() string {
	switch r.Type {
	case dns.TypeA, dns.TypeAAAA:
		return r.Addr().String()
	case dns.TypeCNAME:
		return r.Target + "."
	case dns.TypeHTTPS, dns.TypeSVCB:
		if service, err := svcb.Unpack(r.Data); err == nil {
			return service.String()
		}
	}
	return fmt.Sprintf(`\# %d %x`, len(r.Data), r.Data)
}

// String returns the record as a line of a zone file.
func (r Record) String() string {
	return fmt.Sprintf("%s. %d IN %s %s", r.Name, r.TTL, dns.Type(r.Type), r.Text())
}

// RR returns the record in a form that miekg/dns packs unchanged.
func (r Record) RR() dns.RR {
	header := dns.RR_Header{Name: r.Name + ".", Rrtype: r.Type, Class: dns.ClassINET, Ttl: r.TTL}
	if r.Type == dns.TypeCNAME {
		return &dns.CNAME{Hdr: header, Target: r.Target + "."}
	}
	return &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString(r.Data)}
}

// Options say how a query is sent.
type Options struct {
	ID     uint16
	NoEDNS bool // for servers that answer EDNS with FORMERR
	Pad    bool // hide the name's length on an encrypted transport (RFC 8467)
}

const (
	// UDPSize is the largest reply asked for over UDP; it avoids fragments on nearly every path.
	UDPSize      = 1232
	paddingBlock = 128
)

// Query returns the wire form of a recursive query.
func Query(q Question, opts Options) ([]byte, error) {
	msg := dns.Msg{
		// AD in a query asks the resolver to say whether it validated the answer (RFC 6840 §5.7).
		MsgHdr:   dns.MsgHdr{Id: opts.ID, RecursionDesired: true, AuthenticatedData: true},
		Question: []dns.Question{{Name: q.Name + ".", Qtype: q.Type, Qclass: dns.ClassINET}},
	}
	if !opts.NoEDNS {
		msg.SetEdns0(UDPSize, false)
	}
	if opt := msg.IsEdns0(); opt != nil && opts.Pad {
		padding := new(dns.EDNS0_PADDING)
		opt.Option = append(opt.Option, padding)
		padding.Padding = make([]byte, (paddingBlock-msg.Len()%paddingBlock)%paddingBlock)
	}
	return msg.Pack()
}

// A Reply is a server's response to one question.
type Reply struct {
	Rcode      int
	Truncated  bool // if so, the sections are empty
	Authentic  bool // the AD bit
	Answer     []Record
	SOA        *Record // from the Authority section; its TTL is how long a negative answer holds (RFC 2308 §5)
	Additional []Record
}

// Age takes the seconds that the reply has spent in a cache off its TTLs.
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
	flagResponse  = 1 << 15
	maskOpcode    = 0xf << 11
	flagTruncated = 1 << 9
	flagAuthentic = 1 << 5
	maskRcode     = 0xf
)

// Rcode returns the response code of a whole message.
func Rcode(msg []byte) int { return int(msg[3] & maskRcode) }

// ParseReply reads the reply to the query with that id and question. It keeps no reference to msg.
func ParseReply(msg []byte, id uint16, q Question) (*Reply, error) {
	if len(msg) < headerSize {
		return nil, ErrMismatch
	}
	field := func(i int) int { return int(binary.BigEndian.Uint16(msg[2*i:])) }
	flags, questions, answers, authorities, additionals := field(1), field(2), field(3), field(4), field(5)
	if field(0) != int(id) || flags&(flagResponse|maskOpcode) != flagResponse {
		return nil, ErrMismatch
	}
	reply := &Reply{Rcode: Rcode(msg), Truncated: flags&flagTruncated != 0, Authentic: flags&flagAuthentic != 0}
	if questions == 0 && (reply.Rcode == dns.RcodeFormatError || reply.Rcode == dns.RcodeNotImplemented || reply.Rcode == dns.RcodeRefused) {
		return reply, nil // a server that will not read a query does not repeat it
	}
	in := reader{msg, headerSize}
	if asked, class, err := in.question(); questions != 1 || err != nil || asked != q || class != dns.ClassINET {
		return nil, ErrMismatch
	}
	if reply.Truncated {
		return reply, nil
	}
	var err error
	if reply.Answer, err = in.section(answers); err != nil {
		return nil, fmt.Errorf("malformed reply: %w", err)
	}
	// The other sections only save work, so the answer stands without them.
	authority, err := in.section(authorities)
	if err == nil {
		reply.Additional, _ = in.section(additionals)
	}
	for _, r := range authority {
		if r.Type == dns.TypeSOA && len(r.Data) > 4 {
			r.TTL = min(r.TTL, binary.BigEndian.Uint32(r.Data[len(r.Data)-4:]))
			reply.SOA = &r
		}
	}
	return reply, nil
}

type reader struct {
	msg    []byte
	offset int
}

var errCutOff = errors.New("it ends inside a record")

func (in *reader) name() (string, error) {
	name, next, err := dns.UnpackDomainName(in.msg, in.offset)
	in.offset = next
	return strings.ToLower(strings.TrimSuffix(name, ".")), err
}

func (in *reader) take(n int) ([]byte, error) {
	if len(in.msg)-in.offset < n {
		return nil, errCutOff
	}
	in.offset += n
	return in.msg[in.offset-n : in.offset], nil
}

func (in *reader) question() (q Question, class uint16, err error) {
	if q.Name, err = in.name(); err != nil {
		return q, 0, err
	}
	fixed, err := in.take(4)
	if err != nil {
		return q, 0, err
	}
	q.Type = binary.BigEndian.Uint16(fixed)
	return q, binary.BigEndian.Uint16(fixed[2:]), nil
}

func (in *reader) section(count int) ([]Record, error) {
	var records []Record
	for range count {
		start := in.offset
		q, class, err := in.question()
		if err != nil {
			return nil, err
		}
		fixed, err := in.take(6)
		if err != nil {
			return nil, err
		}
		r := Record{Question: q, TTL: binary.BigEndian.Uint32(fixed)}
		if int32(r.TTL) < 0 {
			r.TTL = 0 // RFC 2181 §8
		}
		data, err := in.take(int(binary.BigEndian.Uint16(fixed[4:])))
		if err != nil {
			return nil, err
		}
		if class == dns.ClassINET && in.decode(&r, start, data) {
			records = append(records, r)
		}
	}
	return records, nil
}

// decode fills in the record that began at start and was just read, and reports whether it is of any use.
func (in *reader) decode(r *Record, start int, data []byte) bool {
	switch r.Type {
	case dns.TypeCNAME:
		target := reader{in.msg, in.offset - len(data)}
		var err error
		r.Target, err = target.name()
		return err == nil && target.offset == in.offset
	case dns.TypeA, dns.TypeAAAA:
		r.Data = append([]byte(nil), data...)
		return r.Addr().IsValid() && r.Addr().Is4() == (r.Type == dns.TypeA)
	case dns.TypeHTTPS, dns.TypeSVCB: // kept even if malformed, since then the whole set has to go
		r.Data = append([]byte(nil), data...)
		return true
	}
	rr, _, err := dns.UnpackRR(in.msg, start)
	var generic dns.RFC3597
	if err != nil || generic.ToRFC3597(rr) != nil {
		return false
	}
	r.Data, err = hex.DecodeString(generic.Rdata)
	return err == nil
}
