// Package dnsmsg builds DNS queries and reads replies record by record, so that a malformed record affects only
// its own RRset.
package dnsmsg

import (
	"encoding/hex"
	"fmt"
	"net/netip"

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

// IsAddress reports whether the type is A or AAAA.
func (q Question) IsAddress() bool { return q.Type == dns.TypeA || q.Type == dns.TypeAAAA }

// IsServiceBinding reports whether the type is HTTPS or SVCB.
func (q Question) IsServiceBinding() bool { return q.Type == dns.TypeHTTPS || q.Type == dns.TypeSVCB }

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
