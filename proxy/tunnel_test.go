package proxy

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/dunglas/httpsfv"
	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestTunnelFollowsAliasAndPort(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		f.Zone("a.test HTTPS 0 cdn.test\ncdn.test HTTPS 1 . port=%d\ncdn.test A 127.0.0.1", f.origin("cdn").Port)
		labtest.Equal(t, "origin", f.tunnel(door, "A.test.:443").fetchTLS("a.test"), "cdn")
	})
}

func TestTunnelCarriesBulkBothWays(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		const size = 6 << 20
		w := f.tunnel(door, at("127.0.0.1", f.echo()))
		data := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
		go func() { io.Copy(w, data()); w.Conn.(interface{ CloseWrite() error }).CloseWrite() }()
		got, want := sha256.New(), sha256.New()
		io.Copy(want, data())
		if _, err := io.Copy(got, w); err != nil || !bytes.Equal(got.Sum(nil), want.Sum(nil)) {
			t.Errorf("the echo differs: %v", err)
		}
		f.logged(fmt.Sprintf(`"sent":%d,"received":%[1]d`, size), `"outcome":"ok"`)
	})
}

func TestHalfCloseFromTheClient(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		port := f.TCP(func(conn *net.TCPConn) {
			all, _ := io.ReadAll(conn)
			fmt.Fprintf(conn, "got %s", all)
		})
		labtest.Equal(t, "answer", f.tunnel(door, at("127.0.0.1", port)).say("hi").closeWrite().rest(), "got hi")
	})
}

func TestHalfCloseFromTheServer(t *testing.T) {
	overEveryDoor(t, func(t *testing.T, f *fixture, door string) {
		heard := make(chan string, 1)
		w := f.tunnel(door, at("127.0.0.1", f.TCP(func(conn *net.TCPConn) {
			fmt.Fprint(conn, "bye")
			conn.CloseWrite()
			all, _ := io.ReadAll(conn)
			heard <- string(all)
		})))
		labtest.Equal(t, "greeting", w.rest(), "bye")
		if door != "connect-h2" { // where net/http ends both halves
			w.say("still here").closeWrite()
			labtest.Equal(t, "afterwards", <-heard, "still here")
		}
	})
}

func TestResetIsNotPassedOnAsACleanEnd(t *testing.T) {
	for _, door := range []string{"connect", "connect-tls", "connect-h2", "connect-h3"} {
		t.Run(door, func(t *testing.T) {
			f := newFixture(t).withTLS()
			w := f.tunnel(door, at("127.0.0.1", f.TCP(func(conn *net.TCPConn) {
				conn.Read(make([]byte, 1))
				conn.SetLinger(0)
			})))
			if _, err := io.ReadAll(w.say("x")); err == nil {
				t.Error("the tunnel ended cleanly")
			}
			f.logged(`"outcome":"terminated"`)
		})
	}
}

func TestResetReachesAClientThatOnlyWrites(t *testing.T) {
	t.Parallel()
	for _, door := range []string{"connect", "connect-tls"} { // the event loop, and the goroutines
		t.Run(door, func(t *testing.T) {
			f := newFixture(t).withTLS()
			var download, upload flood
			w := f.tunnel(door, at("127.0.0.1", f.TCP(func(conn *net.TCPConn) {
				go download.into(conn)
				download.awaitStall()
				conn.SetLinger(0)
			})))
			upload.into(w)
			f.logged(`"outcome":"terminated"`)
		})
	}
}

func TestOneIdleClockCoversBothDirections(t *testing.T) {
	for _, door := range []string{"connect", "connect-tls"} { // the event loop, and the goroutines
		t.Run(door, func(t *testing.T) {
			f := newFixture(t).withTLS()
			f.cfg.IdleTimeout = 1500 * time.Millisecond
			w := f.tunnel(door, at("127.0.0.1", f.TCP(func(conn *net.TCPConn) {
				for range 30 { // for twice the limit, while the client says nothing
					fmt.Fprint(conn, ".")
					time.Sleep(100 * time.Millisecond)
				}
				io.Copy(io.Discard, conn)
			})))
			w.hear(strings.Repeat(".", 30))
			f.logged(`"outcome":"idle"`)
		})
	}
}

func TestBytesSentWithTheRequestArrive(t *testing.T) {
	f := newFixture(t)
	port := f.echo()
	f.Zone("_%d._https.steered.test HTTPS 1 . port=%d\nsteered.test A 127.0.0.1", port, f.silent())
	long := strings.Repeat("e", 9000)
	for _, host := range []string{"127.0.0.1", "steered.test"} {
		w := f.raw("CONNECT %s HTTP/1.1\r\nContent-Length: 3\r\n\r\n%s", at(host, port), long).closeWrite()
		w.head()
		labtest.Equal(t, "after CONNECT", w.rest(), long)
	}
	w := f.raw("\x05\x01\x00\x05\x01\x00\x01\x7f\x00\x00\x01%searly", []byte{byte(port >> 8), byte(port)})
	w.hear("\x05\x00" + "\x05\x00\x00\x01\x00\x00\x00\x00\x00\x00" + "early")
}

func TestThreeByteGreetingIsAnswered(t *testing.T) {
	newFixture(t).raw("\x05\x01\x00").hear("\x05\x00")
}

func TestIPv6Destination(t *testing.T) {
	f := newFixture(t)
	addr, err := f.ServeTCP("[::1]:0", func(conn *net.TCPConn) { fmt.Fprint(conn, "six") })
	if err != nil {
		t.Skip("this machine has no IPv6 loopback")
	}
	f.tunnel("socks5", addr.String()).hear("six")
	f.tunnel("connect", addr.String()).hear("six")
}

func TestUsualRecordConnectsAtOnce(t *testing.T) {
	f := newFixture(t)
	f.cfg.Upgrade = off
	port := f.echo()
	f.Zone("_%d._https.a.test HTTPS 1 . alpn=h2,h3\na.test A 127.0.0.1", port)
	resp := f.raw("CONNECT a.test:%d HTTP/1.1\r\n\r\n", port).head()
	labtest.Equal(t, "settled next hop", resp.Header.Get("Proxy-Status"), fmt.Sprintf(`svcbproxy; next-hop="127.0.0.1:%d"`, port))
	labtest.Equal(t, "other fields", len(resp.Header), 1)
}

func TestRefusalsAreSpecific(t *testing.T) {
	f := newFixture(t)
	f.Zone("quic.test HTTPS 1 . alpn=h3 no-default-alpn ipv4hint=127.0.0.1")
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "broken.test A"))
	for authority, want := range map[string]struct {
		status       int
		kind, socks5 string
	}{
		"nowhere.test:443":              {502, "dns_error", "host unreachable"},
		"broken.test:443":               {502, "dns_error", "host unreachable"},
		"quic.test:443":                 {502, "destination_unavailable", "host unreachable"},
		at("127.0.0.1", f.ClosedPort()): {502, "connection_refused", "connection refused"},
		"0.0.0.0:443":                   {403, "destination_ip_prohibited", "not allowed"},
		f.addr():                        {403, "destination_ip_prohibited", "not allowed"},
		"2130706433:443":                {400, "http_request_error", "general SOCKS server failure"},
	} {
		w := f.raw("CONNECT %s HTTP/1.1\r\n\r\nGET http://pipelined.test/ HTTP/1.1\r\nHost: a\r\n\r\n", authority)
		got := w.answer()
		list, err := httpsfv.UnmarshalList(got.Header["Proxy-Status"])
		labtest.Check(t, err)
		kind, _ := list[0].(httpsfv.Item).Params.Get("error")
		labtest.Equal(t, authority, fmt.Sprint(got.StatusCode, kind, strings.Count(got.text, "\n")), fmt.Sprint(want.status, httpsfv.Token(want.kind), 1))
		labtest.Equal(t, "after the refusal", w.rest(), "")
		_, err = f.tryTunnel("socks5", authority)
		labtest.Contains(t, fmt.Sprint(err), want.socks5)
	}
	f.raw("\x05\x01\x00\x05\x02\x00\x01\x7f\x00\x00\x01\x00\x50").hear("\x05\x00\x05\x07")
	f.raw("\x05\x01\x00\x05\x01\x00\x09").hear("\x05\x00\x05\x08")
}

func TestTimeoutIsSpecific(t *testing.T) {
	f := newFixture(t)
	f.cfg.DNS.Timeout = 50 * time.Millisecond
	f.DNS.SetHook(labtest.Drop())
	for door, want := range map[string]string{"connect": "504 svcbproxy; error=dns_timeout", "socks5": "TTL expired"} {
		_, err := f.tryTunnel(door, "a.test:443")
		labtest.Contains(t, fmt.Sprint(err), want)
	}
}

func TestTunnelFailsOverToTheNextEndpointAndThenTheOrigin(t *testing.T) {
	f := newFixture(t)
	second := f.Origin(&lab.Origin{Name: "second"})
	authority := f.steered(f.http1Origin("own"), fmt.Sprintf("1 . port=%d", f.ClosedPort()), fmt.Sprintf("2 . port=%d", second.Port))
	labtest.Equal(t, "origin", f.tunnel("connect", authority).fetchTLS("a.test"), "second")
	second.Stop()
	labtest.Equal(t, "origin", f.tunnel("connect", authority).fetchTLS("a.test"), "own")
}

func TestLateAddressJoinsTheRace(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 b.test port=%d\na.test HTTPS 2 c.test port=%d\nb.test A 127.0.0.1\nc.test A 127.0.0.1", f.ClosedPort(), f.origin("late").Port)
	f.DNS.SetHook(func(query string, _ *dns.Msg) bool {
		if query == "c.test A" {
			time.Sleep(200 * time.Millisecond)
		}
		return true
	})
	f.expect("https://a.test/", "200 late")
}

func TestSchemeRoutesAnyProtocol(t *testing.T) {
	f := newFixture(t)
	f.cfg.Schemes = map[uint16]string{5432: "postgresql"}
	f.Zone("_5432._postgresql.db.test SVCB 0 pool.test\npool.test SVCB 1 . port=%d\npool.test SVCB 2 . port=%d\npool.test A 127.0.0.1",
		f.ClosedPort(), f.TCP(func(conn *net.TCPConn) { fmt.Fprint(conn, "replica") }))
	f.tunnel("socks5", "db.test:5432").hear("replica")
}

func TestNoSVCBAsksForAddressesOnly(t *testing.T) {
	f := newFixture(t)
	f.cfg.NoSVCB = []string{"*.test"}
	authority := f.steered(f.http1Origin("own"), fmt.Sprintf("1 . port=%d", f.http1Origin("service")))
	labtest.Equal(t, "origin", f.tunnel("connect", authority).fetchTLS("a.test"), "own")
	if queries := fmt.Sprint(f.DNS.Queries()); strings.Contains(queries, "HTTPS") {
		t.Error(queries)
	}
}

func TestTunnelDoesNotWaitOnAnEndpointThatNeverAnswers(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay, f.cfg.ConnectTimeout = 50*time.Millisecond, forever
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1\na.test HTTPS 2 . port=%d ipv4hint=127.0.0.1", labtest.Blackhole(t).Port(), f.origin("second").Port)
	labtest.Equal(t, "origin", f.tunnel("connect", "a.test:443").fetchTLS("a.test"), "second")
}
