package dnsclient

import (
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// A fixture is a lab whose DNS server speaks DoT or DoH.
type fixture struct {
	*labtest.Lab
	scheme string
	server netip.AddrPort
}

func overDoTAndDoH(t *testing.T, test func(*testing.T, fixture)) {
	for _, scheme := range []string{schemeTLS, schemeHTTPS} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			l.Zone("*.test A 127.0.0.1")
			server, err := l.DNS.Encrypt(scheme, "dns.test")
			labtest.Check(t, err)
			test(t, fixture{l, scheme, server})
		})
	}
}

// route returns a route to dns.test at a port of the given addresses.
func (f fixture) route(addrs string, port uint16, timeouts Timeouts) *Route {
	timeouts.Query = labtest.Patience
	client, err := New(f.T.Context(), Config{
		Servers:  []string{fmt.Sprintf("%s://dns.test:%d#%s", f.scheme, port, addrs)},
		RootCAs:  f.CA.Pool(),
		Timeouts: timeouts,
	})
	labtest.Check(f.T, err)
	f.T.Cleanup(client.Close)
	return client.Route("a.test")
}

// startNAT forwards a port to the DNS server. After forget is called, it silently drops what clients send on the
// connections that were open by then.
func (f fixture) startNAT() (port uint16, forget func()) {
	var forgotten atomic.Bool
	port = f.TCP(func(client *net.TCPConn) {
		openedBeforeForget := !forgotten.Load()
		upstream, err := net.Dial("tcp", f.server.String())
		if err != nil {
			f.T.Error(err)
			return
		}
		defer upstream.Close()
		go io.Copy(client, upstream)
		buf := make([]byte, 4096)
		for {
			n, err := client.Read(buf)
			if err != nil {
				return
			}
			dropped := openedBeforeForget && forgotten.Load()
			if !dropped {
				upstream.Write(buf[:n])
			}
		}
	})
	return port, func() { forgotten.Store(true) }
}

func TestStalledConnectionIsReplaced(t *testing.T) {
	overDoTAndDoH(t, func(t *testing.T, f fixture) {
		port, forget := f.startNAT()
		route := f.route("127.0.0.1", port, Timeouts{Stall: 10 * time.Millisecond})
		expectAnswer(t, route, "a.test")
		forget()
		expectAnswer(t, route, "b.test")
	})
}

func TestSlowReplyOnAReplacedConnectionIsUsed(t *testing.T) {
	overDoTAndDoH(t, func(t *testing.T, f fixture) {
		route := f.route("127.0.0.1", f.server.Port(), Timeouts{Stall: 10 * time.Millisecond})
		expectAnswer(t, route, "a.test")

		// The first query is answered only when the client has repeated it on a new connection. The repeat never is.
		var queries atomic.Int32
		repeated := make(chan struct{})
		f.DNS.SetHook(func(string, *dns.Msg) bool {
			if queries.Add(1) == 2 {
				close(repeated)
				return false
			}
			select {
			case <-repeated:
			case <-t.Context().Done():
			}
			return true
		})
		expectAnswer(t, route, "b.test")
		labtest.Equal(t, "connections", f.DNS.Connections(), 2)
	})
}

func TestAddressThatFailsItsHandshakeIsSkipped(t *testing.T) {
	overDoTAndDoH(t, func(t *testing.T, f fixture) {
		closeAtOnce := func(*net.TCPConn) {}
		if _, err := f.ServeTCP(fmt.Sprint("127.0.0.2:", f.server.Port()), closeAtOnce); err != nil {
			t.Skip("this machine has one loopback address")
		}
		route := f.route("127.0.0.2,127.0.0.1", f.server.Port(), Timeouts{Address: time.Hour})
		expectAnswer(t, route, "a.test")
	})
}
