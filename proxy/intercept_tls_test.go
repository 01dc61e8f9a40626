package proxy_test

// What works in a plain tunnel works intercepted, or passes through.

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A secureTunnel is the inside of a client's TLS.
type secureTunnel struct {
	*rawConn
	state tls.ConnectionState
}

// trySecureTunnel opens a tunnel, and shakes hands as a client that trusts the lab's CA and the interception CA.
func (f *fixture) trySecureTunnel(authority string, config *tls.Config) (secureTunnel, error) {
	conn, err := f.tryTunnel("connect", authority)
	if err != nil {
		return secureTunnel{}, err
	}
	config.RootCAs = f.CA.Pool()
	labtest.Check(f.T, certauth.AddFiles(config.RootCAs, filepath.Join(f.cfg.InterceptCA, "ca.pem")))
	if config.ServerName == "" {
		config.ServerName = "a.test"
	}
	secured := tls.Client(conn, config)
	err = secured.Handshake()
	return secureTunnel{f.newRawConn(secured), secured.ConnectionState()}, err
}

func (f *fixture) secureTunnel(authority string, config *tls.Config) secureTunnel {
	f.T.Helper()
	conn, err := f.trySecureTunnel(authority, config)
	labtest.Check(f.T, err)
	return conn
}

func (c secureTunnel) intercepted() bool {
	return strings.Contains(c.state.PeerCertificates[0].Issuer.CommonName, "interception")
}

const getRoot = "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n"

// expectIntercepted fetches a page through the tunnel.
func (c secureTunnel) expectIntercepted() {
	c.f.T.Helper()
	labtest.Equal(c.f.T, "status", c.exchange(getRoot).StatusCode, 200)
	labtest.Equal(c.f.T, "intercepted", c.intercepted(), true)
}

// expectPassedThrough fetches a page through the tunnel, and finds the reason in the log.
func (c secureTunnel) expectPassedThrough(reason string) {
	c.f.T.Helper()
	labtest.Equal(c.f.T, "status", c.exchange(getRoot).StatusCode, 200)
	labtest.Equal(c.f.T, "intercepted", c.intercepted(), false)
	c.Close()
	c.f.awaitLog(`"not_intercepted":"`, reason)
}

// originWithTLS starts and publishes an origin, and returns its authority.
func (f *fixture) originWithTLS(adjust func(*tls.Config)) string {
	return f.publish(f.Origin(&lab.Origin{AdjustTLS: adjust}).Port)
}

func onlyTLS10(config *tls.Config) {
	config.MinVersion, config.MaxVersion = tls.VersionTLS10, tls.VersionTLS10
}

func TestInterceptedClientsOfManyKinds(t *testing.T) {
	tls12 := func(suite uint16) *tls.Config {
		return &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{suite}}
	}
	longALPN := append(strings.Fields(strings.Repeat(strings.Repeat("x", 250)+" ", 100)), "http/1.1")
	clients := map[string]*tls.Config{
		"RSA suites only":      tls12(tls.TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256),
		"CBC suites only":      tls12(tls.TLS_ECDHE_ECDSA_WITH_AES_128_CBC_SHA),
		"P-384 only":           {MaxVersion: tls.VersionTLS12, CurvePreferences: []tls.CurveID{tls.CurveP384}},
		"name in capitals":     {ServerName: "A.Test"},
		"no name":              {ServerName: "127.0.0.1", InsecureSkipVerify: true},
		"hello in two records": {NextProtos: longALPN},
	}
	for name, config := range clients {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withInterception()
			f.secureTunnel(f.originWithTLS(nil), config).expectIntercepted()
		})
	}
}

func TestInterceptedAddress(t *testing.T) {
	f := newFixture(t).withInterception()
	f.cfg.Intercept = []string{"127.0.0.1"}
	conn := f.secureTunnel(f.tlsOrigin("").Addr.String(), &tls.Config{ServerName: "127.0.0.1"})
	labtest.Equal(t, "status", conn.exchange("GET / HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n").StatusCode, 200)
	labtest.Equal(t, "intercepted", conn.intercepted(), true)
}

func TestClientWithOldTLSPassesThrough(t *testing.T) {
	f := newFixture(t).withInterception()
	authority := f.originWithTLS(func(config *tls.Config) { config.MinVersion = tls.VersionTLS10 })
	config := new(tls.Config)
	onlyTLS10(config)
	f.secureTunnel(authority, config).expectPassedThrough("cannot answer this ClientHello")
}

func TestClientForAnotherNamePassesThrough(t *testing.T) {
	f := newFixture(t).withInterception()
	f.secureTunnel(f.originWithTLS(nil), &tls.Config{ServerName: "b.test"}).expectPassedThrough("names another host")
}

func TestOriginWithOldTLSPassesThrough(t *testing.T) {
	f := newFixture(t).withInterception()
	f.secureTunnel(f.originWithTLS(onlyTLS10), &tls.Config{MinVersion: tls.VersionTLS10}).expectPassedThrough("own TLS")
}

func TestOriginWithoutECDHEPassesThrough(t *testing.T) {
	f := newFixture(t).withInterception()
	key, err := rsa.GenerateKey(rand.Reader, 2048)
	labtest.Check(t, err)
	cert, err := f.CA.IssueForKey(key, "a.test")
	labtest.Check(t, err)
	suites := []uint16{tls.TLS_RSA_WITH_AES_128_GCM_SHA256}
	server := &tls.Config{Certificates: []tls.Certificate{*cert}, MaxVersion: tls.VersionTLS12, CipherSuites: suites}

	conn := f.secureTunnel(f.publish(f.tlsEchoServer(server, "")), &tls.Config{CipherSuites: suites})

	conn.expectEcho("hello")
	labtest.Equal(t, "intercepted", conn.intercepted(), false)
}

func TestFailedHandshakeDoesNotCostAnInterceptedHostItsECH(t *testing.T) {
	f := newFixture(t).withInterception()
	var nameShown atomic.Bool
	origin := f.Origin(&lab.Origin{AdjustTLS: watchForName(&nameShown, offersOnlyTLS13)})
	authority := f.publish(origin.Port, serviceRecord(1, origin.Port, "ech="+f.foreignECHKey()))

	got := f.secureTunnel(authority, new(tls.Config)).exchange(getRoot)

	labtest.Contains(t, got.summary(), "502", "ECH")
	labtest.Equal(t, "the origin's name was sent in the clear", nameShown.Load(), false)
}

func TestClientCertificateReachesAnInterceptedOrigin(t *testing.T) {
	for _, version := range []uint16{tls.VersionTLS12, tls.VersionTLS13} {
		for _, demand := range []tls.ClientAuthType{tls.RequestClientCert, tls.RequireAnyClientCert} {
			t.Run(fmt.Sprint(tls.VersionName(version), " ", demand), func(t *testing.T) {
				f := newFixture(t).withInterception()
				origin := f.Origin(&lab.Origin{
					AdjustTLS: func(config *tls.Config) { config.MaxVersion, config.ClientAuth = version, demand },
					Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
						if len(r.TLS.PeerCertificates) == 0 {
							w.WriteHeader(http.StatusForbidden)
						}
					}),
				})
				authority := f.publish(origin.Port)
				cert, err := f.CA.IssueClient("me")
				labtest.Check(t, err)
				for range 2 {
					f.secureTunnel(authority, &tls.Config{Certificates: []tls.Certificate{*cert}}).expectPassedThrough("client certificate")
				}
			})
		}
	}
}

func TestOptionalCertificateOverHTTP3AloneIsIntercepted(t *testing.T) {
	f := newFixture(t).withInterception()
	f.startSite("h3", &lab.Origin{AdjustTLS: func(config *tls.Config) { config.ClientAuth = tls.RequestClientCert }})
	f.secureTunnel("a.test:443", new(tls.Config)).expectIntercepted()
}

// tlsEchoServer is a greetingServer inside TLS. It serves one connection at a time, so one that is left open blocks it.
func (f *fixture) tlsEchoServer(config *tls.Config, greeting string) (port uint16) {
	turn := make(chan struct{}, 1)
	return f.TCP(func(conn *net.TCPConn) {
		turn <- struct{}{}
		defer func() { <-turn }()
		secured := tls.Server(conn, config)
		defer secured.Close()
		io.WriteString(secured, greeting)
		io.Copy(secured, secured)
	})
}

func TestInterceptedTLSThatIsNotHTTP(t *testing.T) {
	forEach(t, []string{"", "* OK IMAP ready\r\n"}, func(t *testing.T, f *fixture, greeting string) {
		if greeting != "" {
			f.cfg.AttemptDelay = time.Millisecond
		}
		cert, err := f.CA.Issue("a.test")
		labtest.Check(t, err)
		port := f.tlsEchoServer(&tls.Config{Certificates: []tls.Certificate{*cert}}, greeting)

		conn := f.withInterception().secureTunnel(f.publish(port), new(tls.Config))

		conn.expect(greeting)
		conn.expectEcho("a1 LOGIN me secret\r\n")
		conn.halfClose()
		conn.expectEnd()
		labtest.Equal(t, "intercepted", conn.intercepted(), true)
		f.awaitLog(`"protocol":"tls"`, `"outcome":"ok"`)
	})
}

func TestInterceptedConnectionCanBeOpenedEarly(t *testing.T) {
	t.Parallel()
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := newSerialFixture(t).withInterception()
		f.cfg.HandshakeTimeout = timeout
		authority := f.originWithTLS(nil)
		var early []secureTunnel
		for _, alpn := range [][]string{{"h2"}, {"http/1.1"}, nil} {
			conn, err := f.trySecureTunnel(authority, &tls.Config{NextProtos: alpn})
			if err != nil {
				return err
			}
			early = append(early, conn)
		}
		io.Copy(io.Discard, f.dial(f.addr())) // until a later connection's handshake has timed out

		io.WriteString(early[0], http2.ClientPreface)
		if _, err := http2.NewFramer(nil, early[0]).ReadFrame(); err != nil {
			return fmt.Errorf("reading the proxy's settings: %w", err)
		}
		if err := early[1].checkStatus(getRoot, 200); err != nil {
			return err
		}
		return early[2].checkStatus(getRoot, 200)
	})
}

func TestClientThatDistrustsTheCAIsLogged(t *testing.T) {
	f := newFixture(t).withInterception()
	conn := f.tunnel("connect", f.originWithTLS(nil))
	err := tls.Client(conn, &tls.Config{ServerName: "a.test", RootCAs: x509.NewCertPool()}).Handshake()
	labtest.ErrorContains(t, err, "unknown authority")
	f.awaitLog(`"door":"intercept"`, `"origin":"https://a.test`, `"ended_by":"client","outcome":"tls"`, "svcbproxy ca")
}

// A leavingConn hangs up where it would read the server's answer.
type leavingConn struct{ net.Conn }

func (c leavingConn) Read([]byte) (int, error) {
	c.Close()
	return 0, net.ErrClosed
}

func TestClientThatLeavesDuringItsTLSHandshakeIsNoFailure(t *testing.T) {
	forEach(t, []string{"intercept", "http"}, func(t *testing.T, f *fixture, door string) {
		f.withInterception().withTLS()
		var conn net.Conn
		if door == "intercept" {
			conn = f.tunnel("connect", f.originWithTLS(nil))
		} else {
			conn = f.dial(f.tlsAddr())
		}

		err := tls.Client(leavingConn{conn}, &tls.Config{ServerName: "a.test"}).Handshake()

		labtest.ErrorContains(t, err, "closed")
		f.awaitLog(`"door":"`+door+`"`, `"outcome":"client_gone"`, "TLS handshake with the client")
	})
}

func TestOriginThatChoosesAnotherProtocolThanHTTPPassesThrough(t *testing.T) {
	f := newFixture(t).withInterception()
	cert, err := f.CA.Issue("a.test")
	labtest.Check(t, err)
	port := f.tlsEchoServer(&tls.Config{Certificates: []tls.Certificate{*cert}, NextProtos: []string{"mqtt", "http/1.1"}}, "")

	conn := f.secureTunnel(f.publish(port), &tls.Config{NextProtos: []string{"mqtt", "http/1.1"}})

	labtest.Equal(t, "protocol", conn.state.NegotiatedProtocol, "mqtt")
	conn.expectEcho("\x10hello")
}

func TestProtocolThatTheOriginDoesNotChooseLeavesItIntercepted(t *testing.T) {
	f := newFixture(t).withInterception()
	offered := []string{"mqtt", "http/1.1"}
	f.secureTunnel(f.originWithTLS(nil), &tls.Config{NextProtos: offered}).expectIntercepted()
}

func TestPathThatHTTP2RefusesIsLogged(t *testing.T) {
	f := newFixture(t).withInterception()
	f.serveSite("h2", func(http.ResponseWriter, *http.Request) {})
	client, err := f.interceptedClient("HTTP/2.0").NewClientConn(f.context(), "https", "a.test:443")
	labtest.Check(t, err)
	defer client.Close()
	req := f.newRequest("GET", "https://a.test/", nil)
	req.URL.Opaque = "/sale/50%off"

	_, err = client.RoundTrip(req)

	labtest.ErrorContains(t, err, "PROTOCOL_ERROR")
	f.awaitLog(`"door":"intercept"`, `"outcome":"bad_request"`, "--intercept-http1 a.test")
}

func TestHTTP1CanBeChosenForAnInterceptedHost(t *testing.T) {
	f := newFixture(t).withInterception()
	f.cfg.Intercept = []string{"*.test"}
	f.cfg.InterceptHTTP1 = []string{"a.test"}
	port := f.tlsOrigin("").Port
	f.Zone("*.test A 127.0.0.1")
	both := []string{"h2", "http/1.1"}

	chosen := f.secureTunnel(hostPort("a.test", port), &tls.Config{NextProtos: both})
	labtest.Equal(t, "protocol for the chosen host", chosen.state.NegotiatedProtocol, "http/1.1")
	labtest.Equal(t, "protocol at the origin", chosen.exchange(getRoot).originSaw("Protocol"), "HTTP/2.0")

	other := f.secureTunnel(hostPort("b.test", port), &tls.Config{NextProtos: both, ServerName: "b.test"})
	labtest.Equal(t, "protocol for another host", other.state.NegotiatedProtocol, "h2")

	grpc := f.secureTunnel(hostPort("a.test", port), &tls.Config{NextProtos: []string{"h2"}})
	labtest.Equal(t, "a client with only HTTP/2 is intercepted", grpc.intercepted(), false)

	f.cfg.Intercept = nil
	labtest.ErrorContains(t, f.cfg.Check(), "--intercept-http1")
}
