package confine

import (
	"context"
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A recordingProxy notes the names that it is asked for, and has no reply.
type recordingProxy struct{ asked []string }

func (p *recordingProxy) Exchange(_ netip.AddrPort, query []byte) []byte {
	var msg dns.Msg
	if msg.Unpack(query) == nil {
		p.asked = append(p.asked, msg.Question[0].Name)
	}
	return nil
}

func (p *recordingProxy) Nonexistent(_ context.Context, _ netip.AddrPort, host string) bool {
	return host == "missing.test"
}

func (p *recordingProxy) NoteLookup(netip.AddrPort, string) {}

func TestAnswers(t *testing.T) {
	proxy := new(recordingProxy)
	ns := &nameserver{standIns: newStandInTable(8), proxy: proxy}
	reverse6, _ := dns.ReverseAddr("2001:2::2")
	for _, c := range []struct {
		name  string
		qtype uint16
		want  string
	}{
		{"Site.Test.", dns.TypeA, "NOERROR 240.0.0.2"},
		{"site.test.", dns.TypeAAAA, "NOERROR 2001:2::2"},
		{"other.test.", dns.TypeA, "NOERROR 240.0.0.3"},
		{"site.test.", dns.TypeHTTPS, "NOERROR"},
		{"app.localhost.", dns.TypeA, "NOERROR 127.0.0.1"},
		{"app.localhost.", dns.TypeAAAA, "NOERROR ::1"},
		{"missing.test.", dns.TypeA, "NXDOMAIN"},
		{"127.0.0.1.", dns.TypeA, "NXDOMAIN"},
		{`a\032b.test.`, dns.TypeA, "NXDOMAIN"},
		{".", dns.TypeA, "NXDOMAIN"},
		{"2.0.0.240.IN-ADDR.arpa.", dns.TypePTR, "NOERROR site.test."},
		{reverse6, dns.TypePTR, "NOERROR site.test."},
		{"2.0.0.10.in-addr.arpa.", dns.TypePTR, "NXDOMAIN"},
		{"mail.test.", dns.TypeMX, "SERVFAIL"},
	} {
		reply := ns.answer(netip.AddrPort{}, new(dns.Msg).SetQuestion(c.name, c.qtype))
		got := dns.RcodeToString[reply.Rcode]
		for _, rr := range reply.Answer {
			got += " " + dns.Field(rr, 1)
		}
		labtest.Equal(t, c.name+" "+dns.TypeToString[c.qtype], got, c.want)
	}
	labtest.Equal(t, "the names that went to the proxy", strings.Join(proxy.asked, " "), "mail.test.")
}

func FuzzAnswer(f *testing.F) {
	for _, qtype := range []uint16{dns.TypeA, dns.TypePTR, dns.TypeTXT} {
		seed, _ := new(dns.Msg).SetQuestion("2.0.0.240.in-addr.arpa.", qtype).Pack()
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, packed []byte) {
		query := new(dns.Msg)
		if query.Unpack(packed) != nil {
			return
		}
		ns := &nameserver{standIns: newStandInTable(8), proxy: new(recordingProxy)}
		_, err := ns.answer(netip.AddrPort{}, query).Pack()
		labtest.Check(t, err)
	})
}
