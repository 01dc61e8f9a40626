package dnsmsg

import (
	"errors"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const queryID = 7

var question = Question{"a.test", dns.TypeHTTPS}

// packedReply returns a reply to question, changed by edit. Its HTTPS record is malformed.
func packedReply(t testing.TB, edit func(*dns.Msg)) []byte {
	msg := new(dns.Msg).SetQuestion("A.test.", dns.TypeHTTPS)
	msg.Id, msg.Response, msg.Compress = queryID, true, true
	msg.Answer = []dns.RR{Record{Question: question, Data: []byte{0, 1}}.RR()}
	msg.Ns = []dns.RR{&dns.SOA{
		Hdr:    dns.RR_Header{Name: "test.", Rrtype: dns.TypeSOA, Class: dns.ClassINET, Ttl: 90},
		Ns:     "a.test.",
		Mbox:   "a.test.",
		Minttl: 30,
	}}
	msg.Extra = []dns.RR{AddrRecord("b.test", 1, netip.IPv6Loopback()).RR()}
	edit(msg)
	wire, err := msg.Pack()
	if err != nil {
		t.Fatal(err)
	}
	return wire
}

func TestRecordsAfterAMalformedOneSurvive(t *testing.T) {
	reply, err := ParseReply(packedReply(t, func(*dns.Msg) {}), queryID, question)
	labtest.Check(t, err)
	labtest.Equal(t, "answers", len(reply.Answer), 1)
	labtest.Equal(t, "negative TTL", reply.SOA.TTL, 30)
	labtest.Equal(t, "Additional section", reply.Additional[0].String(), "b.test. 1 IN AAAA ::1")
}

func TestReplyMustMatchItsQuestion(t *testing.T) {
	for name, edit := range map[string]func(*dns.Msg){
		"id":    func(m *dns.Msg) { m.Id++ },
		"query": func(m *dns.Msg) { m.Response = false },
		"name":  func(m *dns.Msg) { m.Question[0].Name = "b.test." },
		"type":  func(m *dns.Msg) { m.Question[0].Qtype++ },
		"class": func(m *dns.Msg) { m.Question[0].Qclass++ },
		"none":  func(m *dns.Msg) { m.Question = nil },
	} {
		if _, err := ParseReply(packedReply(t, edit), queryID, question); !errors.Is(err, ErrMismatch) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

// withExtendedErrors makes a reply a SERVFAIL with these reasons.
func withExtendedErrors(reasons ...dns.EDNS0) func(*dns.Msg) {
	return func(m *dns.Msg) {
		m.Rcode = dns.RcodeServerFailure
		m.SetEdns0(UDPSize, false).IsEdns0().Option = reasons
	}
}

func TestExtendedErrorsAreReadAsPrintableText(t *testing.T) {
	reply, err := ParseReply(packedReply(t, withExtendedErrors(
		&dns.EDNS0_PADDING{Padding: make([]byte, 4)},
		&dns.EDNS0_LOCAL{Code: dns.EDNS0EDE, Data: []byte{0}}, // too short
		&dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeDNSBogus, ExtraText: "no\r\nkey\x00"},
		&dns.EDNS0_EDE{InfoCode: 999},
		&dns.EDNS0_EDE{InfoCode: 999, ExtraText: strings.Repeat("x", 500)},
	)), queryID, question)
	labtest.Check(t, err)
	want := " (EDE 6 DNSSEC Bogus: no\ufffd\ufffdkey; EDE 999; EDE 999: " + strings.Repeat("x", maxExtraText) + ")"
	labtest.Equal(t, "reasons", reply.Reasons.Suffix(), want)
}

func TestResponseCodeIncludesItsExtendedBits(t *testing.T) {
	reply, err := ParseReply(packedReply(t, func(m *dns.Msg) {
		m.SetEdns0(UDPSize, false).Rcode = dns.RcodeBadVers
	}), queryID, question)
	labtest.Check(t, err)
	labtest.Equal(t, "response code", reply.Rcode, dns.RcodeBadVers)
}

func TestPaddingHidesTheLengthOfTheName(t *testing.T) {
	for _, name := range []string{"a.test", "a-much-longer-name.example.test"} {
		query, err := Query(Question{name, dns.TypeA}, Options{Pad: true})
		if len(query) != 128 {
			t.Errorf("%s: %d bytes, %v", name, len(query), err)
		}
	}
}

func FuzzParseReply(f *testing.F) {
	f.Add(packedReply(f, func(*dns.Msg) {}))
	f.Add(packedReply(f, withExtendedErrors(&dns.EDNS0_EDE{InfoCode: 15, ExtraText: "list"})))
	f.Fuzz(func(t *testing.T, msg []byte) {
		reply, err := ParseReply(msg, queryID, question)
		if err != nil {
			return
		}
		for _, r := range append(reply.Answer, reply.Additional...) {
			wrongFamily := r.Type == dns.TypeA && !r.Addr().Is4()
			if wrongFamily || r.Text() == "" {
				t.Fatalf("bad record %v", r)
			}
		}
	})
}
