package dnsclient

import (
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/dns/dnsmsg"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func routeTo(t *testing.T, server string) *Route {
	client, err := New(t.Context(), Config{Servers: []string{server}, Timeouts: Timeouts{Query: labtest.Patience}})
	labtest.Check(t, err)
	t.Cleanup(client.Close)
	return client.Route("")
}

func TestFallbackFromEDNS(t *testing.T) {
	reject := func(rcode int, echoOPT bool) func(*dns.Msg) bool {
		return func(reply *dns.Msg) bool {
			reply.Rcode, reply.Answer = rcode, nil
			if !echoOPT {
				reply.Extra = nil
			}
			return true
		}
	}
	for name, meetEDNS := range map[string]func(*dns.Msg) bool{
		"silence":               func(*dns.Msg) bool { return false },
		"FORMERR":               reject(dns.RcodeFormatError, false),
		"NOTIMP":                reject(dns.RcodeNotImplemented, false),
		"REFUSED":               reject(dns.RcodeRefused, false),
		"SERVFAIL":              reject(dns.RcodeServerFailure, false),
		"SERVFAIL with the OPT": reject(dns.RcodeServerFailure, true),
		"BADVERS":               reject(dns.RcodeBadVers, true),
		"only a header": func(reply *dns.Msg) bool {
			reply.Question = nil
			return reject(dns.RcodeServerFailure, false)(reply)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			var zone string
			for i := range 40 { // too many for UDP without EDNS
				zone += fmt.Sprintf("*.test A 127.0.0.%d\n", i+1)
			}
			l.Zone("%s", zone)
			var laterEDNS atomic.Bool
			l.DNS.SetHook(func(query string, reply *dns.Msg) bool {
				if reply.IsEdns0() == nil {
					return true
				}
				laterEDNS.CompareAndSwap(false, query == "b.test A")
				return meetEDNS(reply)
			})
			route := routeTo(t, l.DNS.Addr.String())
			expectAnswer(t, route, "a.test")
			expectAnswer(t, route, "b.test")
			labtest.Equal(t, "EDNS was tried again", laterEDNS.Load(), false)
			labtest.Equal(t, "TCP connections", l.DNS.Connections(), 1)
		})
	}
}

func TestFailureOfOneNameDoesNotTurnEDNSOff(t *testing.T) {
	l := labtest.New(t)
	l.Zone("*.test A 127.0.0.1")
	l.DNS.SetHook(labtest.Rcode(dns.RcodeServerFailure, "broken.test A"))
	route := routeTo(t, "tcp://"+l.DNS.Addr.String()) // without retransmissions, which a slow machine could cause
	for _, name := range []string{"broken.test", "a.test"} {
		response, err := route.Exchange(t.Context(), dnsmsg.Question{Name: name, Type: dns.TypeA})
		labtest.Check(t, err)
		labtest.Equal(t, "EDNS for "+name, response.EDNS, true)
	}
}

func TestFailureWithoutEDNSReplacesFORMERR(t *testing.T) {
	l := labtest.New(t)
	l.DNS.SetHook(func(_ string, reply *dns.Msg) bool {
		reply.Rcode = dns.RcodeServerFailure
		if reply.IsEdns0() != nil {
			reply.Rcode = dns.RcodeFormatError
		}
		return true
	})
	response, err := routeTo(t, l.DNS.Addr.String()).Exchange(t.Context(), dnsmsg.Question{Name: "a.test", Type: dns.TypeA})
	labtest.Check(t, err)
	labtest.Equal(t, "response code", response.Rcode, dns.RcodeServerFailure)
}

func TestOnionNameIsNotSent(t *testing.T) {
	l := labtest.New(t)
	l.Zone("a.onion A 127.0.0.1")
	response, err := routeTo(t, l.DNS.Addr.String()).Exchange(t.Context(), dnsmsg.Question{Name: "a.onion", Type: dns.TypeA})
	labtest.Check(t, err)
	labtest.Equal(t, "response code", response.Rcode, dns.RcodeNameError)
	labtest.Equal(t, "queries", l.DNS.Lookups(), 0)
}

func TestServerThatAnswersOneQueryPerConnection(t *testing.T) {
	l := labtest.New(t)
	port := l.TCP(func(conn *net.TCPConn) {
		framed := dns.Conn{Conn: conn}
		request, err := framed.ReadMsg()
		if err != nil {
			return
		}
		framed.WriteMsg(new(dns.Msg).SetReply(request))
		conn.CloseWrite()
		io.Copy(io.Discard, conn)
	})
	route := routeTo(t, fmt.Sprint("tcp://127.0.0.1:", port))
	var all sync.WaitGroup
	for i := range 30 {
		all.Go(func() { expectAnswer(t, route, fmt.Sprintf("n%d.test", i)) })
	}
	all.Wait()
}
