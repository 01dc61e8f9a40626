package proxy

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestReloadDropsNoConnectionAndAppliesToOpenOnes(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", "a.test A 127.0.0.1")
	tunnel := f.tunnel("connect", at("a.test", f.echo()))
	s := f.site("h3", &lab.Origin{Handler: http.HandlerFunc(echoBody)})
	stream := s.ask("POST", "/", "Content-Length: 2\r\n\r\n1")
	body := stream.head().Body
	keptAlive, url := f.client("http"), "http://"+f.plain("").Addr.String()
	f.send(keptAlive, f.request("GET", url, nil))

	labtest.Check(t, os.WriteFile(f.cfg.DNS.RecordsFile, []byte("b.test A 127.0.0.1"), 0o600))
	f.cfg.Rules = denyHosts(t, "127.0.0.1")
	f.cfg.TLSCert, f.cfg.TLSKey = f.CertFiles("renewed.test")
	labtest.Check(t, f.reload())

	tunnel.say("still").hear("still")
	stream.say("2")
	if all, err := io.ReadAll(body); string(all) != "12" || err != nil {
		t.Errorf("the request under way: %q, %v", all, err)
	}
	labtest.Equal(t, "on an open connection", f.send(keptAlive, f.request("GET", url, nil)).StatusCode, 403)
	f.tunnel("connect", at("b.test", f.echo()))
	labtest.Check(t, tls.Client(f.dial(f.tlsAddr()), f.clientTLS("renewed.test")).Handshake())
}

func TestReloadRevokesAPassword(t *testing.T) {
	f := newFixture(t).withUsers().as("sha")
	f.site("h2", &lab.Origin{})
	const request = "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n"
	inside := f.tunnel("socks5", "a.test:80")
	labtest.Equal(t, "before", inside.say(request).answer().StatusCode, 200)
	labtest.Check(t, os.WriteFile(f.cfg.Htpasswd, nil, 0o600))
	labtest.Check(t, f.reload())
	labtest.Equal(t, "inside a tunnel", inside.say(request).answer().StatusCode, 407)
	f.expect("http://a.test/", "407")
}

func TestFailedReloadKeepsTheOldConfiguration(t *testing.T) {
	f := newFixture(t)
	f.cfg.Admin = "127.0.0.1:0"
	url := "http://" + f.plain("ok").Addr.String()
	good := f.cfg
	f.start()
	for want, edit := range map[string]func(*Config){
		"records:1": func(c *Config) { c.DNS.RecordsFile = labtest.File(t, "records", "nonsense") },
		"restart":   func(c *Config) { c.Listen = []string{"127.0.0.1:1"} },
		"missing":   func(c *Config) { c.AccessLog = t.TempDir() + "/missing/log" },
	} {
		f.cfg = good
		f.cfg.Private = "deny"
		edit(&f.cfg)
		labtest.Contains(t, fmt.Sprint(f.reload()), want)
		f.expect(url, "200 ok")
	}
	labtest.Contains(t, f.admin("GET", "/metrics").text, `svcbproxy_reloads_total{result="error"} 3`)
}

func TestShutdownDrains(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.cfg.Admin = "127.0.0.1:0"
		tunnel := f.tunnel(door, at("127.0.0.1", f.echo()))
		idle := f.raw("GET http://%s/ HTTP/1.1\r\nHost: a\r\n\r\n", f.plain("").Addr)
		idle.answer()
		done := make(chan error, 1)
		go func() { done <- f.server.Shutdown(f.request("GET", "/", nil).Context()) }()
		labtest.Equal(t, "an idle connection", idle.rest(), "")
		labtest.Equal(t, "/readyz and /healthz", fmt.Sprint(f.admin("GET", "/readyz").StatusCode, f.admin("GET", "/healthz").StatusCode), "503 200")
		labtest.Equal(t, "the tunnel", tunnel.say("still").closeWrite().rest(), "still")
		labtest.Check(t, <-done)
	})
}

func TestDrainDelayGoesOnAcceptingAndTheTimeoutCuts(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.cfg.Admin, f.cfg.DrainDelay = "127.0.0.1:0", forever
		server := f.start()
		ctx, timeOut := context.WithCancel(t.Context())
		done := make(chan error, 1)
		go func() { done <- server.Shutdown(ctx) }()
		labtest.Eventually(t, "/readyz fails", func() bool { return f.admin("GET", "/readyz").StatusCode == http.StatusServiceUnavailable })
		f.tunnel(door, at("127.0.0.1", f.echo())).say("x").hear("x")
		labtest.Equal(t, "clients are asked to leave", f.expect("http://"+f.plain("").Addr.String(), "200").Close, true)
		if timeOut(); !errors.Is(<-done, context.Canceled) {
			t.Error("Shutdown did not say that it cut connections")
		}
		f.logged(`"sent":1,"received":1`)
	})
}

func TestRequestHeadLimit(t *testing.T) {
	f := newFixture(t)
	start := fmt.Sprintf("GET http://%s/ HTTP/1.0\r\nX: ", f.plain("").Addr)
	for extra, want := range map[int]int{0: 200, 1: 431, 1 << 20: 431} {
		labtest.Equal(t, fmt.Sprint("64 KiB + ", extra), f.raw("%s%s\r\n\r\n", start, strings.Repeat("x", 64<<10-len(start)-4+extra)).answer().StatusCode, want)
	}
	labtest.Equal(t, "one long line", f.raw("GET /%s", strings.Repeat("x", 70<<10)).answer().StatusCode, 431)
}

func TestHandshakeTimeout(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.HandshakeTimeout = 500 * time.Millisecond
	slowHead, slowSOCKS, mute, muteTLS := f.raw("GET http://a.test/ HT"), f.raw("\x05\x01"), f.dial(f.addr()), f.dial(f.tlsAddr())
	labtest.Equal(t, "a slow head", slowHead.answer().StatusCode, 408)
	labtest.Equal(t, "the others", slowSOCKS.rest()+mute.rest()+muteTLS.rest(), "")
}

func TestSlowDialOutlastsTheHandshakeTimeout(t *testing.T) {
	f := newFixture(t)
	f.cfg.HandshakeTimeout = 500 * time.Millisecond
	f.Zone("*.test A 127.0.0.1")
	f.DNS.SetHook(func(string, *dns.Msg) bool { time.Sleep(700 * time.Millisecond); return true })
	f.tunnel("connect", at("a.test", f.echo())).say("x").hear("x")
	f.tunnel("socks5", at("b.test", f.echo())).say("x").hear("x")
}

func TestClientHelloLimit(t *testing.T) {
	f := newFixture(t)
	f.tunnel("connect", f.steered(f.echo(), fmt.Sprintf("1 . port=%d", f.echo()))).say("\x16\x03\x01\x00\x04\x01\x01\x00\x01")
	f.logged("over 64 KiB")
}

func TestStalledOriginTimesOut(t *testing.T) {
	f := newFixture(t)
	f.cfg.IdleTimeout = 200 * time.Millisecond
	f.expect("http://"+at("127.0.0.1", f.silent()), "504")
}

func TestConnectionLimits(t *testing.T) {
	for want, edit := range map[string]func(*Config){
		"503 svcbproxy; error=connection_limit_reached": func(c *Config) { c.MaxConnections = 2 },
		"--client-connections":                          func(c *Config) { c.ClientConnections = 2 },
		"--client-rate":                                 func(c *Config) { c.ClientRate = 1 },
	} {
		t.Run(want, func(t *testing.T) {
			f := newFixture(t)
			edit(&f.cfg)
			authority := at("127.0.0.1", f.echo())
			first := f.tunnel("connect", authority)
			var refusal error
			for i := 0; i < 20 && refusal == nil; i++ {
				_, refusal = f.tryTunnel("connect", authority)
			}
			labtest.Contains(t, fmt.Sprint(refusal), want)
			first.Close()
			labtest.Eventually(t, "service returns", func() bool { _, err := f.tryTunnel("socks5", authority); return err == nil })
		})
	}
}

func TestPanicEndsOneConnection(t *testing.T) {
	f := newSerialFixture(t)
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.DiscardHandler))
	authority := at("127.0.0.1", f.echo())
	open := f.tunnel("connect", authority)

	working := f.server.current.Load()
	settings := *working.inbound
	settings.Engine = nil
	f.server.current.Store(&generation{inbound: &settings})
	_, err := io.ReadAll(f.raw("GET http://%s/ HTTP/1.0\r\n\r\n", authority))
	f.server.current.Store(working)

	if err == nil {
		t.Error("the connection was not reset")
	}
	open.say("alive").hear("alive")
	f.tunnel("connect", authority)
}
