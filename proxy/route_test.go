package proxy_test

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// withRoute adds a route, given as a format.
func (f *fixture) withRoute(format string, args ...any) *fixture {
	f.cfg.Routes = append(f.cfg.Routes, fmt.Sprintf(format, args...))
	if f.cfg.InterceptCA == "" {
		f.cfg.InterceptCA = f.T.TempDir()
	}
	return f
}

// devServer starts a server of plain HTTP/1.1.
func (f *fixture) devServer(handler http.HandlerFunc) (port uint16) {
	return f.Origin(&lab.Origin{Plain: true, Handler: handler}).Port
}

// h2cServer starts a server that speaks only HTTP/2, without TLS.
func (f *fixture) h2cServer(handler http.HandlerFunc) (port uint16) {
	server := httptest.NewUnstartedServer(handler)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	f.T.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return portOf(server.Listener.Addr())
}

// startInnerTLS starts TLS for a.test in a tunnel, and trusts only the interception CA.
func (f *fixture) startInnerTLS(tunnel *rawConn, alpn ...string) *rawConn {
	f.T.Helper()
	roots := f.interceptedClient("HTTP/1.1").TLSClientConfig.RootCAs
	secured := tls.Client(tunnel, &tls.Config{RootCAs: roots, ServerName: "a.test", NextProtos: alpn})
	labtest.Check(f.T, secured.Handshake())
	return f.newRawConn(secured)
}

func describeForwarding(w http.ResponseWriter, r *http.Request) {
	fmt.Fprint(w, r.Proto, " ", r.Host, r.RequestURI)
	for _, name := range []string{"X-Forwarded-Proto", "X-Forwarded-Host", "X-Forwarded-For", "Forwarded"} {
		fmt.Fprint(w, " ", r.Header[name])
	}
}

func TestRouteServesBothSchemesThroughEveryDoor(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.withRoute("a.test=%d", f.devServer(describeForwarding))

		secure := f.startInnerTLS(f.tunnel(door, "a.test:443"), "http/1.1").exchange(getRoot)
		labtest.Equal(t, "over https", secure.body, "HTTP/1.1 a.test/ [https] [a.test] [127.0.0.1] []")
		withoutALPN := f.startInnerTLS(f.tunnel(door, "a.test:443")).exchange(getRoot)
		labtest.Equal(t, "without ALPN", withoutALPN.body, secure.body)
		plain := f.tunnel(door, "a.test:80").exchange(getRoot)
		labtest.Equal(t, "over http", plain.body, "HTTP/1.1 a.test/ [http] [a.test] [127.0.0.1] []")
		labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)
	})
}

func TestRouteDropsWhatAClientClaimsOfItself(t *testing.T) {
	f := newFixture(t)
	port := f.devServer(describeForwarding)
	f.withRoute("a.test=%d", port)

	got := f.exchange("GET http://a.test:8080/x?y HTTP/1.1\r\nHost: A.test:8080\r\nConnection: X-Forwarded-For\r\n" +
		"x-forwarded-proto: https\r\nX-Forwarded-Proto: wss\r\nX-Forwarded-Host: b\r\nX-Forwarded-For: ::2\r\nForwarded: for=b\r\n\r\n")

	labtest.Equal(t, "request", got.body, "HTTP/1.1 A.test:8080/x?y [http] [A.test:8080] [127.0.0.1] []")
	f.awaitLog(`"origin":"http://a.test:8080"`, fmt.Sprintf(`"route":"localhost:%d"`, port))
	direct := f.get("http://" + loopback(port))
	labtest.Contains(t, direct.body, "[] [] [] []")
}

func TestRouteBeatsDNSInterceptionAndTheParent(t *testing.T) {
	f := newFixture(t).withInterception()
	authority := f.publishUpgrade(&lab.Origin{Name: "production"}, &lab.Origin{Name: "production"})
	f.cfg.Parent = "http://" + loopback(f.ClosedPort())
	f.withRoute("a.test=%d", f.plainOrigin("dev").Port)

	for _, scheme := range []string{"http://", "https://"} {
		labtest.Equal(t, scheme, f.getWith(f.interceptedClient("HTTP/2.0"), scheme+authority).summary(), "200 dev")
	}
	labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)
}

func TestRoutedNameHasNoUDP(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, f *fixture, door string) {
		f.withRoute("a.test=%d", f.ClosedPort())
		if flow, err := f.tryFlow(door, "a.test:443"); err == nil { // SOCKS has no way to refuse one destination
			labtest.Check(t, flow.send([]byte("x")))
			defer flow.close()
		}
		f.awaitLog("carries no UDP")
		labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)
	})
}

func TestRoutedNameHasNoRecords(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.DoH = true
	f.Zone("a.test HTTPS 1 production.test")
	f.withRoute("a.test=%d", f.ClosedPort())
	labtest.Equal(t, "reply", f.queryDoH("a.test", dns.TypeHTTPS), dnsReply{rcode: "REFUSED"})
	labtest.Equal(t, "look-ups", f.DNS.Lookups(), 0)
}

func TestBarePortFindsEitherLoopbackAddress(t *testing.T) {
	forEach(t, []string{"127.0.0.1:0", "[::1]:0"}, func(t *testing.T, f *fixture, address string) {
		probe, err := net.Listen("tcp", address)
		if err != nil {
			t.Skip("this machine has no", address)
		}
		probe.Close()
		f.withRoute("a.test=%d", f.Origin(&lab.Origin{Name: "dev", Plain: true, Listen: address}).Port)
		f.expectGet("http://a.test/", "200 dev")
	})
}

func TestRouteTargets(t *testing.T) {
	f := newFixture(t)
	f.Zone("backend.test A 127.0.0.1")
	plain := f.devServer(describeForwarding)
	secure := f.Origin(&lab.Origin{Hosts: []string{"backend.test"}, Handler: http.HandlerFunc(describeForwarding)}).Port
	f.withRoute("name.test=backend.test:%d", plain)
	f.withRoute("url.test=http://127.0.0.1:%d/", plain)
	f.withRoute("h2c.test=h2c://localhost:%d", f.h2cServer(describeForwarding))
	f.withRoute("tls.test=https://backend.test:%d", secure)
	f.withRoute("wrong.test=https://127.0.0.1:%d", secure)
	client := f.interceptedClient("HTTP/2.0")

	for host, protocol := range map[string]string{"name.test": "1.1", "url.test": "1.1", "h2c.test": "2.0", "tls.test": "2.0"} {
		for _, scheme := range []string{"http", "https"} {
			want := fmt.Sprintf("HTTP/%s %s/ [%s] [%[2]s] [127.0.0.1] []", protocol, host, scheme)
			labtest.Equal(t, "request", f.getWith(client, scheme+"://"+host).body, want)
		}
	}
	labtest.Contains(t, f.getWith(client, "https://wrong.test").proxyStatus(), "tls_certificate_error")
}

func TestRouteCarriesWebSockets(t *testing.T) {
	forEach(t, []string{"http", "h2c"}, func(_ *testing.T, f *fixture, targetScheme string) {
		f.withRoute("a.test=%s://localhost:%d", targetScheme, f.devServer(webSocketHandler("reload")))
		f.expectWebSocket(f.interceptedClient("HTTP/1.1"), "https://a.test/", "reload")
		f.expectWebSocket(f.interceptedClient("HTTP/1.1"), "http://a.test/", "reload")
	})
}

func TestRouteCarriesEventsAsTheyCome(t *testing.T) {
	forEach(t, []string{"HTTP/1.1", "HTTP/2.0"}, func(t *testing.T, f *fixture, version string) {
		const event = "data: one\n\n"
		f.withRoute("a.test=%d", f.devServer(func(w http.ResponseWriter, r *http.Request) {
			io.WriteString(w, event)
			flushResponse(w)
			<-r.Context().Done()
		}))
		resp, err := f.interceptedClient(version).RoundTrip(f.newRequest("GET", "https://a.test/", nil))
		labtest.Check(t, err)
		defer resp.Body.Close()
		labtest.Equal(t, "protocol", resp.Proto, version)
		labtest.Check(t, readExactly(resp.Body, event))
	})
}

// getAtOnce sends requests to a.test on one HTTP/2 connection, without waiting for each other.
func (f *fixture) getAtOnce(requests int) {
	f.T.Helper()
	client := f.interceptedClient("HTTP/2.0")
	f.getWith(client, "https://a.test/first") // which opens the connection
	var group errgroup.Group
	for range requests {
		req := f.newRequest("GET", "https://a.test/", nil)
		group.Go(func() error {
			resp, err := client.RoundTrip(req)
			if err != nil {
				return err
			}
			return resp.Body.Close()
		})
	}
	labtest.Check(f.T, group.Wait())
}

// awaitOthers returns a handler that answers once that many requests have come, and counts the most that were ever waiting.
func awaitOthers(requests int64, most *atomic.Int64) http.HandlerFunc {
	var mu sync.Mutex
	var arrived, waiting int64
	count := func(change int64) int64 {
		mu.Lock()
		defer mu.Unlock()
		waiting += change
		arrived += max(change, 0)
		most.Store(max(most.Load(), waiting))
		return arrived
	}
	allHere := make(chan struct{})
	return func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/first" {
			return
		}
		defer count(-1)
		if count(+1) == requests {
			close(allHere)
		}
		select {
		case <-allHere:
			runtime.Gosched() // so that requests overlap, if the proxy lets them
		case <-r.Context().Done():
		}
	}
}

func TestHTTP2ClientAsksADevServerNoMoreAtOnceThanABrowser(t *testing.T) {
	f := newFixture(t)
	var most atomic.Int64
	origin := f.Origin(&lab.Origin{Plain: true, Handler: awaitOthers(6, &most)})
	f.withRoute("a.test=%d", origin.Port).getAtOnce(100)
	labtest.Equal(t, "requests at once", most.Load(), 6)
}

func TestLongPollsDoNotHoldUpARoute(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = 10 * time.Millisecond
	var most atomic.Int64
	f.withRoute("a.test=127.0.0.1:%d", f.devServer(awaitOthers(20, &most))).getAtOnce(20)
	labtest.Equal(t, "requests at once", most.Load(), 20)
}

func TestRouteCarriesGRPC(t *testing.T) {
	forEach(t, []string{"", "h2c://localhost:"}, func(t *testing.T, f *fixture, targetPrefix string) {
		f.withRoute("a.test=%s%d", targetPrefix, f.h2cServer(func(w http.ResponseWriter, r *http.Request) {
			flushResponse(w)
			echoBody(w, r)
			w.Header().Set(http.TrailerPrefix+"Grpc-Status", "0")
		}))
		tunnel := f.tunnel("connect", "a.test:80")
		cleartext := &http.Transport{Protocols: new(http.Protocols)}
		cleartext.DialContext = func(context.Context, string, string) (net.Conn, error) { return tunnel, nil }
		cleartext.Protocols.SetUnencryptedHTTP2(true)
		clients := map[string]*http.Transport{"https://a.test/": f.interceptedClient("HTTP/2.0"), "http://a.test/": cleartext}

		for url, client := range clients {
			body, upload := io.Pipe()
			resp, err := client.RoundTrip(f.newRequest("POST", url, body, "Content-Type: application/grpc", "Te: trailers"))
			labtest.Check(t, err)
			stream := f.newRawConn(streamConn{resp.Body, upload, func() { body.Close() }})
			stream.expectEcho("one")
			stream.expectEcho("two")
			stream.halfClose()
			stream.expectEnd()
			labtest.Equal(t, "trailer", fmt.Sprint(resp.Trailer), "map[Grpc-Status:[0]]")
		}
	})
}

func TestRouteCarriesOnlyHTTPForItsName(t *testing.T) {
	f := newFixture(t)
	f.withRoute("*.test=%d", f.plainOrigin("dev").Port)

	ssh := f.tunnel("connect", "a.test:22")
	ssh.send("SSH-2.0-x\r\n")
	ssh.expectReset()
	f.awaitLog(`"origin":"a.test:22"`, "carries only HTTP")

	other := f.tunnel("connect", "b.test:80").exchange(getRoot)
	labtest.Equal(t, "status for another host", other.StatusCode, 421)
}

func TestTargetPassesTheGuardForItsRouteOnly(t *testing.T) {
	f := newFixture(t)
	port := f.plainOrigin("dev").Port
	f.Zone("rebound.test A 127.0.0.1")
	f.cfg.Private, f.cfg.DenyNet, f.cfg.Upgrade = "deny", networks("127.0.0.0/8"), "off"
	f.withRoute("a.test=%d", port)

	f.expectGet("http://a.test/", "200 dev") // which leaves a connection in the pool
	for _, host := range []string{"localhost", "127.0.0.1", "rebound.test"} {
		labtest.Equal(t, host, f.get("http://"+hostPort(host, port)).StatusCode, 403)
		f.expectRefusal("connect", hostPort(host, port), "403")
	}
}

func TestRouteCannotLeadToTheProxyItself(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.withRoute("a.test=%s", f.adminAddr()).reload()
	labtest.Contains(t, f.get("http://a.test/metrics").summary(), "403", "the proxy itself")
}

func TestRulesJudgeARoutedName(t *testing.T) {
	allowName := policy.Rule{Name: "name", Action: policy.Allow, Hosts: hostList(t, "a.test")}
	onlyTLS := allowName
	onlyTLS.RefuseCleartext = true
	onNetwork := func(action policy.Action, cidrs ...string) policy.Rule {
		return policy.Rule{Name: "network", Action: action, Networks: networks(cidrs...)}
	}
	for name, test := range map[string]struct {
		rules       []policy.Rule
		http, https int
	}{
		"allowed":                {[]policy.Rule{allowName}, 200, 200},
		"not listed":             {nil, 403, 403},
		"denied":                 {append(denyHosts(t, "a.test"), allowName), 403, 403},
		"the target's name":      {append(denyHosts(t, "localhost"), allowName), 200, 200},
		"clear text refused":     {[]policy.Rule{onlyTLS}, 403, 200},
		"another network":        {[]policy.Rule{onNetwork(policy.Allow, "127.9.0.0/16")}, 403, 403},
		"the target's network":   {[]policy.Rule{onNetwork(policy.Allow, "127.0.0.1/32")}, 200, 200},
		"that network is denied": {[]policy.Rule{onNetwork(policy.Deny, "127.0.0.0/8", "::1/128"), allowName}, 403, 403},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Rules, f.cfg.Unmatched = test.rules, policy.Deny
			f.withRoute("a.test=%d", f.plainOrigin("dev").Port)
			client := f.interceptedClient("HTTP/2.0")
			labtest.Equal(t, "http", f.getWith(client, "http://a.test/").StatusCode, test.http)
			labtest.Equal(t, "http in a tunnel", f.tunnel("socks5", "a.test:80").exchange(getRoot).StatusCode, test.http)
			labtest.Equal(t, "https", f.getWith(client, "https://a.test/").StatusCode, test.https)
		})
	}
}

func TestRouteNeedsThePassword(t *testing.T) {
	f := newFixture(t).withUsers()
	f.withRoute("a.test=%d", f.plainOrigin("dev").Port)
	f.expectRefusal("connect", "a.test:443", "407")
	labtest.Equal(t, "with it", f.as("sha").getWith(f.interceptedClient("HTTP/2.0"), "https://a.test/").summary(), "200 dev")
}

func TestReloadMovesARouteInAnOpenTunnel(t *testing.T) {
	f := newFixture(t)
	f.withRoute("a.test=%s", loopback(f.ClosedPort()))
	conn := f.startInnerTLS(f.tunnel("connect", "a.test:443"), "http/1.1")
	labtest.Contains(t, conn.exchange(getRoot).proxyStatus(), "connection_refused")

	f.cfg.Routes = nil
	f.withRoute("a.test=%d", f.plainOrigin("moved").Port).reload()
	labtest.Equal(t, "after the reload", conn.exchange(getRoot).summary(), "200 moved")
}

func TestRouteThatCannotWorkIsRefused(t *testing.T) {
	dir := t.TempDir()
	_, err := intercept.OpenLimited(dir, []string{"test"})
	labtest.Check(t, err)
	for routes, want := range map[string]string{
		"a.test=1 A.test.=2":  "a.test has two targets",
		"a.test":              "NAME=TARGET",
		"app.example.com=123": "ca install --replace --domain test --domain app.example.com",
	} {
		labtest.ErrorContains(t, proxy.Config{Routes: strings.Fields(routes), InterceptCA: dir}.Check(), want)
	}
	labtest.Check(t, proxy.Config{Routes: []string{"a.test=1", "app.example.com:80=1"}, InterceptCA: dir}.Check())
}
