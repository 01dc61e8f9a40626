package proxy

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func packQuery(t testing.TB, name string, rrType uint16) []byte {
	query, err := new(dns.Msg).SetQuestion(name+".", rrType).SetEdns0(1232, false).Pack()
	labtest.Check(t, err)
	return query
}

// ask returns the reply's code, and the owner and type of each record in its Answer and Additional sections.
func (f *fixture) ask(name string, rrType uint16) string {
	f.T.Helper()
	req := f.request("POST", "https://proxy.test/dns-query", bytes.NewReader(packQuery(f.T, name, rrType)), "Content-Type: application/dns-message")
	var reply dns.Msg
	labtest.Check(f.T, reply.Unpack([]byte(f.send(f.http2Client(), req).text)))
	words := []string{dns.RcodeToString[reply.Rcode]}
	for _, section := range [][]dns.RR{reply.Answer, reply.Extra[:len(reply.Extra)-1]} {
		for _, rr := range section {
			words = append(words, rr.Header().Name+dns.Type(rr.Header().Rrtype).String())
		}
		words = append(words, "|")
	}
	return strings.Join(words, " ")
}

func TestDoHFillsTheAdditionalSectionUnderPolicy(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.DoH, f.cfg.Rules = true, denyHosts(t, "bad.test")
	f.Zone(`a.test HTTPS 0 b.test
		b.test   HTTPS 1 c.test
		b.test   HTTPS 2 bad.test
		c.test   A     127.0.0.1
		c.test   MX    1 a.test
		bad.test A     127.0.0.2
		via.test CNAME bad.test`)
	labtest.Equal(t, "HTTPS", f.ask("A.test", dns.TypeHTTPS), "NOERROR a.test.HTTPS | b.test.HTTPS b.test.HTTPS c.test.A |")
	asked := len(f.DNS.Queries())
	labtest.Equal(t, "A", f.ask("c.test", dns.TypeA), "NOERROR c.test.A | |")
	labtest.Equal(t, "denied", f.ask("bad.test", dns.TypeA)+f.ask("_8443._https.bad.test", dns.TypeHTTPS), "REFUSED | |REFUSED | |")
	labtest.Equal(t, "queries for what was cached or denied", len(f.DNS.Queries()), asked)
	labtest.Equal(t, "denied on the way", f.ask("via.test", dns.TypeA), "REFUSED | |")
	labtest.Equal(t, "another type", f.ask("c.test", dns.TypeMX), "NOERROR c.test.MX | |")
	labtest.Equal(t, "no such name", f.ask("none.test", dns.TypeA), "NXDOMAIN | |")
	f.logged(`"origin":"a.test:443"`, `"outcome":"ok"`)
	f.logged(`"origin":"bad.test:443"`, `"outcome":"denied"`)
	f.logged(`"origin":"via.test:443"`, `"outcome":"denied"`, `"rule":"blocked"`)
}

func TestDoHIsOptInAndChecksItsClients(t *testing.T) {
	f := newFixture(t).withTLS()
	path := "/dns-query?dns=" + base64.RawURLEncoding.EncodeToString(packQuery(t, "a.test", dns.TypeA))
	status := func(headers ...string) int {
		return f.send(f.http2Client(), f.request("GET", "https://proxy.test"+path, nil, headers...)).StatusCode
	}
	labtest.Equal(t, "while off", status(), 400)
	f.withUsers().cfg.DoH = true
	labtest.Check(t, f.reload())
	const password = "Authorization: Basic c2hhOnNlY3JldA=="
	labtest.Equal(t, "without and with a password", fmt.Sprint(status(), status(password)), "401 200")
	f.logged(`"status":401`, `"outcome":"unauthenticated"`)
	labtest.Equal(t, "without TLS", f.raw("GET %s HTTP/1.0\r\n%s\r\n\r\n", path, password).answer().StatusCode, 400)
}
