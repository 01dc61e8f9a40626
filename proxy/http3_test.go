package proxy_test

// HTTP/3 to origins. A lab origin without it has a silent UDP port, which is how blocked UDP looks.

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestHTTP3OnTheFirstRequest(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 . alpn=h3,h2 port=%d ipv4hint=127.0.0.1", f.http3Origin("").Port)
	got := f.get("http://a.test/")
	labtest.Equal(t, "protocol", got.originSaw("Protocol"), "HTTP/3.0")
	f.awaitLog(`"protocol":"h3"`)
}

// expectQUICOnlyOnce fetches two sites that share endpoints whose UDP is blocked. The first request must turn to TCP
// after one attempt over QUIC, and the second must start with TCP.
func (f *fixture) expectQUICOnlyOnce() {
	f.T.Helper()
	for i, want := range [][]string{{"quic", "tcp"}, {"tcp"}} {
		host := fmt.Sprintf("site%d.test", i+1)
		f.fillDNSCache(host, 443)
		got := f.expectGet("http://"+host, "200")
		labtest.Equal(f.T, "protocol", got.originSaw("Protocol"), "HTTP/2.0")

		f.awaitLog(host)
		attempts := f.attemptedTransports(i + 1)
		first := attempts[:min(len(want), len(attempts))] // more follow while a handshake is slow
		if !slices.Equal(first, want) {
			f.T.Errorf("the attempts for %s were %v, and should start with %v", host, attempts, want)
		}
	}
}

func TestBlockedUDPCostsOneAttemptDelayOnce(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.cfg.AttemptDelay = shortAttemptDelay
	f.Zone(`*.test HTTPS 1 b.test alpn=h3,h2 port=%d
		b.test A 127.0.0.1`, f.tlsOrigin("").Port)
	f.expectQUICOnlyOnce()
}

func TestBlockedUDPCostsOneAttemptHoweverManyAddresses(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.cfg.AttemptDelay = shortAttemptDelay
	port := f.tlsOrigin("").Port
	zone := fmt.Sprintf(`*.test HTTPS 1 b.test port=%[1]d alpn=h3 no-default-alpn
		*.test HTTPS 2 c.test port=%[1]d
		c.test A 127.0.0.1`, port)
	for _, ip := range []string{"127.0.0.2", "127.0.0.3", "127.0.0.4"} {
		zone += "\nb.test A " + ip
		f.Start(&lab.Origin{Listen: hostPort(ip, port)}) // where loopback lacks the address, it is silent anyway
	}
	f.Zone("%s", zone)
	f.expectQUICOnlyOnce()
}

func TestHTTP3ConnectionThatGoesSilentIsReplaced(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = shortAttemptDelay
	link := f.Link(f.http3Origin("").Addr, 0)
	f.Zone("a.test HTTPS 1 . alpn=h3,h2 port=%d ipv4hint=127.0.0.1", link.Addr.Port())
	const request = "GET http://a.test/ HTTP/1.0\r\n\r\n"

	link.RejectTCP.Store(true) // so that QUIC wins however slow its handshake is
	labtest.Equal(t, "protocol before", f.exchange(request).originSaw("Protocol"), "HTTP/3.0")

	link.RejectTCP.Store(false)
	link.DropUDP.Store(true)
	conn := f.sendRaw(request)
	// The proxy notices when a request gets no packet at all in return, and one from before the cut may still be on its
	// way to the first. So more requests follow, until the first is answered.
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		conn.reader.Peek(1)
	}()
	for waiting := true; waiting; {
		select {
		case <-answered:
			waiting = false
		case <-time.After(time.Second):
			f.sendRaw(request)
		}
	}
	labtest.Equal(t, "protocol after", conn.readResponse().originSaw("Protocol"), "HTTP/2.0")
}
