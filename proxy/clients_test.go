package proxy_test

// Who may use the proxy, by address and by certificate.

import (
	"crypto/tls"
	"net"
	"testing"

	"github.com/pires/go-proxyproto"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// awaitExplanation repeats a request that must be refused, until the error holds all the parts. The proxy spends only a
// second on telling a client why it may not connect, and then hangs up.
func (f *fixture) awaitExplanation(request func() error, parts ...string) {
	f.T.Helper()
	refusal := func() string {
		err := request()
		if err == nil {
			f.T.Fatal("the request was granted")
		}
		return err.Error()
	}
	f.awaitLine(refusal, parts...)
}

func TestClientNetworks(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.cfg.Clients = networks("127.0.0.2/32")
		authority := loopback(f.echoServer())
		// A request that takes over a second to arrive is cut off unread, and so it may have to be repeated.
		labtest.Eventually(t, "the log names --clients", func() bool {
			f.expectRefusal(door, authority)
			return f.log.has("--clients")
		})
	})
}

// clientCertificate returns one that ca has issued for a role.
func clientCertificate(t *testing.T, ca *certauth.Authority, role string) *tls.Certificate {
	cert, err := ca.IssueClient(role)
	labtest.Check(t, err)
	return cert
}

func TestClientCertificateIsTheRole(t *testing.T) {
	forEachDoor(t, tlsDoors, func(t *testing.T, f *fixture, door string) {
		f.cfg.TLSClientCA = f.CAFile()
		f.cfg.Rules = []policy.Rule{{Action: policy.Allow, Roles: []string{"billing"}}}
		f.cfg.Unmatched = policy.Deny
		authority := loopback(f.echoServer())

		f.expectRefusal(door, authority, "407", "client certificate")

		f.cert = clientCertificate(t, f.CA, "shipping")
		f.expectRefusal(door, authority, "403")

		f.cert = clientCertificate(t, f.CA, "billing")
		f.tunnel(door, authority)
	})
}

func TestCertificateFromAnotherCAIsRefused(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.TLSClientCA = f.CAFile()
	sameName, err := certauth.New("svcbproxy lab")
	labtest.Check(t, err)
	f.cert = clientCertificate(t, sameName, "billing")
	f.expectRefusal("connect-tls", loopback(f.echoServer()))
}

func TestReloadRevokesAClientCAOnOpenConnections(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.TLSClientCA = f.CAFile()
	f.cert = clientCertificate(t, f.CA, "billing")
	url := f.plainURL("")
	client := f.http2Client()

	f.cfg.TLSClientCA = f.CAFile()
	f.reload()
	labtest.Equal(t, "status with the same CA", f.getWith(client, url).StatusCode, 200)

	otherCA, err := certauth.New("other")
	labtest.Check(t, err)
	f.cfg.TLSClientCA = labtest.File(t, "other.pem", string(otherCA.PEM()))
	f.reload()
	labtest.Equal(t, "status with another CA", f.getWith(client, url).StatusCode, 407)
}

// dialAsBalancer connects to a listener, and names the real client in a PROXY protocol header.
func (f *fixture) dialAsBalancer(listener string, version byte, clientIP string) *rawConn {
	f.T.Helper()
	conn := f.dial(listener)
	client := &net.TCPAddr{IP: net.ParseIP(clientIP), Port: 1}
	_, err := proxyproto.HeaderProxyFromAddrs(version, client, conn.RemoteAddr()).WriteTo(conn)
	labtest.Check(f.T, err)
	return conn
}

func TestPROXYProtocol(t *testing.T) {
	const allowed, denied = "127.0.7.1", "127.0.8.1"
	f := newFixture(t).withTLS()
	f.cfg.ProxyProtocol = networks("127.0.0.1/32")
	f.cfg.Clients = networks("127.0.7.0/24")
	f.cfg.Private = "allow"
	authority := loopback(f.echoServer())

	for _, version := range []byte{1, 2} {
		plain := f.dialAsBalancer(f.addr(), version, allowed)
		labtest.Check(t, plain.connect(authority))

		secure := f.dialAsBalancer(f.tlsAddr(), version, allowed).startTLS("proxy.test")
		labtest.Check(t, secure.connect(authority))

		connectAsDenied := func() error { return f.dialAsBalancer(f.addr(), version, denied).connect(authority) }
		f.awaitExplanation(connectAsDenied, "403", denied)
	}
	f.expectRefusal("connect", authority) // a balancer must send the header

	f.cfg.ProxyProtocol = networks("127.0.0.2/32")
	f.reload()
	connectUntrusted := func() error { return f.dialAsBalancer(f.addr(), 1, allowed).connect(authority) }
	f.awaitExplanation(connectUntrusted, "400") // and nobody else may
}

func TestBalancersClientsGetNoPrivateDestinationsByDefault(t *testing.T) {
	cfg := proxy.Config{ProxyProtocol: networks("127.0.0.1/32"), Clients: networks("127.0.7.0/24")}
	labtest.Equal(t, "private destinations", cfg.Policy().Guard.AllowPrivate, false)
}

func TestListenerOffLoopback(t *testing.T) {
	for _, address := range []string{":3128", "0.0.0.0:3128", "[::]:3128", "gateway.test:3128"} {
		cfg := proxy.Config{Listen: []string{"127.0.0.1:3127", address}}
		cfg.DNS.Servers = []string{"off"}
		labtest.ErrorContains(t, cfg.Check(), "--clients")

		cfg.Clients = networks("10.0.0.0/8")
		if address != "gateway.test:3128" { // Check would ask the system's DNS for it
			labtest.Check(t, cfg.Check())
		}
		labtest.Equal(t, "private destinations", cfg.Policy().Guard.AllowPrivate, false)
	}
}
