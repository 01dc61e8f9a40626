package proxy_test

// Ending what has been admitted: by a reload, by its age, and through the admin port.

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"testing"
	"time"

	"golang.org/x/crypto/bcrypt"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

const revokedInLog = `"outcome":"revoked"`

// A lasting is something that stays open through the proxy.
type lasting struct{ expectAlive, expectEnded func() }

func lastingConn(conn *rawConn) lasting {
	return lasting{expectAlive: func() { conn.expectEcho("alive") }, expectEnded: conn.expectReset}
}

// echoAfterUpgrade switches to a protocol in which it echoes.
func echoAfterUpgrade(w http.ResponseWriter, _ *http.Request) {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return
	}
	defer conn.Close()
	io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
	io.Copy(conn, buffered)
}

// openers have a way to open each kind of lasting, to a server at 127.0.0.1. They start the proxy.
var openers = map[string]func(f *fixture) lasting{
	"connect":     func(f *fixture) lasting { return lastingConn(f.echoTunnel("connect")) },
	"connect-tls": func(f *fixture) lasting { return lastingConn(f.echoTunnel("connect-tls")) },
	"connect-h2":  func(f *fixture) lasting { return lastingConn(f.echoTunnel("connect-h2")) },
	"connect-h3":  func(f *fixture) lasting { return lastingConn(f.echoTunnel("connect-h3")) },
	"socks5":      func(f *fixture) lasting { return lastingConn(f.echoTunnel("socks5")) },
	"socks4a":     func(f *fixture) lasting { return lastingConn(f.echoTunnel("socks4a")) },
	"transparent": func(f *fixture) lasting {
		conn := f.withFirewall(nil).dial(loopback(f.echoServer()))
		conn.expectEcho("\x00 is no protocol that names a host")
		return lastingConn(conn)
	},
	"websocket": func(f *fixture) lasting {
		conn := f.serveSite("http/1.1", echoAfterUpgrade).sendRequest("GET", "/", "Connection: Upgrade\r\nUpgrade: websocket\r\n\r\n")
		labtest.Equal(f.T, "status", conn.readHead().StatusCode, http.StatusSwitchingProtocols)
		return lastingConn(conn)
	},
	"response": func(f *fixture) lasting {
		conn := f.serveSite("h2", echoBody).sendRequest("POST", "/", "Content-Length: 1000\r\n\r\n1")
		return lastingBody(f, conn, conn.readHead().Body)
	},
	"intercepted response": func(f *fixture) lasting {
		site := f.withInterception().serveSite("h2", echoBody)
		body, upload := io.Pipe()
		f.T.Cleanup(func() { upload.Close() })
		go io.WriteString(upload, "1")
		resp, err := f.interceptedClient("HTTP/2.0").RoundTrip(f.newRequest("POST", "https://"+site.authority, body))
		labtest.Check(f.T, err)
		return lastingBody(f, upload, resp.Body)
	},
	"socks5-udp":     func(f *fixture) lasting { return lastingFlow(f, "socks5") },
	"connect-udp h1": func(f *fixture) lasting { return lastingFlow(f, "connect-udp h1") },
	"connect-udp h3": func(f *fixture) lasting { return lastingFlow(f, "connect-udp h3") },
}

// lastingBody takes an exchange with echoBody, which has been sent "1".
func lastingBody(f *fixture, upload io.Writer, download io.Reader) lasting {
	labtest.Check(f.T, readExactly(download, "1"))
	expectAlive := func() {
		io.WriteString(upload, "alive")
		labtest.Check(f.T, readExactly(download, "alive"))
	}
	return lasting{expectAlive: expectAlive, expectEnded: func() { expectCutOff(f.T, "the response", download) }}
}

func lastingFlow(f *fixture, door string) lasting {
	port, _ := f.udpEchoServer()
	flow, err := f.tryFlow(door, f.publish(port))
	labtest.Check(f.T, err)
	expectAlive := func() {
		labtest.Check(f.T, flow.send([]byte("alive")))
		_, err := flow.receive()
		labtest.Check(f.T, err)
	}
	expectEnded := func() { f.awaitLog(`udp"`, `"ended_by":"proxy"`) } // datagrams have no end that a client must see
	return lasting{expectAlive: expectAlive, expectEnded: expectEnded}
}

func forEachOpener(t *testing.T, test func(t *testing.T, f *fixture, open func() lasting)) {
	for name, opener := range openers {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withTLS().withAdmin()
			test(t, f, func() lasting { return opener(f) })
		})
	}
}

func TestRecheckEndsOnlyWhatIsNowRefused(t *testing.T) {
	for name, refuse := range map[string]func(*fixture){
		"host":    func(f *fixture) { f.cfg.Rules = denyHosts(f.T, "*") },
		"address": func(f *fixture) { f.cfg.DenyNet = networks("127.0.0.1/32") },
		"client":  func(f *fixture) { f.cfg.Clients = networks("127.0.0.2/32") },
	} {
		t.Run(name, func(t *testing.T) {
			forEachOpener(t, func(_ *testing.T, f *fixture, open func() lasting) {
				f.cfg.RecheckTunnels = true
				l := open()
				f.cfg.Rules, f.cfg.DenyNet = denyHosts(f.T, "other.test"), networks("127.0.0.2/32")
				f.reload()
				l.expectAlive()

				refuse(f)
				f.reload()
				l.expectEnded()
				f.awaitLog(revokedInLog, "revoked by a reload")
			})
		})
	}
}

func TestRecheckAppliesFromTheReloadThatSwitchesItOn(t *testing.T) {
	forEachOpener(t, func(_ *testing.T, f *fixture, open func() lasting) {
		l := open()
		l.expectAlive()
		f.cfg.DenyNet = networks("127.0.0.1/32")
		f.reload()
		l.expectAlive()

		f.cfg.RecheckTunnels = true
		f.reload()
		l.expectEnded()
		f.awaitLog(revokedInLog, `"rule":"deny-net"`)
	})
}

func (f *fixture) setPassword(user, password string) {
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.MinCost)
	labtest.Check(f.T, err)
	labtest.Check(f.T, os.WriteFile(f.cfg.Htpasswd, fmt.Appendf(nil, "%s:%s", user, hash), 0o600))
}

func TestRecheckJudgesPasswords(t *testing.T) {
	forEachDoor(t, []string{"connect", "connect-h2", "socks5"}, func(t *testing.T, f *fixture, door string) {
		f.withUsers().cfg.RecheckTunnels = true
		results := f.reloadResults()
		removed, kept := f.as("sha").echoTunnel(door), f.as("bcrypt").echoTunnel(door)
		removed.expectEcho("open")
		kept.expectEcho("open")

		f.setPassword("bcrypt", "secret") // with another salt
		f.reload()
		labtest.Equal(t, "revoked", labtest.Receive(t, "the result", results).Revoked, 1)
		removed.expectReset()
		kept.expectEcho("still")

		f.setPassword("bcrypt", "rotated")
		f.reload()
		kept.expectReset()
		f.awaitLog(revokedInLog, `"user":"bcrypt"`)
	})
}

func TestRecheckJudgesEarlierTunnelsByTheirUser(t *testing.T) {
	f := newFixture(t).withUsers().withAdmin()
	removed, kept := f.as("apr1").echoTunnel("connect"), f.as("sha").echoTunnel("connect")
	removed.expectEcho("open")

	f.cfg.RecheckTunnels = true
	f.cfg.Htpasswd = labtest.File(t, "users", "sha:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=")
	f.reload()
	removed.expectReset()
	kept.expectEcho("still")
}

func TestRecheckJudgesTransparentClients(t *testing.T) {
	forEach(t, []string{"on from the start", "on later"}, func(_ *testing.T, f *fixture, when string) {
		f.withUsers().withAdmin()
		f.cfg.RecheckTunnels = when == "on from the start"
		f.cfg.TransparentClients = networks("127.0.0.1/32")
		site := f.Origin(&lab.Origin{Plain: true, Handler: http.HandlerFunc(echoBody)})
		conn := f.withRoute("a.test=127.0.0.1:%d", site.Port).dialTransparent()
		conn.send("POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 1000\r\n\r\n1")
		l := lastingBody(f, conn, conn.readHead().Body)

		f.cfg.RecheckTunnels = true
		f.reload()
		l.expectAlive()
		f.cfg.TransparentClients = networks("127.0.0.2/32")
		f.reload()
		l.expectEnded()
		f.awaitLog(revokedInLog, "--transparent-clients")
	})
}

func TestRecheckJudgesCertificates(t *testing.T) {
	forEachDoor(t, tlsDoors, func(t *testing.T, f *fixture, door string) {
		f.cfg.RecheckTunnels, f.cfg.TLSClientCA = true, f.CAFile()
		f.cert = clientCertificate(t, f.CA, "billing")
		tunnel := f.echoTunnel(door)
		f.reload()
		tunnel.expectEcho("still")

		f.cfg.TLSClientCA = labtest.New(t).CAFile()
		f.reload()
		tunnel.expectReset()
		f.awaitLog(revokedInLog, "client certificate")
	})
}

func TestRecheckJudgesWhatATunnelCarries(t *testing.T) {
	f := newFixture(t)
	f.cfg.RecheckTunnels = true
	rule := policy.Rule{Name: "named", Action: policy.Allow, Options: policy.Options{RequireSNI: true}}
	f.cfg.Rules = []policy.Rule{rule}
	const request = "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n"
	tunnel := f.tunnel("connect", f.publish(f.http1Origin("").Port)).startTLS("b.test")
	labtest.Check(t, tunnel.checkStatus(request, http.StatusOK))
	f.reload()
	labtest.Check(t, tunnel.checkStatus(request, http.StatusOK))

	f.cfg.Rules = append(denyHosts(t, "b.test"), rule)
	f.reload()
	tunnel.expectReset()
	f.awaitLog(revokedInLog, "the TLS server name b.test")
}

func TestRecheckEndsWhatCarriesNothingYet(t *testing.T) {
	forEach(t, []string{"before first bytes", "intercepted session", "association"}, func(t *testing.T, f *fixture, what string) {
		f.withInterception().withAdmin().cfg.RecheckTunnels = true
		site := f.startSite("http/1.1", &lab.Origin{})
		var conn *rawConn
		switch what {
		case "before first bytes":
			conn = f.tunnel("connect", "a.test:443")
		case "intercepted session":
			f.start()
			roots := f.CA.Pool()
			labtest.Check(t, certauth.AddFiles(roots, f.cfg.InterceptCA))
			config := f.clientTLS("a.test", "http/1.1")
			config.RootCAs = roots
			conn = f.newRawConn(tls.Client(f.tunnel("connect", "a.test:443"), config))
			labtest.Check(t, conn.checkStatus("GET / HTTP/1.1\r\nHost: "+site.authority+"\r\n\r\n", http.StatusOK))
		case "association":
			conn, _ = f.associate()
		}
		f.cfg.Clients = networks("127.0.0.2/32")
		f.reload()
		conn.expectReset()
		f.awaitOpenConnections(0)
	})
}

func TestRecheckEndsARequestThatAwaitsItsResponse(t *testing.T) {
	f := newFixture(t)
	f.cfg.RecheckTunnels = true
	arrived := make(chan struct{})
	conn := f.serveSite("h2", func(_ http.ResponseWriter, r *http.Request) {
		close(arrived)
		<-r.Context().Done()
	}).sendRequest("GET", "/", "\r\n")
	labtest.Receive(t, "the request", arrived)

	f.cfg.DenyNet = networks("127.0.0.1/32")
	f.reload()
	got := conn.readResponse()
	labtest.Equal(t, "status", got.StatusCode, http.StatusForbidden)
	labtest.Contains(t, got.body, "revoked by a reload")
}

func TestRecheckCatchesWhatIsBeingOpened(t *testing.T) {
	const head = " HTTP/1.1\r\nHost: a.test\r\n\r\n"
	forEach(t, []string{"CONNECT %s" + head + "GET /" + head, "GET http://%s/" + head}, func(t *testing.T, f *fixture, request string) {
		origin := f.Origin(&lab.Origin{Plain: true, Handler: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			t.Error("the request has reached the origin")
		})})
		authority := f.publish(origin.Port)
		hold, release := labtest.Hold(t, "a.test A")
		f.DNS.SetHook(hold)
		conn := f.sendRaw(request, authority)
		labtest.Eventually(t, "the look-up", func() bool { return f.DNS.Lookups() > 0 })

		f.cfg.RecheckTunnels, f.cfg.Rules = true, denyHosts(t, "a.test")
		f.reload()
		release()
		f.awaitLog(revokedInLog, `"rule":"blocked"`)
		conn.Close()
	})
}

func TestMaxLifetimeEndsATunnelThatIsInUse(t *testing.T) {
	base := newFixture(t)
	target := loopback(base.echoServer())
	labtest.WithShortTimeout(t, func(lifetime time.Duration) error {
		f := base.anotherProxy()
		f.cfg.MaxLifetime = lifetime
		start := time.Now()
		tunnel, err := f.tryTunnel("connect", target)
		if err != nil {
			return err
		}
		for err == nil {
			io.WriteString(tunnel, "x")
			err = readExactly(tunnel, "x")
		}
		labtest.Equal(t, "it has had its time", time.Since(start) >= lifetime, true)
		f.awaitLog(`"outcome":"expired"`, "--max-lifetime")
		return nil
	})
}

func TestShorterLifetimeAppliesToWhatIsOpen(t *testing.T) {
	forEachOpener(t, func(_ *testing.T, f *fixture, open func() lasting) {
		f.cfg.MaxLifetime = forever
		l := open()
		l.expectAlive()
		f.cfg.MaxLifetime = time.Nanosecond
		f.reload()
		l.expectEnded()
		f.awaitLog(`"outcome":"expired"`)
	})
}

// liveConnection returns the path at which the API has the one connection that is open, and its time.
func (f *fixture) liveConnection() (path, start string) {
	var rows []struct {
		ID   uint64
		Live bool
		Time string
	}
	labtest.Eventually(f.T, "a live connection", func() bool {
		labtest.Check(f.T, json.Unmarshal([]byte(f.admin("GET", "/api/connections").body), &rows))
		return len(rows) > 0 && rows[0].Live
	})
	return fmt.Sprint("/api/connections/", rows[0].ID), rows[0].Time
}

func TestAdminEndsAConnection(t *testing.T) {
	forEachOpener(t, func(t *testing.T, f *fixture, open func() lasting) {
		l := open()
		l.expectAlive()
		path, start := f.liveConnection()
		labtest.Equal(t, "status", f.admin("DELETE", path+"?time="+url.QueryEscape(start)).StatusCode, http.StatusNoContent)
		l.expectEnded()
		f.awaitLog(revokedInLog, "ended through the admin port")
		labtest.Equal(t, "status once it has ended", f.admin("DELETE", path).StatusCode, http.StatusNotFound)
	})
}

func TestAdminEndsNothingForTheWrongCaller(t *testing.T) {
	f := newFixture(t).withAdmin()
	tunnel := f.echoTunnel("connect")
	path, _ := f.liveConnection()
	expect := func(want int, path string, fields ...string) {
		t.Helper()
		labtest.Equal(t, "status", f.admin("DELETE", path, fields...).StatusCode, want)
	}
	expect(http.StatusForbidden, path, "Origin: http://other.test")
	expect(http.StatusForbidden, path, "Host: rebound.test")
	expect(http.StatusNotFound, path+"?time=2020-01-01T00:00:00Z")
	expect(http.StatusBadRequest, path+"?time=noon")
	expect(http.StatusNotFound, "/api/connections/none")
	f.cfg.AdminToken = "token"
	f.reload()
	expect(http.StatusUnauthorized, path)
	tunnel.expectEcho("still")
	expect(http.StatusNoContent, path, "Authorization: Bearer token")
}
