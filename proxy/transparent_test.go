package proxy_test

// Clients that believe they have reached a server. interop/transparent_test.go has a real firewall.

import (
	"context"
	"crypto/tls"
	"encoding/base64"
	"errors"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/inbound"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

const (
	getFromHost     = "GET / HTTP/1.1\r\nHost: %s\r\n\r\n"
	transparentDoor = `"door":"transparent"`
)

// transparentAddr starts the proxy with a transparent listener, which clients reach as DNS would direct them.
func (f *fixture) transparentAddr() netip.AddrPort {
	f.cfg.ListenTransparent = []string{anyPort}
	return f.start().Addrs().Transparent[0]
}

func (f *fixture) dialTransparent() *rawConn { return f.dial(f.transparentAddr().String()) }

// A firewall stands in for TPROXY: each connection that it accepts has the address that the client meant as its own.
type firewall struct {
	net.Listener
	f     *fixture
	meant chan netip.AddrPort
}

// withFirewall gives the proxy a listener behind a firewall, which knows the names of some addresses.
func (f *fixture) withFirewall(names map[string]string) *firewall {
	l, err := net.Listen("tcp", anyPort)
	labtest.Check(f.T, err)
	w := &firewall{Listener: l, f: f, meant: make(chan netip.AddrPort, 1)}
	nameOf := func(addr netip.Addr) string { return names[addr.String()] }
	f.cfg.Listeners = []net.Listener{&inbound.NamingListener{Listener: w, NameOf: nameOf}}
	return w
}

func (w *firewall) dial(address string) *rawConn {
	w.f.start()
	w.meant <- netip.MustParseAddrPort(address)
	return w.f.dial(w.Addr().String())
}

func (w *firewall) Accept() (net.Conn, error) {
	conn, err := w.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return divertedConn{conn.(*net.TCPConn), <-w.meant}, nil
}

// A tcpStream is a TCP connection that does not give its socket away.
type tcpStream interface {
	net.Conn
	CloseWrite() error
	SetLinger(seconds int) error
}

type divertedConn struct {
	tcpStream
	meant netip.AddrPort
}

func (c divertedConn) LocalAddr() net.Addr { return net.TCPAddrFromAddrPort(c.meant) }

// elsewhere returns an address at which nothing listens.
func elsewhere(port uint16) string { return hostPort("127.9.9.9", port) }

func TestTransparentTLSFollowsTheRecordsForTheListenersPort(t *testing.T) {
	f := newFixture(t)
	authority := f.publish(f.transparentAddr().Port(), serviceRecord(1, f.http1Origin("service").Port))

	conn := f.dialTransparent()
	labtest.Equal(t, "origin", conn.fetchTLS("a.test"), "service")
	conn.Close()
	f.awaitLog(transparentDoor, `"origin":"`+authority+`"`)
}

func TestTransparentHelloMaySpanRecordsAndSegments(t *testing.T) {
	f := newFixture(t)
	f.publish(f.transparentAddr().Port(), serviceRecord(1, f.http1Origin("service").Port))
	probe := f.echoTunnel("connect")
	conn := f.newRawConn(&fragmentingConn{Conn: f.dialTransparent(), betweenSegments: func() { probe.expectEcho("x") }})
	labtest.Equal(t, "origin", conn.fetchTLS("a.test"), "service")
}

func TestTransparentNameBeatsTheAddress(t *testing.T) {
	f := newFixture(t)
	w := f.withFirewall(nil)
	f.Zone("a.test A 127.0.0.1")
	plain := f.plainOrigin("plain")

	labtest.Equal(t, "origin", w.dial(elsewhere(f.http1Origin("secure").Port)).fetchTLS("a.test"), "secure")

	otherPort := hostPort("a.test", f.plainOrigin("other").Port)
	got := w.dial(elsewhere(plain.Port)).exchange(getFromHost, otherPort)
	labtest.Equal(t, "response for a Host with another port", got.summary(), "200 plain")
	labtest.Equal(t, "Host at the origin", got.originSaw("Host"), otherPort)
}

func TestTransparentClientWithoutANameGetsTheAddressThatItDialled(t *testing.T) {
	f := newFixture(t)
	w := f.withFirewall(nil)
	plain := f.plainOrigin("plain").Addr.String()

	labtest.Equal(t, "no Host", w.dial(plain).exchange("GET / HTTP/1.0\r\n\r\n").summary(), "200 plain")
	labtest.Equal(t, "another address in Host", w.dial(plain).exchange(getFromHost, "127.9.9.9").summary(), "200 plain")
	labtest.Equal(t, "no server name", w.dial(f.http1Origin("secure").Addr.String()).fetchTLS("127.0.0.1"), "secure")
	echo := loopback(f.echoServer())
	w.dial(echo).expectEcho("SSH-2.0-client\r\n")

	f.cfg.DenyNet = networks("127.0.0.1/32")
	f.reload()
	denied := w.dial(echo)
	denied.send("SSH-2.0-client\r\n")
	denied.expectReset()
	f.awaitLog(transparentDoor, echo, "denied")
}

func TestTransparentRequestsAreJudgedOneByOne(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	f.Zone("*.test A 127.0.0.1")
	conn := f.withFirewall(nil).dial(elsewhere(f.plainOrigin("plain").Port))

	conn.send(getFromHost+getFromHost+getFromHost, "a.test", "denied.test", "b.test")
	labtest.Equal(t, "first", conn.readResponse().originSaw("Host"), "a.test")
	labtest.Equal(t, "second", conn.readResponse().StatusCode, 403)
	labtest.Equal(t, "third", conn.readResponse().originSaw("Host"), "b.test")
	f.awaitLog(transparentDoor, "http://denied.test", `"status":403`)
}

func TestTransparentHTTPIsUpgraded(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.tlsOrigin("secure").Port)
	conn := f.withFirewall(nil).dial(elsewhere(80))

	labtest.Equal(t, "response", conn.exchange(getFromHost, "a.test").summary(), "200 secure")
	navigation := conn.exchange("GET /page HTTP/1.1\r\nHost: a.test\r\nUpgrade-Insecure-Requests: 1\r\n\r\n")
	labtest.Equal(t, "Location", navigation.Header.Get("Location"), "https://a.test/page")
}

func TestTransparentWebSocketKeepsItsEarlyBytes(t *testing.T) {
	f := newFixture(t)
	const switching = "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
	f.Zone("a.test A 127.0.0.1")
	server := netip.MustParseAddrPort(f.scriptedServer(switching + "%s"))
	conn := f.withFirewall(nil).dial(elsewhere(server.Port()))

	conn.send("GET / HTTP/1.1\r\nHost: a.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\nearly\r\n\r\n")
	labtest.Equal(t, "status", conn.readHead().StatusCode, 101)
	conn.expect("GET / HTTP/1.1" + switching + "early")
}

func TestTransparentServerMaySpeakFirst(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = time.Millisecond
	w := f.withFirewall(nil)
	server := loopback(f.greetingServer("220 hello"))

	conn := w.dial(server)
	conn.expect("220 hello")
	conn.expectEcho("QUIT")

	mute := w.dial(server)
	mute.halfClose()
	labtest.Equal(t, "after a half-close", mute.readToEnd(), "220 hello")
	f.awaitLog(transparentDoor, server, `"outcome":"ok"`)
}

func TestTransparentClientThatSpeaksLateIsJudgedByName(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = time.Millisecond
	f.cfg.Rules = denyHosts(t, "denied.test")
	dialled := make(chan struct{}, 1)
	origin := f.Origin(&lab.Origin{OnConnect: func() { dialled <- struct{}{} }})

	conn := f.withFirewall(nil).dial(origin.Addr.String())
	labtest.Receive(t, "the dial for a silent client", dialled)
	labtest.ErrorContains(t, conn.handshake("denied.test"), "access denied")
}

func TestTransparentSilentClientIsJudgedByAddress(t *testing.T) {
	for name, rule := range map[string]policy.Rule{
		"denied":        {Name: "blocked", Action: policy.Deny},
		"needs its SNI": {Name: "blocked", Action: policy.Allow, Options: policy.Options{RequireSNI: true}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			f.cfg.Rules = []policy.Rule{rule}
			conn := f.withFirewall(nil).dial(loopback(f.greetingServer("220 hello")))
			conn.halfClose()
			conn.expectReset()
			f.awaitLog(transparentDoor, `"outcome":"denied"`, "blocked")
		})
	}
}

func TestTransparentClientsOwnECHGoesToThePublicName(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "hidden.test")
	origin := f.http1Origin("secure")
	f.Zone("%s A 127.0.0.1", lab.PublicName)
	config := f.clientTLS("hidden.test")
	config.EncryptedClientHelloConfigList = f.echConfigs(origin)

	conn := f.newRawConn(tls.Client(f.withFirewall(nil).dial(elsewhere(origin.Port)), config))
	labtest.Equal(t, "ECH", conn.exchange(getFromHost, "hidden.test").originSaw("Ech"), "true")
	conn.Close()
	f.awaitLog(transparentDoor, hostPort(lab.PublicName, origin.Port))
}

func TestTransparentClientIsToldToDropItsECHIfThePublicNameIsIntercepted(t *testing.T) {
	f := newFixture(t).withInterception()
	f.cfg.Intercept = []string{lab.PublicName}
	origin := f.http1Origin("secure")
	f.Zone("%s A 127.0.0.1", lab.PublicName)
	w := f.withFirewall(nil)
	config := f.interceptedClient("HTTP/1.1").TLSClientConfig
	config.ServerName, config.EncryptedClientHelloConfigList = "hidden.test", f.echConfigs(origin)

	err := tls.Client(w.dial(elsewhere(origin.Port)), config).Handshake()
	rejection, ok := errors.AsType[*tls.ECHRejectionError](err)
	if !ok || len(rejection.RetryConfigList) > 0 {
		t.Errorf("got %v, want a rejection of ECH without new keys", err)
	}
}

// On the wire, GREASE is ECH under the real name with a key that the server lacks. That is all of it that crypto/tls can send.
func TestTransparentHelloWithGREASEFollowsTheRecordsOfItsName(t *testing.T) {
	f := newFixture(t)
	own, service := f.http1Origin("own"), f.http1Origin("service")
	f.Zone("%[1]s A 127.0.0.1\n_%[2]d._https.%[1]s HTTPS 1 %[1]s port=%[3]d", lab.PublicName, own.Port, service.Port)
	config := f.clientTLS("hidden.test")
	config.EncryptedClientHelloConfigList = f.echConfigs(own) // so only the wrong server would accept it

	conn := f.withFirewall(nil).dial(elsewhere(own.Port))
	_, ignored := errors.AsType[*tls.ECHRejectionError](tls.Client(conn, config).Handshake())
	labtest.Equal(t, "a server with the name's certificate ignores the extension", ignored, true)
	conn.Close()
	f.awaitLog(transparentDoor, hostPort(lab.PublicName, own.Port), hostPort(lab.PublicName, service.Port))
}

// echConfigs gives an origin a new key, and returns it as a client takes it.
func (f *fixture) echConfigs(origin *lab.Origin) []byte {
	list, err := base64.StdEncoding.DecodeString(f.ECH(origin))
	labtest.Check(f.T, err)
	return list
}

func TestTransparentHostsAreInterceptedAndRouted(t *testing.T) {
	f := newFixture(t)
	f.withInterception().withRoute("app.test=%d", f.plainOrigin("dev").Port)
	f.Zone("a.test HTTPS 1 . alpn=h3 port=%d ipv4hint=127.0.0.1", f.http3Origin("secure").Port)
	w := f.withFirewall(nil)
	client := f.interceptedClient("HTTP/2.0")
	client.Proxy = nil
	client.DialContext = func(_ context.Context, _, address string) (net.Conn, error) {
		_, port := f.splitAuthority(address)
		return w.dial(elsewhere(port)), nil
	}

	labtest.Equal(t, "protocol at the origin", f.getWith(client, "https://a.test/").originSaw("Protocol"), "HTTP/3.0")
	labtest.Equal(t, "routed https", f.getWith(client, "https://app.test/").summary(), "200 dev")
	labtest.Equal(t, "routed http", f.getWith(client, "http://app.test/").summary(), "200 dev")
}

func TestTransparentConnectionsGoThroughTheParent(t *testing.T) {
	forEachParent(t, func(t *testing.T, f, parent *fixture) {
		f.Zone("a.test A 127.0.0.1")
		port := f.http1Origin("secure").Port
		conn := f.withFirewall(nil).dial(elsewhere(port))
		labtest.Equal(t, "origin", conn.fetchTLS("a.test"), "secure")
		conn.Close()
		parent.awaitLog(`"user":"sha"`, hostPort("a.test", port))
	})
}

func TestTransparentListenerMayKnowTheName(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	f.Zone("a.test A 127.0.0.1\na.test HTTPS 1 . port=%d", f.tlsOrigin("secure").Port)
	w := f.withFirewall(map[string]string{"127.9.9.1": "a.test", "127.9.9.2": "denied.test"})

	w.dial(hostPort("127.9.9.1", f.greetingServer("220 hello"))).expect("220 hello")
	labtest.Equal(t, "upgraded", w.dial("127.9.9.1:80").exchange(getFromHost, "a.test").summary(), "200 secure")
	labtest.Equal(t, "denied http", w.dial("127.9.9.2:80").exchange(getFromHost, "a.test").StatusCode, 403)
	labtest.ErrorContains(t, w.dial("127.9.9.2:443").handshake("a.test"), "access denied")
	w.dial("127.9.9.2:25").expectReset()
}
