package proxy

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var allVersions = []string{"h3", "h2", "http/1.1"}

func seen(a answer, what ...string) string {
	values := make([]string, len(what))
	for i, name := range what {
		values[i] = a.Header.Get("Seen-" + name)
	}
	return strings.Join(values, " ")
}

func TestOriginNameIsUsedNotTheTargets(t *testing.T) {
	f := newFixture(t)
	targetsOnly, right := f.Origin(&lab.Origin{Hosts: []string{"b.test"}}), f.origin("right")
	f.Zone("a.test HTTPS 1 b.test port=%d\na.test HTTPS 2 b.test port=%d\nb.test A 127.0.0.1", targetsOnly.Port, right.Port)
	labtest.Equal(t, "seen", seen(f.expect("http://a.test/", "200 right"), "Sni", "Host", "Alt-Used"), "a.test a.test "+at("b.test", right.Port))
}

func TestEveryProtocolOfATransportIsOffered(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.origin("").Port) // whose ALPN set is http/1.1 alone
	labtest.Equal(t, "protocol", seen(f.get("http://a.test/"), "Protocol"), "HTTP/2.0")
}

func TestAttemptWinsOnlyWithItsHandshakeAndLosersAreClosed(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = 300 * time.Millisecond
	var stalled, closed atomic.Int32
	mute := f.TCP(func(conn *net.TCPConn) { stalled.Add(1); io.Copy(io.Discard, conn); closed.Add(1) })
	good := f.Origin(&lab.Origin{Protocols: []string{"http/1.1"}, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		io.Copy(w, r.Body)
	})})
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1\na.test HTTPS 2 . port=%d ipv4hint=127.0.0.1", mute, good.Port)
	post := func() {
		labtest.Equal(t, "answer", f.send(f.client("http"), f.request("POST", "http://a.test/", strings.NewReader("whole"))).String(), "200 whole")
	}
	post()
	labtest.Eventually(t, "the loser is closed", func() bool { return closed.Load() == 1 })
	post()
	labtest.Equal(t, "attempts on what just failed", stalled.Load(), 1)
}

func TestConnectTimeout(t *testing.T) {
	f := newFixture(t)
	f.cfg.ConnectTimeout = 100 * time.Millisecond
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.silent())
	labtest.Contains(t, f.expect("http://a.test/", "504").Header.Get("Proxy-Status"), "connection_timeout")
}

func TestAttemptsAreBounded(t *testing.T) {
	f := newFixture(t)
	var attempts atomic.Int32
	zone := ""
	for i := range 16 {
		zone += fmt.Sprintf("a.test HTTPS %d . alpn=h2 port=%d ipv4hint=127.0.0.1\n", i+1, f.TCP(func(*net.TCPConn) { attempts.Add(1) }))
	}
	f.Zone("%sa.test HTTPS 99 . port=%d ipv4hint=127.0.0.1", zone, f.origin("beyond the limit").Port)
	f.expect("http://a.test/", "502")
	labtest.Equal(t, "attempts", attempts.Load(), 16)
}

func TestHTTP3OnTheFirstRequest(t *testing.T) {
	f := newFixture(t)
	f.Zone("a.test HTTPS 1 . alpn=h3,h2 port=%d ipv4hint=127.0.0.1", f.Origin(&lab.Origin{Protocols: allVersions}).Port)
	labtest.Equal(t, "protocol", seen(f.get("http://a.test/"), "Protocol"), "HTTP/3.0")
	f.logged(`"protocol":"h3"`)
}

func TestBlockedUDPCostsOneAttemptDelayOnce(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay, f.cfg.Admin, f.cfg.History = 300*time.Millisecond, "127.0.0.1:0", 10
	f.Zone("*.test HTTPS 1 b.test alpn=h3,h2 port=%d\nb.test A 127.0.0.1", f.origin("").Port)
	for i, want := range []int{1, 0} {
		host := fmt.Sprint("site", i, ".test")
		labtest.Equal(t, "protocol", seen(f.get("http://"+host), "Protocol"), "HTTP/2.0")
		f.logged(host)
		detail := f.admin("GET", fmt.Sprint("/api/connections/", i+1)).text
		_, attempts, _ := strings.Cut(detail, `"attempts"`)
		first, _, _ := strings.Cut(attempts, "}")
		labtest.Equal(t, "QUIC comes first", strings.Count(first, `"quic"`), want)
	}
}

func TestBlockedUDPCostsOneAttemptHoweverManyAddresses(t *testing.T) {
	f := newAdminFixture(t)
	f.cfg.AttemptDelay = 300 * time.Millisecond
	port := f.origin("").Port
	zone := fmt.Sprintf("*.test HTTPS 1 b.test alpn=h3 no-default-alpn port=%d\n*.test HTTPS 2 c.test port=%[1]d\nc.test A 127.0.0.1\n", port)
	f.Zone("%sb.test A 127.0.0.2\nb.test A 127.0.0.3\nb.test A 127.0.0.4", zone)
	for i, want := range []string{"[quic tcp", "[tcp"} {
		host := fmt.Sprint("site", i, ".test")
		f.expect("http://"+host, "200")
		f.logged(host)
		var detail struct{ Attempts []struct{ Transport string } }
		labtest.Check(t, json.Unmarshal([]byte(f.admin("GET", fmt.Sprint("/api/connections/", i+1)).text), &detail))
		labtest.Contains(t, strings.NewReplacer("{", "", "}", "").Replace(fmt.Sprint(detail.Attempts)), want)
	}
}

func TestHTTP3ConnectionThatGoesSilentIsReplaced(t *testing.T) {
	f := newFixture(t)
	f.cfg.AttemptDelay = 2 * time.Second
	link := f.Link(f.Origin(&lab.Origin{Protocols: allVersions}).Addr, 0)
	f.Zone("a.test HTTPS 1 . alpn=h3,h2 port=%d ipv4hint=127.0.0.1", link.Addr.Port())
	labtest.Equal(t, "protocol", seen(f.get("http://a.test/"), "Protocol"), "HTTP/3.0")
	link.DropUDP.Store(true)
	time.Sleep(300 * time.Millisecond) // for datagrams that had already crossed
	labtest.Equal(t, "protocol", seen(f.get("http://a.test/"), "Protocol"), "HTTP/2.0")
}

func TestConnectionsArePooledAndReplaced(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "ok") }, func(t *testing.T, s site) {
		for i := range 3 {
			s.expect(s.url(fmt.Sprint("/", i)), "200 ok")
			s.logged(fmt.Sprintf(`"/%d"`, i))
		}
		labtest.Equal(t, "connections", s.Connections(), 1)
		s.Stop()
		s.Lab.Origin(&lab.Origin{Name: "again", Listen: s.Addr.String(), Plain: s.Plain, Protocols: s.Protocols})
		s.expect(s.url("/"), "200 again")
	})
}

func TestFullConnectionIsJoinedByAnother(t *testing.T) {
	for _, protocol := range []string{"h2", "h3"} {
		t.Run(protocol, func(t *testing.T) {
			const requests = 5
			var waiting atomic.Int32
			all := make(chan struct{})
			s := newFixture(t).site(protocol, &lab.Origin{MaxStreams: 2, Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				if io.ReadAll(r.Body); r.Method == http.MethodGet {
					return
				}
				if waiting.Add(1) == requests {
					close(all)
				}
				select {
				case <-all:
				case <-r.Context().Done():
				}
			})})
			s.expect(s.url("/"), "200")
			var wires []*wire
			for i := range int32(requests) {
				wires = append(wires, s.ask("POST", "/", "Content-Length: 1\r\n\r\nx"))
				labtest.Eventually(t, "the request arrives", func() bool { return waiting.Load() > i })
			}
			for _, w := range wires {
				labtest.Equal(t, "status", w.answer().StatusCode, 200)
			}
		})
	}
}

func TestColdRequestsShareOneConnection(t *testing.T) {
	s := newFixture(t).site("h2", &lab.Origin{})
	s.start()
	var all sync.WaitGroup
	for range 20 {
		all.Go(func() { s.expect(s.url("/"), "200") })
	}
	all.Wait()
	labtest.Equal(t, "connections", s.Connections(), 1)
}

func TestRequestDoesNotSitOutAnothersDial(t *testing.T) {
	f := newFixture(t)
	f.cfg.ConnectTimeout = forever
	var dials atomic.Int32
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.TCP(func(conn *net.TCPConn) { dials.Add(1); io.Copy(io.Discard, conn) }))
	for range 2 {
		f.raw("GET http://a.test/ HTTP/1.0\r\n\r\n")
	}
	labtest.Eventually(t, "both dial", func() bool { return dials.Load() == 2 })
}

func TestRequestIsSentAgainOnlyWhenSafe(t *testing.T) {
	for request, want := range map[string]string{
		"GET": "200 3", "POST": "502 2", "PUT body": "502 2",
	} {
		t.Run(request, func(t *testing.T) {
			f := newFixture(t)
			var received atomic.Int32
			url := "http://" + at("127.0.0.1", f.TCP(func(conn *net.TCPConn) { // answers once, and hangs up on the next
				in := bufio.NewReader(conn)
				for i := range 2 {
					if req, err := http.ReadRequest(in); err == nil {
						io.ReadAll(req.Body)
						if received.Add(1); i == 0 {
							fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
						}
					}
				}
			}))
			client := f.client("http")
			f.send(client, f.request("GET", url, nil))
			method, body, _ := strings.Cut(request, " ")
			status := f.send(client, f.request(method, url, strings.NewReader(body))).StatusCode
			labtest.Equal(t, "status and requests received", fmt.Sprint(status, received.Load()), want)
		})
	}
}

func TestRequestThatFailsIsRepeatedOnceAtMost(t *testing.T) {
	var runs sync.Map // a counter for each path
	overEveryVersion(t, func(_ http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodDelete {
			count, _ := runs.Load(r.URL.Path)
			count.(*atomic.Int32).Add(1)
			panic(http.ErrAbortHandler)
		}
	}, func(t *testing.T, s site) {
		var count atomic.Int32
		runs.Store("/"+s.protocol, &count)
		w := s.ask("GET", "/", "\r\n")
		w.answer()
		got := w.say("DELETE %s HTTP/1.1\r\nHost: a\r\n\r\n", s.url("/"+s.protocol)).answer()
		labtest.Equal(t, "status and runs", fmt.Sprint(got.StatusCode, count.Load()), "502 2")
	})
}

func TestOriginFailsWhileTheUploadIsQuiet(t *testing.T) {
	overEveryVersion(t, func(w http.ResponseWriter, r *http.Request) {
		http.NewResponseController(w).EnableFullDuplex()
		r.Body.Read(make([]byte, 1))
		flush(w)
		io.Copy(io.Discard, r.Body)
		panic(http.ErrAbortHandler)
	}, func(t *testing.T, s site) {
		body := s.ask("POST", "/", "Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\n").head().Body
		s.Stop()
		if _, err := io.ReadAll(body); !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("the response ended with %v", err)
		}
	})
}

func TestConnectionsFollowDNS(t *testing.T) {
	f := newFixture(t)
	old, next := f.origin("old"), f.origin("new")
	f.Zone("a.test 0 HTTPS 2 . port=%d ipv4hint=127.0.0.1", old.Port)
	f.expect("http://a.test/", "200 old")
	f.Zone("a.test 0 HTTPS 2 . port=%d ipv4hint=127.0.0.1\na.test 0 HTTPS 1 . port=%d ipv4hint=127.0.0.1", old.Port, next.Port)
	f.expect("http://a.test/", "200 new")

	plain := "http://" + at("b.test", f.plain("old").Port)
	f.Zone("b.test 0 A 127.0.0.1")
	f.expect(plain, "200 old")
	f.Zone("b.test 0 A 0.0.0.0")
	f.expect(plain, "403")
}

func TestECH(t *testing.T) {
	for _, protocol := range []string{"h2", "h3"} {
		for name, tt := range map[string]struct {
			hosts     []string
			published func(f *fixture, origin *lab.Origin) string
			want, log string
		}{
			"current key":  {nil, func(f *fixture, o *lab.Origin) string { return f.ECH(o) }, "200 true", `"ech":"accepted"`},
			"stale key":    {nil, func(f *fixture, o *lab.Origin) string { defer f.ECH(o); return f.ECH(o) }, "200 true", `"ech":"retried"`},
			"switched off": {nil, func(f *fixture, _ *lab.Origin) string { return f.ECH(new(lab.Origin)) }, "200 false", `"ech":"disabled"`},
			"switched off by an impostor": {
				[]string{"a.test"}, func(f *fixture, _ *lab.Origin) string { return f.ECH(new(lab.Origin)) }, "502 ", `"outcome":"certificate"`},
			"unusable list": {nil, func(*fixture, *lab.Origin) string { return "AAAA" }, "200 false", `"protocol":"` + protocol + `","upgrade"`},
		} {
			t.Run(protocol+" "+name, func(t *testing.T) {
				f := newFixture(t)
				origin := f.Origin(&lab.Origin{Protocols: []string{protocol}, Hosts: tt.hosts})
				f.Zone("a.test HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1 ech=%s", protocol, origin.Port, tt.published(f, origin))
				got := f.get("http://a.test/")
				labtest.Equal(t, "status and ECH", fmt.Sprint(got.StatusCode, " ", seen(got, "Ech")), tt.want)
				f.logged(tt.log)
			})
		}
	}
}

func TestNoFallbackWhenEveryRecordHasECH(t *testing.T) {
	f := newFixture(t)
	own, dead := f.origin("own"), fmt.Sprintf("1 . port=%d ech=%s", f.ClosedPort(), f.ECH(new(lab.Origin)))
	f.expect("http://"+f.steered(own.Port, dead), "502")
	labtest.Equal(t, "connections to the origin itself", own.Connections(), 0)

	url := "http://" + f.steered(own.Port, dead, fmt.Sprintf("2 . port=%d", f.ClosedPort()))
	f.start().Resolver().Flush()
	f.expect(url, "200 own")
}

func TestProtectedDNSFailureFailsEveryDoor(t *testing.T) {
	f := newFixture(t)
	f.cfg.DNS.Servers = []string{f.EncryptedDNS("https")}
	f.Zone("a.test A 127.0.0.1")
	f.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "a.test HTTPS"))
	labtest.Contains(t, f.expect("http://a.test/", "502").text, "protected DNS")
	for _, authority := range []string{"a.test:80", "a.test:443"} {
		_, err := f.tryTunnel("connect", authority)
		labtest.Contains(t, fmt.Sprint(err), "protected DNS")
	}
}
