package proxy_test

// What a transparent listener refuses, and its settings.

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/wire/sniff"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func TestTransparentRefusalIsATLSAlert(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	f.Zone("down.test A 127.0.0.1")
	w := f.withFirewall(nil)
	closed := elsewhere(f.ClosedPort())
	for name, alert := range map[string]string{
		"denied.test":  "access denied",
		"unknown.test": "unrecognized name",
		"down.test":    "internal error",
	} {
		labtest.ErrorContains(t, w.dial(closed).handshake(name), "remote error", alert)
	}
}

func TestTransparentPortIsNeitherAProxyNorASite(t *testing.T) {
	f := newFixture(t)
	origin := f.plainOrigin("plain")
	for request, reason := range map[string]string{
		fmt.Sprintf("CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\n\r\n", origin.Addr):      "--listen port",
		fmt.Sprintf("GET http://%s/ HTTP/1.1\r\nHost: %[1]s\r\n\r\n", origin.Addr):  "--listen port",
		fmt.Sprintf("GET https://%s/ HTTP/1.1\r\nHost: %[1]s\r\n\r\n", origin.Addr): "--listen port",
		"GET /proxy.pac HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n":                        "names no host",
		"GET /proxy.pac HTTP/1.0\r\n\r\n":                                           "names no host",
	} {
		got := f.dialTransparent().exchange("%s", request)
		labtest.Equal(t, request, got.StatusCode, 421)
		labtest.Contains(t, got.body, reason)
	}
	labtest.ErrorContains(t, f.dialTransparent().handshake("127.0.0.1"), "unrecognized name")
	socks := f.dialTransparent()
	socks.send(socksGreeting)
	socks.expectReset()
	labtest.Equal(t, "connections to the origin", origin.Connections(), 0)
}

func TestTransparentRequestForAProxysPathGoesToTheOriginWithoutCredentials(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test A 127.0.0.1")
	server := netip.MustParseAddrPort(f.echoOfHead())
	conn := f.withFirewall(nil).dial(elsewhere(server.Port()))

	got := conn.exchange("GET /proxy.pac HTTP/1.1\r\nHost: a.test\r\nProxy-Authorization: %s\r\n\r\n", basicAuth("me:secret"))
	labtest.Contains(t, got.body, "GET /proxy.pac HTTP/1.1")
	labtest.Lacks(t, got.body, "Proxy-Authorization")
	labtest.Equal(t, "status of a later CONNECT", conn.exchange("CONNECT a.test:443 HTTP/1.1\r\nHost: a.test\r\n\r\n").StatusCode, 421)
}

// echoOfHead starts an origin that answers with the request as it has arrived.
func (f *fixture) echoOfHead() (address string) {
	return loopback(f.devServer(func(w http.ResponseWriter, r *http.Request) { r.Write(w) }))
}

func TestTransparentNameThatLeadsBackIsRefused(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test A 127.0.0.1")

	labtest.Contains(t, f.dialTransparent().exchange(getFromHost, "a.test").body, "is the proxy itself")
	labtest.ErrorContains(t, f.dialTransparent().handshake("a.test"), "access denied")
}

// behindNAT returns another port that leads to the transparent listener, and hides who has dialled it.
func (f *fixture) behindNAT() (port uint16) { return f.Link(f.transparentAddr(), 0).Addr.Port() }

func TestTransparentHTTPLoopThroughNATIsRefused(t *testing.T) {
	f := newFixture(t)
	f.withRoute("a.test=127.0.0.1:%d", f.behindNAT()).reload()
	labtest.Equal(t, "status", f.dialTransparent().exchange(getFromHost, "a.test").StatusCode, 508)
}

func TestTransparentTLSLoopThroughNATIsRefused(t *testing.T) {
	f := newFixture(t)
	f.publish(f.transparentAddr().Port(), serviceRecord(1, f.behindNAT()))
	labtest.ErrorContains(t, f.dialTransparent().handshake("a.test"), "internal error")
	f.awaitLog(transparentDoor, `"outcome":"loop"`)
}

func TestTransparentLoopOfTheProxysOwnTLSIsRefused(t *testing.T) {
	f := newFixture(t).withInterception()
	f.publish(f.transparentAddr().Port(), serviceRecord(1, f.behindNAT()))
	labtest.Equal(t, "status", f.dialTransparent().exchange(getFromHost, "a.test").StatusCode, 502)
	f.awaitLog(transparentDoor, `"outcome":"loop"`)
}

func TestTransparentHelloMayBeReplayedToAServerThatAnswers(t *testing.T) {
	f := newFixture(t)
	f.publish(f.transparentAddr().Port(), serviceRecord(1, f.echoServer()))
	client, server := net.Pipe()
	defer server.Close()
	go tls.Client(client, f.clientTLS("a.test")).Handshake()
	hello, err := sniff.Read(server)
	labtest.Check(t, err)

	for range 40 {
		conn := f.dialTransparent()
		conn.send("%s", hello.Bytes)
		conn.expect(string(hello.Bytes))
	}
}

func TestTransparentListenerBehindALoadBalancer(t *testing.T) {
	f := newFixture(t)
	f.cfg.ProxyProtocol, f.cfg.Clients, f.cfg.Private = networks("127.0.0.1/32"), networks("10.0.0.0/24"), "allow"
	f.Zone("a.test A 127.0.0.1")
	const request = "PROXY TCP4 %s 10.9.9.9 5000 %d\r\n" + getFromHost
	port := f.plainOrigin("plain").Port

	labtest.Equal(t, "a client", f.dialTransparent().exchange(request, "10.0.0.1", port, "a.test").summary(), "200 plain")
	labtest.Equal(t, "a stranger", f.dialTransparent().exchange(request, "10.0.1.1", port, "a.test").StatusCode, 403)
}

func TestTransparentListenerOnLoopbackTakesOtherMachinesOnlyWithClients(t *testing.T) {
	f := newFixture(t)
	f.cfg.ProxyProtocol = networks("127.0.0.1/32")
	got := f.dialTransparent().exchange("PROXY TCP4 240.0.0.1 10.9.9.9 5000 80\r\n"+getFromHost, "a.test")
	labtest.Equal(t, "status", got.StatusCode, 403)
	labtest.Contains(t, got.body, "--clients")
}

func TestTransparentListenerClosesPrivateAddressesToOtherMachines(t *testing.T) {
	for _, tt := range []struct {
		address string
		clients []string
		want    bool
	}{
		{"127.0.0.1:3129", nil, true},
		{"127.0.0.1:3129", []string{"127.0.0.0/8", "::1/128"}, true},
		{"127.0.0.1:3129", []string{"10.0.0.0/8"}, false}, // which TPROXY can bring
		{":3129", []string{"127.0.0.0/8"}, false},
	} {
		cfg := proxy.Config{ListenTransparent: []string{tt.address}, Clients: networks(tt.clients...)}
		labtest.Equal(t, fmt.Sprint("private addresses for ", tt.address, tt.clients), cfg.Policy().Guard.AllowPrivate, tt.want)
		cfg.Clients, cfg.TransparentClients = nil, cfg.Clients
		labtest.Equal(t, fmt.Sprint("with transparent-clients ", tt.address, tt.clients), cfg.Policy().Guard.AllowPrivate, tt.want)
	}
}

func TestTransparentClientsNeedNoPasswordOnThatPortAlone(t *testing.T) {
	f := newFixture(t).withUsers()
	f.withRoute("a.test=%d", f.plainOrigin("dev").Port)
	f.cfg.TransparentClients = networks("127.0.0.1/32")
	inClear := f.dialTransparent()
	config := f.interceptedClient("HTTP/1.1").TLSClientConfig
	config.ServerName = "a.test"
	inTLS := f.newRawConn(tls.Client(f.dialTransparent(), config))

	labtest.Equal(t, "http", inClear.exchange(getFromHost, "a.test").summary(), "200 dev")
	labtest.Equal(t, "https", inTLS.exchange(getFromHost, "a.test").summary(), "200 dev")
	labtest.Equal(t, "on the ordinary port", f.dial(f.addr()).exchange("GET http://a.test/ HTTP/1.0\r\n\r\n").StatusCode, 407)

	f.cfg.TransparentClients = networks("127.0.0.2/32")
	f.reload()
	labtest.Contains(t, f.dialTransparent().exchange(getFromHost, "a.test").body, "(--transparent-clients)")
	labtest.ErrorContains(t, f.dialTransparent().handshake("a.test"), "access denied")

	f.cfg.TransparentClients, f.cfg.Clients = networks("127.0.0.1/32"), networks("127.0.0.2/32")
	f.reload()
	labtest.Contains(t, f.dialTransparent().exchange(getFromHost, "a.test").body, "(--clients)")
}

func TestStrangerIsRefusedBeforeAnyInterception(t *testing.T) {
	f := newFixture(t).withInterception()
	f.cfg.Clients = networks("127.0.0.2/32")
	labtest.ErrorContains(t, f.dialTransparent().handshake("a.test"), "access denied")
	labtest.Equal(t, "status of CONNECT", f.ask("a.test:443").StatusCode, 403)
}

func TestTransparentSettingsAreChecked(t *testing.T) {
	for want, change := range map[string]func(*fixture){
		"with --clients CIDR":        func(f *fixture) { f.cfg.ListenTransparent = []string{":0"} },
		"want HOST:PORT":             func(f *fixture) { f.cfg.ListenTransparent, f.cfg.Clients = []string{"x"}, networks("::1/128") },
		"neither a password":         func(f *fixture) { f.withUsers() },
		"nor a certificate":          func(f *fixture) { f.withTLS().cfg.TLSClientCA = f.CAFile() },
		"may do without":             func(f *fixture) { f.withUsers().cfg.Clients = networks("127.0.0.0/8") },
		"needs --listen-transparent": func(f *fixture) { f.cfg.ListenTransparent, f.cfg.TransparentClients = nil, networks("::1/128") },
		"or --htpasswd FILE":         func(f *fixture) { f.cfg.Listen, f.cfg.TransparentClients = []string{":0"}, networks("::1/128") },
		"cannot both have that port": func(f *fixture) {
			f.cfg.Listen, f.cfg.ListenTransparent = []string{loopback(3128)}, []string{loopback(3128)}
		},
	} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.ListenTransparent = []string{anyPort}
			change(f)
			labtest.ErrorContains(t, f.cfg.Check(), want)
		})
	}
}

func TestTransparentListenerChangesOnlyWithARestart(t *testing.T) {
	f := newFixture(t)
	f.transparentAddr()
	f.cfg.ListenTransparent = nil
	labtest.ErrorContains(t, f.tryReload(), "listen-transparent changes only with a restart")
}

func TestTransparentPortIsHandedOverWhileItsTunnelsDrain(t *testing.T) {
	old := newFixture(t)
	old.cfg.DrainDelay = forever
	addr := old.transparentAddr()
	old.publish(addr.Port(), serviceRecord(1, old.http1Origin("service").Port))
	tunnel := old.dialTransparent().startTLS("a.test")
	labtest.Equal(t, "before the drain", tunnel.exchange(getFromHost, "a.test").summary(), "200 service")
	ctx, cancel := context.WithCancel(t.Context())
	var draining sync.WaitGroup
	defer draining.Wait()
	defer cancel()
	draining.Go(func() { old.server.Shutdown(ctx) })
	labtest.Eventually(t, "the drain", func() bool { return old.tryReload() != nil })

	next := old.anotherProxy().withAdmin()
	next.cfg.ListenTransparent = []string{addr.String()}
	next.start()
	labtest.Equal(t, "through the new proxy", next.dial(addr.String()).exchange(getFromHost, "a.test").summary(), "200 service")
	labtest.Equal(t, "through the old one", tunnel.exchange(getFromHost, "a.test").summary(), "200 service")
	next.awaitLine(next.metrics, `door="transparent"`)
}
