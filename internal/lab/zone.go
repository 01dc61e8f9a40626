package lab

import (
	"fmt"
	"strings"

	"github.com/miekg/dns"
)

// A zone holds records by their owner's name.
type zone map[string][]dns.RR

func parseZone(text string) (zone, error) {
	z := zone{}
	for line := range strings.Lines(text) {
		rr, err := ParseRR(line)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", line, err)
		}
		if rr != nil {
			owner := rr.Header().Name
			z[owner] = append(z[owner], rr)
		}
	}
	return z, nil
}

// ParseRR reads one line of a lab zone. It returns nil for a blank one.
func ParseRR(line string) (dns.RR, error) {
	fields := strings.Fields(line)
	if len(fields) > 1 && fields[1] == "RAW" {
		header := dns.RR_Header{Name: dns.Fqdn(fields[0]), Rrtype: dns.TypeHTTPS, Class: dns.ClassINET, Ttl: 3600}
		return &dns.RFC3597{Hdr: header, Rdata: strings.Join(fields[2:], "")}, nil
	}
	return dns.NewRR(strings.TrimSpace(line))
}

// find returns the records of a name, or else those of the closest wildcard above it.
func (z zone) find(name string) (records []dns.RR, exists bool) {
	records, exists = z[name]
	for parent := name; !exists && parent != ""; {
		_, parent, _ = strings.Cut(parent, ".")
		records, exists = z["*."+parent]
	}
	return records, exists
}

// answer fills in the reply to a question. It follows CNAMEs until they end or loop.
func (z zone) answer(reply *dns.Msg, q dns.Question) {
	visited := map[string]bool{}
	name := strings.ToLower(q.Name)
	for !visited[name] {
		visited[name] = true
		owner := name
		records, exists := z.find(owner)
		answered := false
		for _, rr := range records {
			if cname, ok := rr.(*dns.CNAME); ok {
				name = cname.Target
			} else if rr.Header().Rrtype != q.Qtype {
				continue
			}
			rr = dns.Copy(rr)
			rr.Header().Name = owner // in place of a wildcard
			reply.Answer = append(reply.Answer, rr)
			answered = true
		}
		if !exists {
			reply.Rcode = dns.RcodeNameError
		}
		if !answered {
			reply.Ns = []dns.RR{newSOA()}
		}
	}
}

// newSOA returns the record that says how long a negative answer may be cached (RFC 2308 §3).
func newSOA() *dns.SOA {
	header := dns.RR_Header{Name: "test.", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: 3600}
	return &dns.SOA{Hdr: header, Ns: "ns.test.", Mbox: "lab.test.", Minttl: 3600}
}
