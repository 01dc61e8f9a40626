package dnsmsg

import (
	"errors"
	"net/netip"
	"testing"

	"github.com/miekg/dns"
)

var question = Question{"a.test", dns.TypeHTTPS}

func packedReply(t testing.TB, edit func(*dns.Msg)) []byte {
	msg := new(dns.Msg).SetQuestion("A.test.", dns.TypeHTTPS)
	msg.Id, msg.Response, msg.Compress = 7, true, true
	msg.Answer = []dns.RR{Record{Question: question, Data: []byte{0, 1}}.RR()}
	msg.Ns = []dns.RR{&dns.SOA{Hdr: dns.RR_Header{Name: "test.", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: 90}, Ns: "a.test.", Mbox: "a.test.", Minttl: 30}}
	msg.Extra = []dns.RR{AddrRecord("b.test", 1, netip.IPv6Loopback()).RR()}
	edit(msg)
	wire, err := msg.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return wire
}

func TestRecordsAfterAMalformedOneSurvive(t *testing.T) {
	reply, err := ParseReply(packedReply(t, func(*dns.Msg) {}), 7, question)
	if err != nil || len(reply.Answer) != 1 || reply.SOA.TTL != 30 || reply.Additional[0].String() != "b.test. 1 IN AAAA ::1" {
		t.Errorf("got %+v, %v", reply, err)
	}
}

func TestReplyMustMatchItsQuestion(t *testing.T) {
	for name, edit := range map[string]func(*dns.Msg){
		"id": func(m *dns.Msg) { m.Id++ }, "query": func(m *dns.Msg) { m.Response = false },
		"name": func(m *dns.Msg) { m.Question[0].Name = "b.test." }, "type": func(m *dns.Msg) { m.Question[0].Qtype++ },
		"class": func(m *dns.Msg) { m.Question[0].Qclass++ }, "none": func(m *dns.Msg) { m.Question = nil },
	} {
		if _, err := ParseReply(packedReply(t, edit), 7, question); !errors.Is(err, ErrMismatch) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestPaddingHidesTheLengthOfTheName(t *testing.T) {
	for _, name := range []string{"a.test", "a-much-longer-name.example.test"} {
		if query, err := Query(Question{name, dns.TypeA}, Options{Pad: true}); len(query) != 128 {
			t.Errorf("%s: %d bytes, %v", name, len(query), err)
		}
	}
}

func FuzzParseReply(f *testing.F) {
	f.Add(packedReply(f, func(*dns.Msg) {}))
	f.Fuzz(func(t *testing.T, msg []byte) {
		reply, err := ParseReply(msg, 7, question)
		if err != nil {
			return
		}
		for _, r := range append(reply.Answer, reply.Additional...) {
			if r.Type == dns.TypeA && !r.Addr().Is4() || r.Text() == "" {
				t.Fatalf("bad record %v", r)
			}
		}
	})
}
