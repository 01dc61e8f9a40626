package proxydns

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/dunglas/httpsfv"
	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/base/hostname"
	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

func requestHeader(request, cancelOn string) (header message.Header) {
	for line := range strings.SplitSeq(request, "\n") {
		header.Add("proxy-dns-svcb-request", line)
	}
	for line := range strings.SplitSeq(cancelOn, "\n") {
		header.Add("proxy-dns-svcb-request-cancel-on", line)
	}
	return header
}

var requests = []struct{ request, cancelOn, want string }{
	{"HTTPS", "", "&{65  []}"},
	{`SVCB; other=1; name="_dns.A.test."`, "", "&{64 _dns.a.test []}"},
	{"HTTPS", "ech-defined;x, new, (https), \"https\"\nh3-alpn, ech-defined", "&{65  [ech-defined h3-alpn]}"},
	{"HTTPS", "https,", "&{65  []}"},
	{"HTTPS", "https" + strings.Repeat(", x", maxRequestField), "&{65  []}"},
	{"", "https", "<nil>"},
	{"https", "", "<nil>"},
	{`"HTTPS"`, "", "<nil>"},
	{"?1", "", "<nil>"},
	{"@1", "", "<nil>"},
	{`%"x"`, "", "<nil>"},
	{"HTTPS\nSVCB", "", "<nil>"},
	{"HTTPS;name", "", "<nil>"},
	{"HTTPS;name=a.test", "", "<nil>"},
	{`HTTPS;name=""`, "", "<nil>"},
	{`HTTPS;name="a b.test"`, "", "<nil>"},
	{`HTTPS;name="a\\.b.test"`, "", "<nil>"},
	{`HTTPS;name="127.0.0.1"`, "", "<nil>"},
}

func TestParseRequest(t *testing.T) {
	for _, tt := range requests {
		if got := fmt.Sprint(ParseRequest(requestHeader(tt.request, tt.cancelOn))); got != tt.want {
			t.Errorf("%q, %.40q: got %s, want %s", tt.request, tt.cancelOn, got, tt.want)
		}
	}
}

func TestClientThatDoesNotAskCostsNoAllocation(t *testing.T) {
	header := message.Header{{Name: "Host", Value: "a.test:443"}}
	if n := testing.AllocsPerRun(10, func() { ParseRequest(header) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzParseRequest(f *testing.F) {
	for _, tt := range requests {
		f.Add(tt.request, tt.cancelOn)
	}
	f.Fuzz(func(t *testing.T, request, cancelOn string) {
		got := ParseRequest(requestHeader(request, cancelOn))
		if got == nil {
			return
		}
		if got.Name != "" && !hostname.IsName(got.Name) || len(got.CancelOn) > len(conditions) {
			t.Errorf("got %+v", got)
		}
	})
}

func TestRecordsOnTheWire(t *testing.T) {
	response := Response{Records: []Record{
		{"shop.test", dns.TypeHTTPS, 300, []byte("\x00\x00\x03cdn\x04test\x00")},
		{"cdn.test", dns.TypeHTTPS, 300, []byte("\x00\x01\x00\x00\x01\x00\x06\x02h2\x02h3")},
	}}
	const want = ":BHNob3AEdGVzdAAAQQABAAABLAAMAAADY2RuBHRlc3QA:, :A2NkbgR0ZXN0AABBAAEAAAEsAA0AAQAAAQAGAmgyAmgz:"
	if got := response.Header().Get(fieldResponse); got != want {
		t.Errorf("got %s", got)
	}
}

func TestListOfRecordsIsBounded(t *testing.T) {
	large := Record{"a.test", dns.TypeHTTPS, 300, make([]byte, 1000)}
	response := Response{Records: slices.Repeat([]Record{large}, 60)}
	field := response.Header().Get(fieldResponse)
	list, err := httpsfv.UnmarshalList([]string{field})
	if err != nil || len(list) != 12 || len(field) > maxRecordsField {
		t.Errorf("%d records in %d bytes, %v", len(list), len(field), err)
	}
}

func TestNextHopAliases(t *testing.T) {
	for name, want := range map[string]string{
		// The first three are the examples of RFC 9532 §2.1.
		`comma,name.example.com`:      "comma%2Cname.example.com",
		`dot\.label.example.com`:      "dot%5C.label.example.com",
		`backslash\\name.example.com`: "backslash%5C%5Cname.example.com",
		`a\013\010\"%\255_~.test`:     "a%0D%0A%22%25%FF_~.test",
	} {
		response := Response{FromDNS: true, CNAMEs: []string{name, "b.test"}}
		if got := *response.NextHopAliases(); got != want+",b.test" {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}

func TestLongChainOfAliasesKeepsItsEnd(t *testing.T) {
	long := strings.Repeat(strings.Repeat(",", 63)+".", 3) + "test"
	response := Response{FromDNS: true, CNAMEs: append(slices.Repeat([]string{long}, 15), "last.test")}
	got := *response.NextHopAliases()
	if len(got) > maxAliases || !strings.HasSuffix(got, ".test,last.test") {
		t.Errorf("got %d bytes: %s", len(got), got)
	}
}
