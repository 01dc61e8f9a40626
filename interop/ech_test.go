package interop

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quic-go/quic-go"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A tap stands on the path to a server. Clients connect to its port, and seen returns what it could read.
type tap struct {
	port uint16
	seen func() string
}

// tapTCP sees every byte of the connections to a server.
func tapTCP(l *labtest.Lab, server netip.AddrPort) tap {
	link := l.Link(server, 0)
	seen := func() string {
		stream, _ := link.Overheard()
		return string(stream)
	}
	return tap{port: link.Addr.Port(), seen: seen}
}

// tapQUIC sees the server name in the ClientHello of one client. QUIC's Initial packets are encrypted with keys that
// anyone on the path can derive, so searching their bytes would prove nothing.
//
// The client's datagrams go to an observer, which has no ECH key, until it has read the name. Only then do they go to
// the server. To the client that is packet loss, so it sends its ClientHello again.
func tapQUIC(l *labtest.Lab, server netip.AddrPort) tap {
	var serverName atomic.Pointer[string]
	readName := func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
		serverName.Store(&hello.ServerName)
		return nil, errors.New("only observing")
	}
	observer, err := quic.ListenAddr("127.0.0.1:0", &tls.Config{GetConfigForClient: readName}, nil)
	labtest.Check(l.T, err)
	observerAddr := netip.MustParseAddrPort(observer.Addr().String())
	socket, err := net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	labtest.Check(l.T, err)

	var relay sync.WaitGroup
	l.T.Cleanup(func() {
		socket.Close()
		observer.Close()
		relay.Wait()
	})
	relay.Go(func() {
		var client netip.AddrPort
		buf := make([]byte, 64<<10)
		for {
			n, from, err := socket.ReadFromUDPAddrPort(buf)
			switch {
			case err != nil:
				return
			case from == observerAddr: // the client must not see its refusal
			case from == server:
				socket.WriteToUDPAddrPort(buf[:n], client)
			case serverName.Load() == nil:
				socket.WriteToUDPAddrPort(buf[:n], observerAddr)
			default:
				client = from
				socket.WriteToUDPAddrPort(buf[:n], server)
			}
		}
	})
	seen := func() string {
		name := serverName.Load()
		if name == nil {
			l.T.Fatal("the observer got no ClientHello")
		}
		return *name
	}
	return tap{port: uint16(socket.LocalAddr().(*net.UDPAddr).Port), seen: seen}
}

func TestOriginNameIsNotOnTheWire(t *testing.T) {
	for _, tt := range []struct {
		alpn, version string
		tap           func(*labtest.Lab, netip.AddrPort) tap
		withECH       bool
	}{
		{"h2", "HTTP/2", tapTCP, true},
		{"h3", "HTTP/3", tapQUIC, true},
		// Without ECH the same taps must see the name.
		{"h2", "HTTP/2", tapTCP, false},
		{"h3", "HTTP/3", tapQUIC, false},
	} {
		t.Run(fmt.Sprint(tt.alpn, " ech=", tt.withECH), func(t *testing.T) {
			l := labtest.New(t)
			origin := l.Origin(&lab.Origin{Protocols: []string{tt.alpn}})
			dot, err := l.DNS.Encrypt("tls", "dns.test")
			labtest.Check(t, err)
			web, dns := tt.tap(l, origin.Addr), tapTCP(l, dot)
			echParam := ""
			if tt.withECH {
				echParam = "ech=" + l.ECH(origin)
			}
			l.Zone("secret.test HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1 %s", tt.alpn, web.port, echParam)
			p := startProxy(l, fmt.Sprintf("tls://dns.test:%d#127.0.0.1", dns.port))

			response := p.curl("http", "http://secret.test/")
			labtest.Contains(t, response, "Seen-Protocol: "+tt.version, fmt.Sprint("Seen-Ech: ", tt.withECH))
			labtest.Equal(t, "the origin's name is seen", strings.Contains(web.seen(), "secret"), !tt.withECH)
			labtest.Equal(t, "the public name is seen", strings.Contains(web.seen(), lab.PublicName), tt.withECH)
			labtest.Equal(t, "DNS passed its tap", dns.seen() != "", true)
			labtest.Equal(t, "the name is seen in DNS", strings.Contains(dns.seen(), "secret"), false)
		})
	}
}
