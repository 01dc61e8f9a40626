package proxy

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"strings"
	"testing"

	"github.com/pires/go-proxyproto"
	"golang.org/x/crypto/bcrypt"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// withUsers makes a user for each kind of hash, all with the password "secret".
func (f *fixture) withUsers() *fixture {
	hash, err := bcrypt.GenerateFromPassword([]byte("secret"), bcrypt.MinCost)
	labtest.Check(f.T, err)
	f.cfg.Htpasswd = labtest.File(f.T, "htpasswd", "bcrypt:"+string(hash)+"\napr1:$apr1$saltsalt$LrttParrLPdxvgutaSXWJ0\nsha:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=\n")
	return f
}

func (f *fixture) as(user string) *fixture {
	f.user = url.UserPassword(user, "secret")
	return f
}

func TestPasswords(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.withUsers()
		authority := at("127.0.0.1", f.echo())
		for _, f.user = range []*url.Userinfo{nil, url.UserPassword("sha", "hunter2"), url.UserPassword("hunter2", "secret")} {
			if _, err := f.tryTunnel(door, authority); err == nil || strings.HasPrefix(door, "connect") && !strings.HasPrefix(err.Error(), "407") {
				t.Errorf("as %v: %v", f.user, err)
			}
		}
		for _, user := range []string{"bcrypt", "apr1", "sha"} {
			if door != "socks4a" { // which has no passwords
				f.as(user).tunnel(door, authority).say("x").hear("x").Close()
				f.logged(`"user":"` + user)
			}
		}
		if log := f.log.String(); strings.Contains(log, "hunter2") || strings.Contains(log, "secret") {
			t.Error(log)
		}
	})
}

func TestChallengeKeepsTheConnection(t *testing.T) {
	f := newFixture(t).withUsers()
	const request = "GET http://%s/ HTTP/1.1\r\nHost: a\r\n%s\r\n"
	origin := f.plain("ok").Addr
	w := f.raw(request, origin, "")
	labtest.Contains(t, w.answer().Header.Get("Proxy-Authenticate"), "Basic realm=")
	labtest.Equal(t, "with a password", w.say(request, origin, "Proxy-Authorization: basic c2hhOnNlY3JldA==\r\n").answer().String(), "200 ok")
	labtest.Equal(t, "and again without", w.say(request, origin, "").answer().StatusCode, 407)
}

func TestWrongPasswordsAreRateLimited(t *testing.T) {
	f := newFixture(t).withUsers()
	url := "http://" + f.plain("").Addr.String()
	f.as("apr1").expect(url, "200")
	for range 10 {
		f.as("guess").expect(url, "407")
	}
	f.as("guess").expect(url, "429")
	f.as("sha").expect(url, "429")  // or the limit would tell a right guess from a wrong one
	f.as("apr1").expect(url, "200") // who was at work there before
}

func TestClientNetworks(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.cfg.Clients = networks("127.0.0.2/32")
		if _, err := f.tryTunnel(door, at("127.0.0.1", f.echo())); err == nil {
			t.Error("the tunnel opened")
		}
		f.logged("--clients")
	})
}

func TestClientCertificateIsTheRole(t *testing.T) {
	for _, door := range []string{"connect-tls", "connect-h2", "connect-h3"} {
		t.Run(door, func(t *testing.T) {
			f := newFixture(t).withTLS()
			f.cfg.TLSClientCA, f.cfg.Unmatched = f.CAFile(), policy.Deny
			f.cfg.Rules = []policy.Rule{{Action: policy.Allow, Roles: []string{"billing"}}}
			authority := at("127.0.0.1", f.echo())
			_, err := f.tryTunnel(door, authority)
			labtest.Contains(t, fmt.Sprint(err), "407", "client certificate")
			for role, want := range map[string]string{"billing": "<nil>", "shipping": "403"} {
				f.cert, err = f.CA.IssueClient(role)
				labtest.Check(t, err)
				_, err = f.tryTunnel(door, authority)
				labtest.Contains(t, fmt.Sprint(err), want)
			}
		})
	}
}

func TestCertificateFromAnotherCAIsRefused(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.TLSClientCA = f.CAFile()
	stranger, err := certauth.New("svcbproxy lab")
	labtest.Check(t, err)
	f.cert, err = stranger.IssueClient("billing")
	labtest.Check(t, err)
	if _, err := f.tryTunnel("connect-tls", at("127.0.0.1", f.echo())); err == nil {
		t.Error("the tunnel opened")
	}
}

func TestPROXYProtocol(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.ProxyProtocol, f.cfg.Clients = networks("127.0.0.1/32"), networks("127.0.7.0/24")
	labtest.Equal(t, "private destinations for a balancer's clients", f.cfg.Policy().Guard.AllowPrivate, false)
	f.cfg.Private = "allow"
	authority := at("127.0.0.1", f.echo())
	announce := func(w *wire, version byte, client string) *wire {
		source := net.TCPAddrFromAddrPort(netip.MustParseAddrPort(client))
		_, err := proxyproto.HeaderProxyFromAddrs(version, source, w.RemoteAddr()).WriteTo(w)
		labtest.Check(t, err)
		return w
	}
	for _, version := range []byte{1, 2} {
		_, err := f.connectOn(announce(f.dial(f.addr()), version, "127.0.7.1:1"), authority)
		labtest.Check(t, err)
		_, err = f.connectOn(f.wrap(tls.Client(announce(f.dial(f.tlsAddr()), version, "127.0.7.1:1"), f.clientTLS("proxy.test"))), authority)
		labtest.Check(t, err)
		_, err = f.connectOn(announce(f.dial(f.addr()), version, "127.0.8.1:1"), authority)
		labtest.Contains(t, fmt.Sprint(err), "403", "127.0.8.1")
	}
	if _, err := f.tryTunnel("connect", authority); err == nil {
		t.Error("a balancer's connection without a header was served")
	}

	f.cfg.ProxyProtocol = networks("127.0.0.2/32")
	labtest.Check(t, f.reload())
	_, err := f.connectOn(announce(f.dial(f.addr()), 1, "127.0.7.1:1"), authority)
	labtest.Contains(t, fmt.Sprint(err), "400")
}

func TestReloadRevokesAClientCAOnOpenConnections(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.TLSClientCA = f.CAFile()
	var err error
	f.cert, err = f.CA.IssueClient("billing")
	labtest.Check(t, err)
	other, err := certauth.New("other")
	labtest.Check(t, err)
	client, url := f.http2Client(), "http://"+f.plain("").Addr.String()
	for _, step := range []struct {
		roots string
		want  int
	}{{f.CAFile(), 200}, {labtest.File(t, "other.pem", string(other.PEM())), 407}} {
		f.cfg.TLSClientCA = step.roots
		labtest.Check(t, f.reload())
		labtest.Equal(t, "status", f.send(client, f.request("GET", url, nil)).StatusCode, step.want)
	}
}

func TestReloadLocksNobodyOutWhoIsAtWork(t *testing.T) {
	f := newFixture(t).withUsers()
	url := "http://" + f.plain("").Addr.String()
	f.as("apr1").expect(url, "200")
	labtest.Check(t, f.reload())
	for range 10 {
		f.as("stale").expect(url, "407")
	}
	f.as("apr1").expect(url, "200")

	f.cfg.Htpasswd = labtest.File(t, "changed", "apr1:{SHA}AAAAAAAAAAAAAAAAAAAAAAAAAAA=")
	labtest.Check(t, f.reload())
	f.as("apr1").expect(url, "4") // 429, or 407 if the client has earned another try
}
