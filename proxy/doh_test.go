package proxy_test

import (
	"bytes"
	"encoding/base64"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func packQuery(t testing.TB, name string, rrType uint16) []byte {
	query := new(dns.Msg).SetQuestion(name+".", rrType)
	query.SetEdns0(1232, false)
	packed, err := query.Pack()
	labtest.Check(t, err)
	return packed
}

// A dnsReply lists the owner and type of each record in a section.
type dnsReply struct{ rcode, answer, additional string }

// queryDoH asks the proxy's DoH server.
func (f *fixture) queryDoH(name string, rrType uint16) dnsReply {
	f.T.Helper()
	query := bytes.NewReader(packQuery(f.T, name, rrType))
	req := f.newRequest("POST", "https://proxy.test/dns-query", query, "Content-Type: application/dns-message")
	got := f.do(f.http2Client(), req)
	var reply dns.Msg
	labtest.Check(f.T, reply.Unpack([]byte(got.body)))
	labtest.Equal(f.T, "the reply has an OPT record", reply.IsEdns0() != nil, true)
	return dnsReply{dns.RcodeToString[reply.Rcode], listRecords(reply.Answer), listRecords(reply.Extra)}
}

func listRecords(section []dns.RR) string {
	var records []string
	for _, rr := range section {
		if header := rr.Header(); header.Rrtype != dns.TypeOPT {
			records = append(records, header.Name+" "+dns.Type(header.Rrtype).String())
		}
	}
	return strings.Join(records, ", ")
}

func TestDoHFillsTheAdditionalSectionUnderPolicy(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.DoH = true
	f.cfg.Rules = denyHosts(t, "bad.test")
	f.Zone(`a.test HTTPS 0 b.test
		b.test   HTTPS 1 c.test
		b.test   HTTPS 2 bad.test
		c.test   A     127.0.0.1
		c.test   MX    1 a.test
		bad.test A     127.0.0.2
		via.test CNAME bad.test`)
	refused := dnsReply{rcode: "REFUSED"}

	want := dnsReply{"NOERROR", "a.test. HTTPS", "b.test. HTTPS, b.test. HTTPS, c.test. A"}
	labtest.Equal(t, "HTTPS", f.queryDoH("A.test", dns.TypeHTTPS), want)

	lookups := f.DNS.Lookups()
	labtest.Equal(t, "cached", f.queryDoH("c.test", dns.TypeA), dnsReply{"NOERROR", "c.test. A", ""})
	labtest.Equal(t, "denied", f.queryDoH("bad.test", dns.TypeA), refused)
	labtest.Equal(t, "denied, with a port prefix", f.queryDoH("_8443._https.bad.test", dns.TypeHTTPS), refused)
	labtest.Equal(t, "look-ups for what was cached or denied", f.DNS.Lookups()-lookups, 0)

	labtest.Equal(t, "denied on the way", f.queryDoH("via.test", dns.TypeA), refused)
	labtest.Equal(t, "another type", f.queryDoH("c.test", dns.TypeMX), dnsReply{"NOERROR", "c.test. MX", ""})
	labtest.Equal(t, "no such name", f.queryDoH("none.test", dns.TypeA), dnsReply{rcode: "NXDOMAIN"})

	f.awaitLog(`"origin":"a.test:443"`, `"outcome":"ok"`)
	f.awaitLog(`"origin":"bad.test:443"`, `"outcome":"denied"`)
	f.awaitLog(`"origin":"via.test:443"`, `"outcome":"denied"`, `"rule":"blocked"`)
}

func TestDoHIsOptInAndChecksItsClients(t *testing.T) {
	f := newFixture(t).withTLS()
	path := "/dns-query?dns=" + base64.RawURLEncoding.EncodeToString(packQuery(t, "a.test", dns.TypeA))
	status := func(fields ...string) int {
		return f.getWith(f.http2Client(), "https://proxy.test"+path, fields...).StatusCode
	}
	labtest.Equal(t, "while off", status(), 400)

	f.withUsers()
	f.cfg.DoH = true
	f.reload()
	password := "Authorization: " + basicAuth("sha:secret")
	labtest.Equal(t, "without a password", status(), 401)
	f.awaitLog(`"status":401`, `"outcome":"unauthenticated"`)
	labtest.Equal(t, "with a password", status(password), 200)

	plain := f.exchange("GET %s HTTP/1.0\r\n%s\r\n\r\n", path, password)
	labtest.Equal(t, "without TLS", plain.StatusCode, 400)
}
