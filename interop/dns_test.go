package interop

import (
	"fmt"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// aliasedZone is a zone in which shop.test can be reached only by its alias and the port.
func aliasedZone[P int | uint16](port P) string {
	return zoneHead + fmt.Sprintf("shop HTTPS 0 www\nwww CNAME cdn\ncdn HTTPS 1 . alpn=h2 port=%d\ncdn A 127.0.0.1\n", port)
}

func TestCurlWithBINDAndUnbound(t *testing.T) {
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{Name: "the shop"})
	bind := startBIND(t, aliasedZone(origin.Port), "", "")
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
	origin := l.Origin(&lab.Origin{Name: "reached"})
	signed, anchor := signZone(t, zoneHead+fmt.Sprintf(`
good A 127.0.0.1
bad  A 127.0.0.1
_%[1]d._https.good HTTPS 1   good
_%[1]d._https.bad  HTTPS 777 bad
`, origin.Port))
	tampered := strings.Replace(signed, "777 bad", "778 bad", 1)
	resolver := startUnbound(l, startBIND(t, tampered, "", ""), "trust-anchor-file: "+anchor)
	good, bad := fmt.Sprint("good.test:", origin.Port), fmt.Sprint("bad.test:", origin.Port)

	for _, dns := range []string{resolver.tls, resolver.https} {
		p := startProxy(l, dns)
		before := origin.Connections()
		labtest.Contains(t, p.curl("http", "http://"+bad), "502", "protected DNS", "SERVFAIL")
		output, err := try(t, "curl", "-sS", "--cacert", p.caFile, "-x", p.addr, "https://"+bad)
		if err == nil {
			t.Errorf("the tunnel opened: %s", output)
		}
		labtest.Equal(t, "connections", origin.Connections(), before)

		labtest.Contains(t, p.curl("http", "http://"+good), "reached")
		labtest.Contains(t, run(t, binary, "resolve", "--dns", dns, "--ca-file", p.caFile, good), "AD: validated")
	}
}

func TestDigGetsEverythingInOneQuery(t *testing.T) {
	l := labtest.New(t)
	bind := startBIND(t, aliasedZone(8443), "", "")
	p, address := startTLSProxy(l, bind, "--doh", "--deny", "ns.test")
	query := func(method, name, rrType string) string {
		output := dig(t, address, method, name, rrType, "+tls-ca="+p.caFile)
		return strings.Join(strings.Fields(output), " ")
	}
	for _, method := range []string{"+https", "+https-get"} {
		answer, additional, _ := strings.Cut(query(method, "shop.test", "HTTPS"), "ADDITIONAL SECTION")
		labtest.Contains(t, answer, "HTTPS 0 www.test.")
		labtest.Contains(t, additional, "CNAME cdn.test.", `HTTPS 1 . alpn="h2" port=8443`, "A 127.0.0.1")
	}
	labtest.Contains(t, query("+https", "ns.test", "A"), "status: REFUSED")
}
