package proxy_test

// Where a time-out could also cut short a step that must succeed, the test uses labtest.WithShortTimeout.

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestHandshakeTimeout(t *testing.T) {
	base := newFixture(t).withTLS()
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := base.anotherProxy()
		f.cfg.HandshakeTimeout = timeout
		silent := f.dial(f.addr())
		silentTLS := f.dial(f.tlsAddr())
		partialSOCKS := f.sendRaw("\x05\x01")
		partialHTTP := f.dial(f.addr())
		return errors.Join(
			partialHTTP.checkStatus("GET http://a.test/ HT", http.StatusRequestTimeout),
			partialSOCKS.checkEnd(),
			silent.checkEnd(),
			silentTLS.checkEnd(),
		)
	})
}

func TestSlowDialOutlastsTheHandshakeTimeout(t *testing.T) {
	forEach(t, []string{"connect", "socks5"}, func(t *testing.T, base *fixture, door string) {
		base.Zone("a.test A 127.0.0.1")
		authority := hostPort("a.test", base.echoServer())
		labtest.WithShortTimeout(t, func(timeout time.Duration) error {
			f := base.anotherProxy()
			f.cfg.HandshakeTimeout = timeout
			proxyAddr := f.addr()
			// DNS answers when a client that connected later, and stayed silent, has run out of time.
			f.DNS.SetHook(func(string, *dns.Msg) bool {
				if silent, err := net.Dial("tcp", proxyAddr); err == nil {
					io.Copy(io.Discard, silent)
					silent.Close()
				}
				return true
			})

			tunnel, err := f.tryTunnel(door, authority)
			if err != nil {
				return err
			}
			tunnel.expectEcho("x")
			return nil
		})
	})
}

func TestLineEndAfterABodyStartsNoRequest(t *testing.T) {
	base := newFixture(t)
	request := "POST " + base.plainURL("") + " HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\nx"
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := base.anotherProxy()
		f.cfg.HandshakeTimeout = timeout
		f.cfg.IdleTimeout = 2 * timeout
		conn := f.dial(f.addr())
		if err := conn.checkStatus(request+"\r\n", http.StatusOK); err != nil {
			return err
		}
		return conn.checkEnd() // for being idle, and not with a 408 for a head that never came
	})
}

func TestDNSTimeoutIsSpecific(t *testing.T) {
	f := newFixture(t)
	f.cfg.DNS.Timeout = 50 * time.Millisecond
	f.DNS.SetHook(labtest.Drop())
	f.expectRefusal("connect", "a.test:443", "504 svcbproxy; error=dns_timeout")
	f.expectRefusal("socks5", "a.test:443", "TTL expired")
}

func TestConnectTimeout(t *testing.T) {
	base := newFixture(t)
	base.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", base.silentServer())
	labtest.WithShortTimeout(t, func(timeout time.Duration) error {
		f := base.anotherProxy()
		f.cfg.ConnectTimeout = timeout
		got := f.get("http://a.test/")
		timedOut := got.StatusCode == http.StatusGatewayTimeout && strings.Contains(got.proxyStatus(), "connection_timeout")
		if !timedOut {
			return fmt.Errorf("got %d %s", got.StatusCode, got.proxyStatus())
		}
		return nil
	})
}

func TestStalledOriginTimesOut(t *testing.T) {
	f := newFixture(t)
	f.cfg.IdleTimeout = 200 * time.Millisecond
	f.expectGet("http://"+loopback(f.silentServer()), "504")
}

func TestOneIdleClockCoversBothDirections(t *testing.T) {
	forEachDoor(t, relayDoors, func(t *testing.T, base *fixture, door string) {
		labtest.WithShortTimeout(t, func(timeout time.Duration) error {
			f := base.anotherProxy()
			f.cfg.IdleTimeout = timeout
			// The server writes for twice the time-out, while the client is silent.
			const dots = 30
			port := f.TCP(func(conn *net.TCPConn) {
				for range dots {
					fmt.Fprint(conn, ".")
					time.Sleep(2 * timeout / dots)
				}
				io.Copy(io.Discard, conn)
			})

			tunnel, err := f.tryTunnel(door, loopback(port))
			if err != nil {
				return err
			}
			if err := readExactly(tunnel, strings.Repeat(".", dots)); err != nil {
				return err
			}
			f.awaitLog(`"outcome":"idle"`)
			return nil
		})
	})
}
