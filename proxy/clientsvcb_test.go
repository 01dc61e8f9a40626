package proxy_test

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"
	"github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestRecordsComeThroughEveryDoor(t *testing.T) {
	forEachDoor(t, askingDoors, func(t *testing.T, f *fixture, door string) {
		port := f.echoServer()
		f.Zone(`_%d._https.a.test HTTPS 0 pool.test
			pool.test CNAME cdn.test
			cdn.test HTTPS 2 backup.test
			cdn.test HTTPS 1 . alpn=h2 port=1443
			a.test CNAME one.test
			one.test CNAME two.test
			two.test A 127.0.0.1
			plain.test A 127.0.0.1`, port)
		records := fmt.Sprintf("; _%d._https.a.test. HTTPS 0 pool.test.; pool.test. CNAME cdn.test.", port) +
			"; cdn.test. HTTPS 1 . alpn=h2 port=1443; cdn.test. HTTPS 2 backup.test."
		open := "200"
		if door == "connect-udp h1" {
			open = "101"
		}

		got := f.askThrough(door, hostPort("a.test", port), askHTTPS)
		labtest.Equal(t, "answer", got.summary(), open+records)
		labtest.Equal(t, "status", got.proxyStatus(), `svcbproxy; next-hop="127.0.0.1"; next-hop-aliases="one.test,two.test"`)

		got = f.askThrough(door, hostPort("a.test", port), askHTTPS, cancelOn("https"))
		labtest.Equal(t, "cancelled", got.summary(), "307 https"+records)

		got = f.askThrough(door, hostPort("plain.test", port), askHTTPS, cancelOn("https"))
		labtest.Equal(t, "without records", got.summary(), open)
		labtest.Equal(t, "status", got.proxyStatus(), `svcbproxy; next-hop="127.0.0.1"; next-hop-aliases=""`)

		got = f.askThrough(door, hostPort("plain.test", port), "Proxy-DNS-SVCB-Request: ?1", cancelOn("https"))
		labtest.Equal(t, "without asking", got.summary(), open+"; no field")
		labtest.Equal(t, "status", got.proxyStatus(), fmt.Sprintf(`svcbproxy; next-hop="127.0.0.1:%d"`, port))
	})
}

func TestClientUsesECHAndHTTP3FromTheRecords(t *testing.T) {
	forEachDoor(t, []string{"connect-udp h1", "connect-udp h3"}, func(t *testing.T, f *fixture, door string) {
		origin := f.Origin(&lab.Origin{Name: "shop", Protocols: []string{"h3"}})
		f.Zone(`shop.test HTTPS 0 cdn.test
			cdn.test HTTPS 1 . alpn=h3 port=%d ech=%s
			cdn.test A 127.0.0.1`, origin.Port, f.ECH(origin))

		first := f.askThrough("connect-h2", "shop.test:443", askHTTPS, cancelOn("h3-alpn, ech-defined"))
		labtest.Contains(t, first.summary(), "307 h3-alpn, ech-defined;")
		labtest.Equal(t, "connections to the origin", origin.Connections(), 0)

		endpoint, echConfigs := first.choice()
		flow, err := f.tryFlow(door, endpoint)
		labtest.Check(t, err)
		config := f.clientTLS("shop.test", "h3")
		config.EncryptedClientHelloConfigList = echConfigs
		transport := &quic.Transport{Conn: f.listenUDP()}
		defer transport.Close()
		limits := &quic.Config{HandshakeIdleTimeout: labtest.Patience, InitialPacketSize: 1200}
		conn, err := transport.Dial(f.context(), f.forwardPort(flow), config, limits)
		labtest.Check(t, err)

		got := f.getWith(new(http3.Transport).NewClientConn(conn), "https://shop.test/")
		labtest.Equal(t, "response", got.summary(), "200 shop")
		labtest.Equal(t, "protocol", got.originSaw("Protocol"), "HTTP/3.0")
		labtest.Equal(t, "ECH", got.originSaw("Ech"), "true")
	})
}

// fetchWithOwnECH makes an https request inside a tunnel. With configs, the server must accept ECH.
func (c *rawConn) fetchWithOwnECH(serverName string, configs []byte) string {
	config := c.f.clientTLS(serverName)
	config.EncryptedClientHelloConfigList = configs
	got := c.f.newRawConn(tls.Client(c, config)).exchange("GET / HTTP/1.1\r\nHost: %s\r\n\r\n", serverName)
	return strings.TrimSpace(got.body)
}

func TestClientKeepsATunnelThatLeadsToItsChoice(t *testing.T) {
	f := newFixture(t)
	origin := f.tlsOrigin("own")
	authority := f.publish(origin.Port, serviceRecord(1, origin.Port, "ech="+f.ECH(origin)))

	got := f.ask(authority, askHTTPS)

	_, echConfigs := got.choice()
	labtest.Equal(t, "has an ECH key", echConfigs != nil, true)
	labtest.Equal(t, "origin", got.conn.fetchWithOwnECH("a.test", echConfigs), "own")
}

func TestClientThatAsksIsConnectedAsAsked(t *testing.T) {
	f := newFixture(t)
	other := f.tlsOrigin("other")
	authority := f.publish(f.tlsOrigin("own").Port, serviceRecord(1, other.Port))

	labtest.Equal(t, "asking", f.ask(authority, askHTTPS).conn.fetchTLS("a.test"), "own")
	labtest.Equal(t, "connections to the record's endpoint", other.Connections(), 0)
	labtest.Equal(t, "not asking", f.tunnel("connect", authority).fetchTLS("a.test"), "other")
}

func TestSecondConnectIsNotDiverted(t *testing.T) {
	// Each target has records of its own, which lead to another server.
	const zone = `a.test HTTPS 1 %[1]s port=%[2]d %[4]s
		%[1]s A 127.0.0.1
		_%[2]d._https.%[1]s HTTPS 1 %[1]s port=%[3]d`
	for _, tt := range []struct {
		name, target string
		ech          bool
	}{
		{"another host", "cdn.test", false},
		{"another host, with ECH", "cdn.test", true},
		{"the ECH public name", lab.PublicName, true},
		{"another port", "a.test", false},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := newFixture(t)
			chosen := f.tlsOrigin("chosen")
			var params string
			if tt.ech {
				params = "ech=" + f.ECH(chosen)
			}
			f.Zone(zone, tt.target, chosen.Port, f.tlsOrigin("elsewhere").Port, params)

			endpoint, echConfigs := f.ask("a.test:443", askHTTPS, cancelOn("https")).choice()

			labtest.Equal(t, "second CONNECT", f.tunnel("connect", endpoint).fetchWithOwnECH("a.test", echConfigs), "chosen")
			labtest.Equal(t, "the target as a site, by SOCKS", f.tunnel("socks5", endpoint).fetchTLS(tt.target), "elsewhere")
			if tt.target != "a.test" {
				labtest.Equal(t, "the target as a site", f.tunnel("connect", endpoint).fetchTLS(tt.target), "elsewhere")
			}
		})
	}
}

func TestSecondConnectToAPortWithASchemeIsNotDiverted(t *testing.T) {
	f := newFixture(t).withUsers()
	chosen := f.greetingServer("chosen")
	f.cfg.Schemes = map[uint16]string{chosen: "foo"}
	f.Zone(`_foo.a.test SVCB 1 cdn.test port=%[1]d
		cdn.test A 127.0.0.1
		_%[1]d._foo.cdn.test SVCB 1 cdn.test port=%[2]d`, chosen, f.greetingServer("elsewhere"))

	f.as("sha").ask("a.test:8000", `Proxy-DNS-SVCB-Request: SVCB;name="_foo.a.test"`)

	f.as("sha").tunnel("connect", hostPort("cdn.test", chosen)).expect("chosen")
	f.as("apr1").tunnel("connect", hostPort("cdn.test", chosen)).expect("elsewhere")
}

func TestSecondConnectUDPIsNotDiverted(t *testing.T) {
	f := newFixture(t)
	chosen, _ := f.udpEchoServer()
	elsewhere, _ := f.udpEchoServer()
	f.cfg.Schemes = map[uint16]string{chosen: "https"} // as on port 443
	f.Zone(`a.test HTTPS 1 cdn.test alpn=h3 port=%[1]d
		cdn.test A 127.0.0.1
		_%[1]d._https.cdn.test HTTPS 1 cdn.test alpn=h3 port=%[2]d`, chosen, elsewhere)
	nextHop := func() string { return f.askThrough("connect-udp h1", hostPort("cdn.test", chosen)).proxyStatus() }
	labtest.Contains(t, nextHop(), loopback(elsewhere)+`"`)

	f.ask("a.test:443", askHTTPS, cancelOn("h3-alpn"))

	labtest.Contains(t, nextHop(), loopback(chosen)+`"`)
}

// No host here has an address, so a request that is not cancelled ends in a 502.
func TestWhichRecordsAreToldAndWhichConditionsHold(t *testing.T) {
	const all = "https, h3-alpn, ech-defined"
	for _, tt := range []struct{ name, zone, door, authority, request, conditions, want string }{
		{name: "no condition", zone: "a.test HTTPS 0 b.test", want: "502; a.test. HTTPS 0 b.test."},
		{name: "no record", conditions: all, want: "502"},
		{name: "only a CNAME", zone: "a.test CNAME b.test", conditions: all, want: "502"},
		{name: "only an alias", zone: "a.test HTTPS 0 b.test", conditions: all, want: "307 https; a.test. HTTPS 0 b.test."},
		{name: "an alias to the root", zone: "a.test HTTPS 0 .", conditions: all, want: "307 https; a.test. HTTPS 0 ."},
		{name: "beside an alias", zone: "a.test HTTPS 1 . alpn=h3\na.test HTTPS 0 b.test", want: "502; a.test. HTTPS 0 b.test."},
		{name: "a loop", zone: "a.test HTTPS 0 b.test\nb.test HTTPS 0 a.test", conditions: all, want: "502"},
		{name: "malformed", zone: "a.test HTTPS 1 . alpn=h3\na.test RAW 0001000003", conditions: all, want: "502"},
		{
			name: "unknown to the proxy", zone: "a.test HTTPS 1 . mandatory=key700 key700=x",
			want: "502; a.test. HTTPS 1 . mandatory=key700 key700=x",
		},
		{
			name: "only the best priority", zone: "a.test HTTPS 2 . alpn=h3\na.test HTTPS 1 .", conditions: "h3-alpn",
			want: "502; a.test. HTTPS 1 .; a.test. HTTPS 2 . alpn=h3",
		},
		{
			name: "a tie", zone: "a.test HTTPS 1 . alpn=h3\na.test HTTPS 1 . ech=AAA=", conditions: "ech-defined, other, h3-alpn",
			want: "307 ech-defined, h3-alpn; a.test. HTTPS 1 . alpn=h3; a.test. HTTPS 1 . ech=AAA=",
		},
		{
			name: "h3 for UDP", zone: "a.test HTTPS 1 . alpn=h3", door: "connect-udp h1", conditions: "h3-alpn",
			want: "502; a.test. HTTPS 1 . alpn=h3",
		},
		{
			name: "port 80", zone: "a.test CNAME b.test\nb.test HTTPS 1 .", authority: "a.test:80", conditions: "https",
			want: "307 https; a.test. CNAME b.test.; b.test. HTTPS 1 .",
		},
		{
			name: "by name", zone: "_8000._foo.b.test SVCB 0 c.test\nc.test SVCB 1 . alpn=h3", conditions: all,
			request: `SVCB;name="_8000._foo.B.test."`, want: "307 h3-alpn; _8000._foo.b.test. SVCB 0 c.test.; c.test. SVCB 1 . alpn=h3",
		},
		{name: "its own name", zone: "a.test HTTPS 1 .", request: `HTTPS;name="a.test"`, want: "502; a.test. HTTPS 1 ."},
		{name: "SVCB without a scheme", zone: "a.test SVCB 1 .\na.test HTTPS 2 .", request: "SVCB", want: "502; a.test. SVCB 1 ."},
		{
			name: "SVCB with a scheme", zone: "_7000._foo.a.test SVCB 1 b.test", authority: "a.test:7000", request: "SVCB",
			want: "502; _7000._foo.a.test. SVCB 1 b.test.",
		},
	} {
		t.Run(tt.name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Schemes = map[uint16]string{7000: "foo"}
			f.Zone("%s", tt.zone)
			request := "Proxy-DNS-SVCB-Request: " + cmp.Or(tt.request, "HTTPS")

			got := f.askThrough(cmp.Or(tt.door, "connect"), cmp.Or(tt.authority, "a.test:443"), request, cancelOn(tt.conditions))

			labtest.Equal(t, "answer", got.summary(), tt.want)
		})
	}
}

func TestCancelledConnectDialsNothingAndIsNoFailure(t *testing.T) {
	f := newFixture(t).withAdmin()
	origin := f.tlsOrigin("own")
	authority := f.publish(origin.Port, "1 . alpn=h3")

	conn := f.sendRaw("CONNECT %s HTTP/1.1\r\n%s\r\n%s\r\n\r\nGET /proxy.pac HTTP/1.1\r\n\r\n", authority, askHTTPS, cancelOn("h3-alpn"))

	labtest.Equal(t, "status", conn.readResponse().StatusCode, 307)
	conn.expectEnd()
	f.awaitLog(`"outcome":"cancelled"`)
	labtest.Equal(t, "connections", origin.Connections(), 0)
	listing := f.admin("GET", "/api/connections").body
	labtest.Contains(t, listing, "cancelled")
	labtest.Lacks(t, listing, `"failed":true`)
}

func TestRecordsComeWithTheTTLThatIsLeft(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test 300 HTTPS 1 .")
	labtest.Eventually(t, "the TTL falls", func() bool {
		got := f.ask("a.test:443", askHTTPS, cancelOn("https"))
		got.conn.Close()
		ttl := got.records[0].Header().Ttl
		return 0 < ttl && ttl < 300
	})
}

func TestFailuresWithAClientThatAsks(t *testing.T) {
	t.Run("a refused connection brings the records", func(t *testing.T) {
		f := newFixture(t)
		got := f.ask(f.publish(f.ClosedPort(), "1 b.test"), askHTTPS)
		labtest.Contains(t, got.summary(), "502;", "HTTPS 1 b.test.")
		labtest.Contains(t, got.proxyStatus(), "connection_refused")
	})
	forEach(t, []string{"plain", "encrypted"}, func(t *testing.T, f *fixture, transport string) {
		want := "200"
		if transport == "encrypted" {
			f.cfg.DNS.Servers, want = []string{f.EncryptedDNS("tls")}, "502"
			f.cfg.DNS.RootCAs = f.CA.Pool()
		}
		port := f.echoServer()
		f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, fmt.Sprintf("_%d._https.a.test HTTPS", port)))
		labtest.Equal(t, "answer", f.ask(f.publish(port, "1 ."), askHTTPS, cancelOn("https")).summary(), want)
	})
}

func TestNextHopAliases(t *testing.T) {
	f := newFixture(t)
	f.cfg.DenyNet = networks("::1/128") // where the server does not listen
	port := f.echoServer()
	f.Zone(`_%d._https.hinted.test HTTPS 1 hinted.test ipv4hint=127.0.0.1
		odd.test CNAME a,b\"c.test
		a,b\"c.test A 127.0.0.1
		split.test CNAME four.test
		four.test A 127.0.0.1`, port)
	f.DNS.SetHook(func(query string, reply *dns.Msg) bool {
		if query == "split.test AAAA" {
			reply.Answer[0].(*dns.CNAME).Target = "six.test."
		}
		return true
	})
	for host, want := range map[string]string{
		"127.0.0.1":   "",
		"localhost":   "",
		"hinted.test": "",
		"odd.test":    `; next-hop-aliases="a%2Cb%22c.test"`,
		"split.test":  `; next-hop-aliases="four.test"`,
	} {
		got := f.ask(hostPort(host, port), askHTTPS)
		labtest.Equal(t, host, got.proxyStatus(), `svcbproxy; next-hop="127.0.0.1"`+want)
	}
}
