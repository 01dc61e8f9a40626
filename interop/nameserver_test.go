package interop

import (
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A reaction is what a name server does with a query. The name of a response code is one too.
type reaction string

const (
	address   reaction = "address"
	slow      reaction = "slow address"
	truncated reaction = "address over TCP"
	viaCNAME  reaction = "CNAME and address"
	onlyCNAME reaction = "CNAME alone"
	noData    reaction = "NODATA"
	referral  reaction = "referral"
	silence   reaction = "silence"

	nxdomain reaction = "NXDOMAIN"
	servfail reaction = "SERVFAIL"
	refused  reaction = "REFUSED"
	notimp   reaction = "NOTIMP"
	formerr  reaction = "FORMERR"
	notauth  reaction = "NOTAUTH"
)

const (
	slowReply = 250 * time.Millisecond
	// aaaaLag keeps the replies in the order of glibc's queries. Of two different failures, it goes by the first.
	aaaaLag = 20 * time.Millisecond
)

// passesOn reports whether the reaction sends a resolver to the next server.
func (r reaction) passesOn() bool {
	return slices.Contains([]reaction{servfail, refused, notimp, referral, silence}, r)
}

func (r reaction) givesAddress() bool {
	return slices.Contains([]reaction{address, slow, truncated, viaCNAME}, r)
}

// An entry is a name, and a server's reaction to each of its three queries. No name has an HTTPS record.
type entry struct {
	name           string
	a, aaaa, https reaction
}

func every(name string, r reaction) entry { return entry{name, r, r, r} }

// A nameserver reacts as its entries say, and knows no other name. Entry n of server s has the addresses 127.200.s.n and
// fd00::s:n, counted from 1, so the address that is reached tells where it came from.
type nameserver struct {
	entries []entry
	closed  bool // nothing listens
	noEDNS  bool // it answers FORMERR to a query with EDNS
	number  int
}

// start serves on port 53 of an address until the test ends.
func (s nameserver) start(t testing.TB, ip string) {
	if s.closed {
		return
	}
	udp, err := net.ListenPacket("udp", ip+":53")
	labtest.Check(t, err)
	tcp, err := net.Listen("tcp", ip+":53")
	labtest.Check(t, err)
	go dns.ActivateAndServe(nil, udp, s)
	go dns.ActivateAndServe(tcp, nil, s)
	t.Cleanup(func() {
		udp.Close()
		tcp.Close()
	})
}

// reactionTo also returns the number of the name's entry.
func (s nameserver) reactionTo(query *dns.Msg) (reaction, int) {
	q := query.Question[0]
	i := slices.IndexFunc(s.entries, func(e entry) bool { return strings.EqualFold(e.name+".", q.Name) })
	switch {
	case s.noEDNS && query.IsEdns0() != nil:
		return formerr, 0
	case i < 0:
		return nxdomain, 0
	case q.Qtype == dns.TypeA:
		return s.entries[i].a, i + 1
	case q.Qtype == dns.TypeAAAA:
		return s.entries[i].aaaa, i + 1
	}
	return s.entries[i].https, i + 1
}

// ServeDNS implements dns.Handler.
func (s nameserver) ServeDNS(w dns.ResponseWriter, query *dns.Msg) {
	r, entryNumber := s.reactionTo(query)
	reply := new(dns.Msg).SetRcode(query, dns.StringToRcode[string(r)])
	reply.RecursionAvailable = r != referral
	if query.IsEdns0() != nil && !s.noEDNS {
		reply.SetEdns0(dns.DefaultMsgSize, false)
	}
	owner, rrType := query.Question[0].Name, query.Question[0].Qtype
	if rrType == dns.TypeAAAA && (reply.Rcode != dns.RcodeSuccess || r == referral) {
		time.Sleep(aaaaLag)
	}
	switch r {
	case silence:
		return
	case slow:
		time.Sleep(slowReply)
	case truncated:
		reply.Truncated = w.LocalAddr().Network() == "udp"
	case viaCNAME, onlyCNAME:
		reply.Answer = append(reply.Answer, record("%s 60 CNAME cdn.%[1]s", owner))
		owner = "cdn." + owner
	default:
	}
	switch {
	case reply.Truncated:
	case r == referral:
		reply.Ns = append(reply.Ns, record(". 60 NS ns.test."))
	case r.givesAddress() && rrType == dns.TypeA:
		reply.Answer = append(reply.Answer, record("%s 60 A 127.200.%d.%d", owner, s.number, entryNumber))
	case r.givesAddress() && rrType == dns.TypeAAAA:
		reply.Answer = append(reply.Answer, record("%s 60 AAAA fd00::%d:%d", owner, s.number, entryNumber))
	case reply.Rcode == dns.RcodeSuccess, reply.Rcode == dns.RcodeNameError:
		reply.Ns = append(reply.Ns, record(". 60 SOA ns.test. admin.test. 1 1 1 1 60"))
	}
	w.WriteMsg(reply)
}

func record(format string, args ...any) dns.RR {
	rr, err := dns.NewRR(fmt.Sprintf(format, args...))
	if err != nil {
		panic(err)
	}
	return rr
}
