package proxy_test

import (
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestRequestHeadLimit(t *testing.T) {
	const maxHead = 64 << 10
	f := newFixture(t)
	start := "GET " + f.plainURL("") + " HTTP/1.0\r\nX: "
	const end = "\r\n\r\n"
	headOfSize := func(size int) string {
		return start + strings.Repeat("x", size-len(start)-len(end)) + end
	}

	labtest.Check(t, f.dial(f.addr()).checkStatus(headOfSize(maxHead), 200))
	labtest.Check(t, f.dial(f.addr()).checkStatus(headOfSize(maxHead+1), 431))

	for name, request := range map[string]string{
		"a head far over the limit": headOfSize(maxHead + 1<<20),
		"a line without an end":     "GET /" + strings.Repeat("x", 70<<10),
	} {
		// The proxy reads on for only half a second after it has refused, so a client that was slower tries again.
		labtest.Eventually(t, "a 431 for "+name, func() bool {
			conn := f.dial(f.addr())
			defer conn.Close()
			return conn.checkStatus(request, 431) == nil
		})
	}
}

func TestClientHelloLimit(t *testing.T) {
	const (
		recordHeader = "\x16\x03\x01\x00\x04"
		helloHeader  = "\x01\x01\x00\x01" // announces 64 KiB and one byte
	)
	f := newFixture(t)
	authority := f.publish(f.echoServer(), serviceRecord(1, f.echoServer()))
	f.tunnel("connect", authority).send(recordHeader + helloHeader)
	f.awaitLog("over 64 KiB")
}

func TestOpenConnectionLimits(t *testing.T) {
	for name, tt := range map[string]struct {
		total, perClient int
		want             string
	}{
		"in total":   {total: 2, want: "503 svcbproxy; error=connection_limit_reached"},
		"per client": {perClient: 2, want: "--client-connections"},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withAdmin()
			f.cfg.MaxConnections = tt.total
			f.cfg.ClientConnections = tt.perClient
			authority := loopback(f.echoServer())
			first := f.tunnel("connect", authority)
			f.tunnel("connect", authority)

			openAnother := func() error { return f.dial(f.addr()).connect(authority) }
			f.awaitExplanation(openAnother, tt.want)

			first.Close()
			f.awaitOpenConnections(1)
			f.tunnel("socks5", authority)
		})
	}
}

func TestClientRateLimit(t *testing.T) {
	f := newFixture(t)
	f.cfg.ClientRate = 1
	authority := loopback(f.echoServer())
	f.tunnel("connect", authority)

	refused := false
	for tries := 0; tries < 20 && !refused; tries++ { // until two come within one second
		_, err := f.tryTunnel("connect", authority)
		refused = err != nil && strings.Contains(err.Error(), "--client-rate")
	}
	labtest.Equal(t, "a refusal that names --client-rate", refused, true)

	labtest.Eventually(t, "the client is served again", func() bool {
		_, err := f.tryTunnel("socks5", authority)
		return err == nil
	})
}
