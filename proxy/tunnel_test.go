package proxy_test

// Opening a tunnel: where it leads, and how it is granted or refused.

import (
	"fmt"
	"net"
	"strings"
	"testing"

	"github.com/dunglas/httpsfv"
	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestTunnelFollowsAliasAndPort(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.Zone(`a.test HTTPS 0 cdn.test
			cdn.test HTTPS 1 . port=%d
			cdn.test A 127.0.0.1`, f.tlsOrigin("cdn").Port)
		labtest.Equal(t, "origin", f.tunnel(door, "A.test.:443").fetchTLS("a.test"), "cdn")
	})
}

func TestBytesSentWithTheRequestArrive(t *testing.T) {
	f := newFixture(t)
	port := f.echoServer()
	withRecord := f.publish(port, serviceRecord(1, f.silentServer()))
	early := strings.Repeat("e", 9000)

	for _, authority := range []string{loopback(port), withRecord} {
		conn := f.sendRaw("CONNECT %s HTTP/1.1\r\nContent-Length: 3\r\n\r\n%s", authority, early)
		conn.halfClose()
		conn.readHead()
		labtest.Equal(t, "echo from "+authority, conn.readToEnd(), early)
	}

	conn := f.sendRaw("%s", socksGreeting+socksConnect+socksLoopback+portBytes(port)+"early")
	conn.expect(socksNoAuth + socksSucceeded + socksEmptyAddress + "early")
}

func TestThreeByteSOCKSGreetingIsAnswered(t *testing.T) {
	f := newFixture(t)
	f.sendRaw(socksGreeting).expect(socksNoAuth)
}

func TestIPv6Destination(t *testing.T) {
	f := newFixture(t)
	addr, err := f.ServeTCP("[::1]:0", func(conn *net.TCPConn) { fmt.Fprint(conn, "six") })
	if err != nil {
		t.Skip("this machine has no IPv6 loopback")
	}
	f.tunnel("socks5", addr.String()).expect("six")
	f.tunnel("connect", addr.String()).expect("six")
}

func TestUsualRecordConnectsAtOnce(t *testing.T) {
	f := newFixture(t)
	f.cfg.Upgrade = "off"
	port := f.echoServer()
	authority := f.publish(port, "1 . alpn=h2,h3")

	resp := f.sendRaw("CONNECT %s HTTP/1.1\r\n\r\n", authority).readHead()

	// The proxy names the next hop only if that does not depend on the client's first bytes.
	want := fmt.Sprintf(`svcbproxy; next-hop="%s"`, loopback(port))
	labtest.Equal(t, "Proxy-Status", resp.Header.Get("Proxy-Status"), want)
	labtest.Equal(t, "fields", fieldNames(resp.Header), "Proxy-Status")
}

// proxyError returns the error type in a response's Proxy-Status field (RFC 9209 §2.1.1).
func proxyError(t *testing.T, r response) string {
	list, err := httpsfv.UnmarshalList(r.Header["Proxy-Status"])
	labtest.Check(t, err)
	value, _ := list[0].(httpsfv.Item).Params.Get("error")
	token, _ := value.(httpsfv.Token)
	return string(token)
}

func TestRefusalsAreSpecific(t *testing.T) {
	f := newFixture(t)
	closedPort := f.ClosedPort()
	f.Zone("quic.test HTTPS 1 . alpn=h3 no-default-alpn port=%d ipv4hint=127.0.0.1", closedPort)
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "broken.test A"))
	const pipelined = "GET http://pipelined.test/ HTTP/1.1\r\nHost: a\r\n\r\n"

	for _, tt := range []struct {
		authority  string
		status     int
		proxyError string
		socksReply string
	}{
		{"nowhere.test:443", 502, "dns_error", "host unreachable"},
		{"broken.test:443", 502, "dns_error", "host unreachable"},
		{"quic.test:443", 502, "destination_unavailable", "host unreachable"},
		{loopback(closedPort), 502, "connection_refused", "connection refused"},
		{hostPort("0.0.0.0", closedPort), 403, "destination_ip_prohibited", "not allowed"},
		{f.addr(), 403, "destination_ip_prohibited", "not allowed"},
		{hostPort("2130706433", closedPort), 400, "http_request_error", "general SOCKS server failure"},
	} {
		conn := f.dial(f.addr())
		got := conn.exchange("CONNECT %s HTTP/1.1\r\n\r\n"+pipelined, tt.authority)
		labtest.Equal(t, "status for "+tt.authority, got.StatusCode, tt.status)
		labtest.Equal(t, "error for "+tt.authority, proxyError(t, got), tt.proxyError)
		labtest.Equal(t, "lines in the body for "+tt.authority, strings.Count(got.body, "\n"), 1)
		conn.expectEnd() // without an answer to the pipelined request

		f.expectRefusal("socks5", tt.authority, tt.socksReply)
	}
}

func TestUnsupportedSOCKSRequestsAreRefused(t *testing.T) {
	const (
		unknownAddressType      = "\x09"
		commandNotSupported     = "\x05\x07"
		addressTypeNotSupported = "\x05\x08"
	)
	f := newFixture(t)

	conn := f.sendRaw("%s", socksGreeting+socksBind+socksLoopback+portBytes(f.ClosedPort()))
	conn.expect(socksNoAuth + commandNotSupported)

	conn = f.sendRaw(socksGreeting + socksConnect + unknownAddressType)
	conn.expect(socksNoAuth + addressTypeNotSupported)
}

func TestSchemeRoutesAnyProtocol(t *testing.T) {
	f := newFixture(t)
	f.cfg.Schemes = map[uint16]string{5432: "postgresql"}
	f.Zone(`_5432._postgresql.db.test SVCB 0 pool.test
		pool.test SVCB 1 . port=%d
		pool.test SVCB 2 . port=%d
		pool.test A 127.0.0.1`, f.ClosedPort(), f.greetingServer("replica"))
	f.tunnel("socks5", "db.test:5432").expect("replica")
}

func TestNoSVCBAsksForAddressesOnly(t *testing.T) {
	f := newFixture(t)
	f.cfg.NoSVCB = []string{"*.test"}
	authority := f.publish(f.http1Origin("own").Port, serviceRecord(1, f.http1Origin("service").Port))

	labtest.Equal(t, "origin", f.tunnel("connect", authority).fetchTLS("a.test"), "own")
	labtest.Lacks(t, fmt.Sprint(f.DNS.Queries()), "HTTPS")
}
