package proxy_test

// How the proxy races its attempts to reach an origin.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// shortAttemptDelay is for tests in which the first attempt can never win, so that any delay gives the same outcome.
const shortAttemptDelay = 50 * time.Millisecond

// twoEndpoints is a zone in which a.test has two ports, in that order, and no address of its own.
const twoEndpoints = `
	a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1
	a.test HTTPS 2 . port=%d ipv4hint=127.0.0.1`

// twoTargets is like twoEndpoints, with names whose addresses have to be looked up.
const twoTargets = `
	a.test HTTPS 1 b.test port=%d
	a.test HTTPS 2 c.test port=%d
	b.test A 127.0.0.1
	c.test A 127.0.0.1`

func TestOriginNameIsUsedNotTheTargets(t *testing.T) {
	f := newFixture(t)
	certifiedForTarget := f.Origin(&lab.Origin{Hosts: []string{"b.test"}})
	right := f.tlsOrigin("right")
	f.Zone(`a.test HTTPS 1 b.test port=%d
		a.test HTTPS 2 b.test port=%d
		b.test A 127.0.0.1`, certifiedForTarget.Port, right.Port)

	got := f.expectGet("http://a.test/", "200 right")

	labtest.Equal(t, "SNI", got.originSaw("Sni"), "a.test")
	labtest.Equal(t, "Host", got.originSaw("Host"), "a.test")
	labtest.Equal(t, "Alt-Used", got.originSaw("Alt-Used"), hostPort("b.test", right.Port))
}

func TestEveryProtocolOfATransportIsOffered(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.tlsOrigin("").Port) // whose ALPN set is http/1.1 alone
	got := f.get("http://a.test/")
	labtest.Equal(t, "protocol", got.originSaw("Protocol"), "HTTP/2.0")
}

func TestAttemptWinsOnlyWithItsHandshakeAndLosersAreClosed(t *testing.T) {
	base := newFixture(t)
	labtest.WithShortTimeout(t, func(attemptDelay time.Duration) error {
		f := base.anotherProxy()
		f.cfg.AttemptDelay = attemptDelay
		var accepted, closed atomic.Int32
		loserConnected, noteLoser := context.WithCancel(t.Context())
		defer noteLoser()
		silent := f.TCP(func(conn *net.TCPConn) {
			accepted.Add(1)
			noteLoser()
			io.Copy(io.Discard, conn)
			closed.Add(1)
		})
		working := f.Origin(&lab.Origin{
			Protocols: []string{"http/1.1"},
			OnConnect: func() { <-loserConnected.Done() },
			Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				w.Header().Set("Connection", "close") // so that each request has to dial
				io.Copy(w, r.Body)
			}),
		})
		f.Zone(twoEndpoints, silent, working.Port)
		const post = "POST http://a.test/ HTTP/1.1\r\nHost: a\r\nContent-Length: 5\r\n\r\nwhole"

		labtest.Equal(t, "first response", f.exchange(post).summary(), "200 whole")
		labtest.Eventually(t, "the loser is closed", func() bool { return closed.Load() == 1 })

		labtest.Equal(t, "second response", f.exchange(post).summary(), "200 whole")
		if accepted.Load() != 1 { // which is right only if the handshake took longer than the delay
			return errors.New("the endpoint that had just lost was tried again")
		}
		return nil
	})
}

func TestAttemptsAreBounded(t *testing.T) {
	const maxEndpoints = 16
	f := newFixture(t)
	var attempts atomic.Int32
	var zone strings.Builder
	for i := range maxEndpoints {
		port := f.TCP(func(*net.TCPConn) { attempts.Add(1) })
		fmt.Fprintf(&zone, "a.test HTTPS %d . alpn=h2 port=%d ipv4hint=127.0.0.1\n", i+1, port)
	}
	fmt.Fprintf(&zone, "a.test HTTPS 99 . port=%d ipv4hint=127.0.0.1", f.tlsOrigin("beyond the limit").Port)
	f.Zone("%s", zone.String())

	f.expectGet("http://a.test/", "502")
	labtest.Equal(t, "attempts", attempts.Load(), maxEndpoints)
}

func TestTunnelFailsOverToTheNextEndpointAndThenTheOrigin(t *testing.T) {
	f := newFixture(t)
	own := f.http1Origin("own")
	deadRecord := serviceRecord(1, f.ClosedPort())

	authority := f.publish(own.Port, deadRecord, serviceRecord(2, f.tlsOrigin("second").Port))
	labtest.Equal(t, "with one endpoint down", f.tunnel("connect", authority).fetchTLS("a.test"), "second")

	f.publish(own.Port, deadRecord, serviceRecord(2, f.ClosedPort()))
	f.flush()
	labtest.Equal(t, "with both down", f.tunnel("connect", authority).fetchTLS("a.test"), "own")
}

func TestTunnelDoesNotWaitOnAnEndpointThatNeverAnswers(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = shortAttemptDelay
	f.Zone(twoEndpoints, labtest.Blackhole(t).Port(), f.tlsOrigin("second").Port)
	labtest.Equal(t, "origin", f.tunnel("connect", "a.test:443").fetchTLS("a.test"), "second")
}

func TestLateAddressJoinsTheRace(t *testing.T) {
	f := newFixture(t)
	hook, releaseAddress := labtest.Hold(t, "c.test A")
	f.DNS.SetHook(hook)
	failing := f.TCP(func(conn *net.TCPConn) {
		conn.CloseWrite()
		io.Copy(io.Discard, conn) // until the proxy has given up on this attempt
		releaseAddress()
	})
	f.Zone(twoTargets, failing, f.tlsOrigin("late").Port)
	f.expectGet("http://a.test/", "200 late")
}

func TestLateAddressJoinsTheRaceOfATunnel(t *testing.T) {
	f := newFixture(t)
	f.Zone(twoTargets, f.ClosedPort(), f.tlsOrigin("late").Port)
	var queries atomic.Int32
	f.DNS.SetHook(func(query string, _ *dns.Msg) bool {
		if query != "c.test A" {
			return true
		}
		isRetransmission := queries.Add(1) > 1
		return isRetransmission
	})
	f.expectGet("https://a.test/", "200 late")
}

func TestSourceAddressAndFamily(t *testing.T) {
	f := newFixture(t)
	sendClientIP := func(conn *net.TCPConn) { fmt.Fprint(conn, conn.RemoteAddr().(*net.TCPAddr).IP) }
	port := f.TCP(sendClientIP)
	_, err := f.ServeTCP(hostPort("::1", port), sendClientIP)
	if err != nil || runtime.GOOS != "linux" {
		t.Skip("this needs ::1 and all of 127/8 on loopback")
	}
	f.Zone(`a.test A 127.0.0.1
		a.test AAAA ::1`)
	f.cfg.Source = []netip.Addr{netip.MustParseAddr("127.0.0.9")}

	for family, want := range map[string]string{
		"auto":        "::1",
		"ipv6":        "::1",
		"ipv4":        "127.0.0.9",
		"prefer-ipv4": "127.0.0.9",
	} {
		f.cfg.IPFamily = family
		f.reload()
		f.fillDNSCache("a.test", port)
		source := f.tunnel("connect", hostPort("a.test", port)).readToEnd()
		labtest.Equal(t, "source address with "+family, source, want)
	}
}

func TestProtectedDNSFailureFailsEveryDoor(t *testing.T) {
	f := newFixture(t)
	f.cfg.DNS.Servers = []string{f.EncryptedDNS("https")}
	f.cfg.Private = "deny" // so that not even a faulty proxy dials this machine's ports 80 and 443
	f.Zone("a.test A 127.0.0.1")
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS"))

	got := f.expectGet("http://a.test/", "502")
	labtest.Contains(t, got.body, "protected DNS")
	f.expectRefusal("connect", "a.test:80", "protected DNS")
	f.expectRefusal("connect", "a.test:443", "protected DNS")
}
