package interop

import (
	"fmt"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// aliased is a zone in which shop.test can be reached only by its alias and the port.
func aliased[P int | uint16](port P) string {
	return zoneHead + fmt.Sprintf("shop HTTPS 0 www\nwww CNAME cdn\ncdn HTTPS 1 . alpn=h2 port=%d\ncdn A 127.0.0.1\n", port)
}

func TestCurlWithBINDAndUnbound(t *testing.T) {
	l := labtest.New(t)
	bind := startBIND(t, aliased(l.Origin(&lab.Origin{Name: "the shop"}).Port), "", "")
	resolver := startUnbound(l, bind, "")
	for _, dns := range []string{bind, "tcp://" + bind, resolver.plain, resolver.tls, resolver.https} {
		p := startProxy(l, dns)
		for _, scheme := range []string{"http", "socks5h", "socks4a"} {
			labtest.Contains(t, p.curl(scheme, "https://shop.test/"), "HTTP/2 200", "the shop")
			labtest.Contains(t, p.curl(scheme, "http://shop.test/"), "Seen-Sni: shop.test", "the shop")
		}
	}
}

func TestBrokenSignatureFailsClosed(t *testing.T) {
	l := labtest.New(t)
	reached := l.Origin(&lab.Origin{Name: "reached"})
	signed, anchor := sign(t, zoneHead+fmt.Sprintf("good A 127.0.0.1\nbad A 127.0.0.1\n_%d._https.good HTTPS 1 good\n_%[1]d._https.bad HTTPS 777 bad\n", reached.Port))
	resolver := startUnbound(l, startBIND(t, strings.Replace(signed, "777 bad", "778 bad", 1), "", ""), "trust-anchor-file: "+anchor)
	for _, dns := range []string{resolver.tls, resolver.https} {
		p, before := startProxy(l, dns), reached.Connections()
		labtest.Contains(t, p.curl("http", fmt.Sprint("http://bad.test:", reached.Port)), "502", "protected DNS", "SERVFAIL")
		if output, err := try(t, "curl", "-sS", "--cacert", p.caFile, "-x", p.addr, fmt.Sprint("https://bad.test:", reached.Port)); err == nil {
			t.Errorf("the tunnel opened: %s", output)
		}
		labtest.Equal(t, "connections", reached.Connections(), before)
		labtest.Contains(t, p.curl("http", fmt.Sprint("http://good.test:", reached.Port)), "reached")
		labtest.Contains(t, run(t, binary, "resolve", "--dns", dns, "--ca-file", p.caFile, fmt.Sprint("good.test:", reached.Port)), "AD: validated")
	}
}

func TestDigGetsEverythingInOneQuery(t *testing.T) {
	l := labtest.New(t)
	p, address := startTLSProxy(l, startBIND(t, aliased(8443), "", ""), "--doh", "--deny", "ns.test")
	dig := func(args ...string) string {
		output := run(t, "dig", append(args, "@127.0.0.1", "-p", strings.TrimPrefix(address, "127.0.0.1:"), "+tls-ca="+p.caFile)...)
		return strings.Join(strings.Fields(output), " ")
	}
	for _, method := range []string{"+https", "+https-get"} {
		answer, additional, _ := strings.Cut(dig(method, "shop.test", "HTTPS"), "ADDITIONAL SECTION")
		labtest.Contains(t, answer, "HTTPS 0 www.test.")
		labtest.Contains(t, additional, "CNAME cdn.test.", `HTTPS 1 . alpn="h2" port=8443`, "A 127.0.0.1")
	}
	labtest.Contains(t, dig("+https", "ns.test", "A"), "status: REFUSED")
}
