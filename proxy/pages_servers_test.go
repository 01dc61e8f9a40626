package proxy_test

// What the error page says when a server, a route's target or a parent fails.

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"net"
	"net/http"
	"net/netip"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// briefly is a time-out for a test in which nothing has to happen within it.
const briefly = 50 * time.Millisecond

// upgradeTo publishes a record that upgrades http://a.test to a port, and returns that URL.
func (f *fixture) upgradeTo(port uint16) string {
	return "http://" + f.publish(f.ClosedPort(), serviceRecord(1, port))
}

// hangingUpServer starts a server that reads a request, and closes.
func (f *fixture) hangingUpServer() (port uint16) {
	return f.TCP(func(conn *net.TCPConn) { conn.Read(make([]byte, 4096)) })
}

func TestPageForEachUnreachableServer(t *testing.T) {
	const check = "svcbproxy check http://a.test:N"
	testCauses(t, map[string]cause{
		"refused": {
			arrange: func(f *fixture) string { return "http://" + f.publish(f.ClosedPort()) },
			lead:    "Nothing listens at 127.0.0.1:N, on this machine", says: "Start the server of a.test",
		},
		"refused after an upgrade": {
			arrange: func(f *fixture) string { return f.upgradeTo(f.ClosedPort()) },
			lead:    "Nothing listens at 127.0.0.1:N, on this machine", says: "HTTPS record leads to a.test, port",
			code: []string{check, "--no-svcb a.test"}, record: true, upgrade: true,
		},
		"refused after an upgrade that a rule demands": {
			arrange: func(f *fixture) string {
				f.cfg.Rules = []policy.Rule{{Name: "tls", Action: policy.Allow, Options: policy.Options{RefuseCleartext: true}}}
				return f.upgradeTo(f.ClosedPort())
			},
			lead: "Nothing listens at 127.0.0.1:N, on this machine", code: []string{check}, record: true, upgrade: true,
		},
		"refused at a record's only address": {
			arrange: func(f *fixture) string {
				f.Zone("a.test HTTPS 1 b.test port=%d\nb.test A 127.0.0.1", f.ClosedPort())
				return "http://a.test/"
			},
			lead: "Nothing listens at 127.0.0.1:N, on this machine", says: "leads to b.test",
			code: []string{"svcbproxy check http://a.test"}, record: true, upgrade: true,
		},
		"refused over https, at the host's own port too": {
			arrange: func(f *fixture) string {
				return "https://" + f.publish(f.ClosedPort(), serviceRecord(1, f.ClosedPort()))
			},
			lead: "Nothing listens at 127.0.0.1:N, on this machine", code: []string{"svcbproxy check https://a.test:N"}, record: true,
		},
		"silent": {
			arrange: func(f *fixture) string {
				f.cfg.ConnectTimeout = briefly
				return "http://" + labtest.Blackhole(f.T).String()
			},
			lead: "The proxy got no answer when it tried to reach the server of 127.0.0.1", says: "may be down",
		},
		"no route": {
			arrange: func(f *fixture) string {
				f.cfg.Source = []netip.Addr{netip.MustParseAddr("192.0.2.1")} // which cannot be bound, so nothing is sent
				return "http://" + f.publish(f.ClosedPort())
			},
			lead: "The proxy has no way to reach the server of a.test", says: "this machine's network",
		},
		"idle": {
			arrange: func(f *fixture) string {
				f.cfg.IdleTimeout = briefly
				return "http://" + f.publish(f.silentServer())
			},
			lead: "The request for a.test stood still for so long that the proxy gave up", code: []string{"--idle-timeout 100ms"},
		},
	})
}

func TestPageOffersNoSVCBOnlyOnceItKnowsOfAnAddress(t *testing.T) {
	f := newFixture(t)
	hook, release := labtest.Hold(t, "a.test A", "a.test AAAA")
	f.DNS.SetHook(hook)
	port := f.TCP(func(*net.TCPConn) { release() }) // so the plan is made without the answers
	f.Zone("a.test HTTPS 1 b.test port=%d\nb.test A 127.0.0.1", port)
	page := f.getPage("http://a.test/")
	labtest.Contains(t, page.advice, "You asked for http")
	labtest.Lacks(t, page.advice, "--no-svcb")
}

func TestPageForEachFaultOfAServer(t *testing.T) {
	secure := func(origin *lab.Origin) func(*fixture) string {
		return func(f *fixture) string { return "https://" + f.publish(f.Origin(origin).Port) }
	}
	testCauses(t, map[string]cause{
		"unknown issuer": {
			arrange: func(f *fixture) string {
				f.cfg.RootCAs = x509.NewCertPool()
				return secure(&lab.Origin{})(f)
			},
			lead: "The proxy does not trust the issuer of the certificate that the server of a.test showed",
			code: []string{"--ca-file issuer.pem"},
		},
		"other name": {
			arrange: secure(&lab.Origin{Hosts: []string{"b.test"}}),
			lead:    "The server of a.test showed a certificate for another name", says: "site's owner",
		},
		"expired": {
			arrange: func(f *fixture) string { return secure(&lab.Origin{AdjustTLS: showing(expiredCertificate(f.T))})(f) },
			lead:    "The certificate of the server of a.test has expired, or is not valid yet", says: "clock",
		},
		"stale ECH key": {
			arrange: func(f *fixture) string {
				origin := f.Origin(&lab.Origin{Hosts: []string{"a.test"}})
				return "https://" + f.publish(origin.Port, "1 . ech="+f.ECH(f.tlsOrigin("")))
			},
			lead: "The server of a.test rejected the ECH key in its own HTTPS record", record: true,
			code: []string{"svcbproxy check https://a.test:N", "--no-svcb a.test"},
		},
		"no TLS": {
			arrange: secure(&lab.Origin{Plain: true}),
			lead:    "The server of a.test does not speak TLS on that port",
		},
		"no TLS after an upgrade": {
			arrange: func(f *fixture) string { return "http://" + f.publish(f.plainOrigin("").Port, "1 .") },
			lead:    "The server of a.test does not speak TLS on that port", record: true, upgrade: true,
			code: []string{"svcbproxy check http://a.test:N", "--no-svcb a.test"},
		},
		"hangs up in the handshake": {
			arrange: func(f *fixture) string { return "https://" + f.publish(f.closingServer()) },
			lead:    "The TLS handshake with the server of a.test failed",
		},
		"wants a client certificate": {
			arrange: func(f *fixture) string {
				demand := func(config *tls.Config) { config.ClientAuth = tls.RequireAnyClientCert }
				return f.upgradeTo(f.Origin(&lab.Origin{Protocols: []string{"http/1.1"}, AdjustTLS: demand}).Port)
			},
			lead: "The server of a.test wants a client certificate, which the proxy cannot show",
			says: "https://", record: true, upgrade: true,
		},
		"hangs up": {
			arrange: func(f *fixture) string { return "http://" + f.publish(f.hangingUpServer()) },
			lead:    "The connection to the server of a.test ended without an answer",
		},
		"no HTTP": {
			arrange: func(f *fixture) string { return "http://" + f.scriptedServer("SSH-2.0-OpenSSH\r\n\r\n") },
			lead:    "The answer from the server of 127.0.0.1 is not one that the proxy can pass on",
		},
		"switches unasked": {
			arrange: func(f *fixture) string { return "http://" + f.scriptedServer("HTTP/1.1 101 Go\r\nUpgrade: x\r\n\r\n") },
			lead:    "The answer from the server of 127.0.0.1 is not one that the proxy can pass on",
		},
		"redirects back to http": {
			arrange: func(f *fixture) string {
				back := func(w http.ResponseWriter, r *http.Request) {
					http.Redirect(w, r, "http://"+r.Host+"/", http.StatusFound)
				}
				return f.upgradeTo(f.Origin(&lab.Origin{Handler: http.HandlerFunc(back)}).Port)
			},
			lead: "a.test sends the browser round in a circle", code: []string{"--no-svcb a.test"}, record: true,
		},
	})
}

func showing(cert *tls.Certificate) func(*tls.Config) {
	return func(config *tls.Config) {
		config.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return cert, nil }
	}
}

func TestPageForEachFailureOfARoute(t *testing.T) {
	routed := func(target string, port func(*fixture) uint16) func(*fixture) string {
		return func(f *fixture) string {
			f.withRoute("*.dev.test="+target, port(f))
			return "https://app.dev.test/"
		}
	}
	closed := func(f *fixture) uint16 { return f.ClosedPort() }
	testCauses(t, map[string]cause{
		"nothing listens": {
			arrange: routed("%d", closed),
			lead:    "Nothing listens on port N", says: "routes app.dev.test to localhost:", waits: true,
		},
		"nothing listens at one address": {
			arrange: routed("127.0.0.1:%d", closed),
			lead:    "Nothing listens on port N of 127.0.0.1", waits: true,
		},
		"nothing listens at a named host": {
			arrange: func(f *fixture) string {
				f.Zone("box.test A 127.0.0.1")
				return routed("box.test:%d", closed)(f)
			},
			lead: "Nothing listens on port N of box.test", waits: true,
		},
		"silent": {
			arrange: func(f *fixture) string {
				f.cfg.ConnectTimeout = briefly
				return routed("127.0.0.1:%d", func(f *fixture) uint16 { return labtest.Blackhole(f.T).Port() })(f)
			},
			lead: "The proxy got no answer when it tried to reach the server at 127.0.0.1:N", waits: true,
		},
		"unknown target": {
			arrange: routed("box.test:%d", closed),
			lead:    "The proxy found no address for the server at box.test:N", says: "route's target",
			code: []string{"svcbproxy resolve http://box.test:N"},
		},
		"target without TLS": {
			arrange: routed("https://127.0.0.1:%d", func(f *fixture) uint16 { return f.plainOrigin("").Port }),
			lead:    "The server at 127.0.0.1:N does not speak TLS on that port", code: []string{"--route '*.dev.test=http://127.0.0.1:N'"},
		},
		"target that hangs up": {
			arrange: routed("127.0.0.1:%d", (*fixture).hangingUpServer),
			lead:    "The connection to the server at 127.0.0.1:N ended without an answer",
			code:    []string{"--route '*.dev.test=https://127.0.0.1:N'"}, waits: true,
		},
		"the proxy itself": {
			arrange: func(f *fixture) string {
				f.withRoute("app.dev.test=%s", f.addr()).reload()
				return "https://app.dev.test/"
			},
			lead: "The route for app.dev.test leads back to the proxy itself",
		},
	})
}

func TestPageForEachFailureOfAParent(t *testing.T) {
	behind := func(scheme, url string, prepare func(parent *fixture)) func(*fixture) string {
		return func(f *fixture) string {
			parent := f.anotherProxy()
			prepare(parent)
			f.cfg.Parent = scheme + "://" + parent.addr()
			return url
		}
	}
	scripted := func(reply string) func(*fixture) string {
		return func(f *fixture) string {
			f.cfg.Parent = "http://" + f.scriptedServer(reply)
			return "https://a.test/"
		}
	}
	asIs := func(*fixture) {}
	withUsers := func(parent *fixture) { parent.withUsers() }
	denying := func(parent *fixture) { parent.cfg.Unmatched = policy.Deny }
	const (
		noLogin      = "The next proxy on the way did not let this proxy log in"
		notAllowed   = "The next proxy on the way does not allow a.test"
		notConnected = "The next proxy on the way did not connect to a.test"
		noAnswer     = "The proxy got no answer when it tried to reach the server of a.test"
		unusable     = "The proxy could not use the next proxy on the way"
	)
	testCauses(t, map[string]cause{
		"password for a request": {arrange: behind("http", "http://a.test/", withUsers), lead: noLogin},
		"password for a tunnel":  {arrange: behind("http", "https://a.test/", withUsers), lead: noLogin},
		"password for SOCKS":     {arrange: behind("socks5", "http://a.test/", withUsers), lead: noLogin},
		"denies":                 {arrange: behind("http", "https://a.test/", denying), lead: notAllowed},
		"denies over SOCKS":      {arrange: behind("socks5", "http://a.test/", denying), lead: notAllowed},
		"fails":                  {arrange: behind("http", "https://a.test/", asIs), lead: notConnected},
		"fails over SOCKS":       {arrange: behind("socks5", "http://a.test/", asIs), lead: notConnected},
		"speaks no TLS":          {arrange: behind("https", "http://a.test/", asIs), lead: unusable},
		"speaks no HTTP":         {arrange: scripted("SSH-2.0-OpenSSH\r\n\r\n"), lead: unusable},
		"times out":              {arrange: scripted("HTTP/1.1 504 Late\r\n\r\n"), lead: noAnswer},
		"finds a loop":           {arrange: scripted("HTTP/1.1 508 Loop\r\n\r\n"), lead: "The request goes round in a circle of proxies"},
		"is down": {
			arrange: func(f *fixture) string {
				f.cfg.Parent = "http://" + loopback(f.ClosedPort())
				return "http://a.test/"
			},
			lead: unusable, says: "parent proxy runs",
		},
		"hangs up": {
			arrange: func(f *fixture) string {
				f.cfg.Parent = "socks5://" + loopback(f.hangingUpServer())
				return "http://a.test/"
			},
			lead: unusable,
		},
		"hangs up on CONNECT": {
			arrange: func(f *fixture) string {
				f.cfg.Parent = "http://" + loopback(f.hangingUpServer())
				return "https://a.test/"
			},
			lead: unusable,
		},
		"speaks no SOCKS": {
			arrange: func(f *fixture) string {
				f.cfg.Parent = "socks5://" + loopback(f.greetingServer("HTTP/1.1 400 Bad Request\r\n\r\n"))
				return "http://a.test/"
			},
			lead: unusable,
		},
	})
}

// expiredCertificate returns a self-signed one for a.test, which ended a day ago.
func expiredCertificate(t testing.TB) *tls.Certificate {
	public, private, err := ed25519.GenerateKey(nil)
	labtest.Check(t, err)
	template := &x509.Certificate{DNSNames: []string{"a.test"}, NotAfter: time.Now().Add(-24 * time.Hour)}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	labtest.Check(t, err)
	return &tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
}
