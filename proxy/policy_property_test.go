package proxy_test

import (
	"fmt"
	"net/http"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/policy"
)

// A policyNet is one allowed origin, and three that are denied to the user "sha": one by its address (127.0.0.2), one by
// the only name that leads to it (127.0.0.3), and one by its port (on 127.0.0.4).
type policyNet struct {
	port       uint16 // of the first three
	deniedPort uint16
	denied     []*lab.Origin
	requests   atomic.Int32 // to a denied origin, other than for privilegedPath
}

// privilegedPath is what a user asks for to whom nothing is denied.
const privilegedPath = "/privileged"

func (f *fixture) startPolicyNet() *policyNet {
	n := &policyNet{port: f.http3Origin("").Port}
	count := func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path != privilegedPath {
			n.requests.Add(1)
		}
	}
	for _, address := range []string{hostPort("127.0.0.2", n.port), hostPort("127.0.0.3", n.port), "127.0.0.4:0"} {
		origin := &lab.Origin{Listen: address, Protocols: allProtocols, Handler: http.HandlerFunc(count)}
		err := f.Start(origin)
		if err != nil && runtime.GOOS != "linux" {
			f.T.Skip("this machine has only 127.0.0.1 on loopback")
		}
		labtest.Check(f.T, err)
		n.denied = append(n.denied, origin)
	}
	n.deniedPort = n.denied[2].Port
	return n
}

func (n *policyNet) deniedConnections() int {
	total := 0
	for _, origin := range n.denied {
		total += origin.Connections()
	}
	return total
}

// drawZone returns records that lead to the net's origins in any way, except that only x.bad.test has 127.0.0.3.
func (n *policyNet) drawZone(t *rapid.T) string {
	names := rapid.SampledFrom([]string{"a.test", "b.test", "c.test", "x.bad.test"})
	templates := rapid.SampledFrom([]string{ // in which @ stands for a name
		"A 127.0.0.1",
		"A 127.0.0.2",
		"AAAA ::ffff:127.0.0.2",
		"CNAME @",
		"HTTPS 0 @",
		"HTTPS 1 @",
		"HTTPS 1 @ alpn=h3",
		"HTTPS 2 . ipv4hint=127.0.0.2",
		fmt.Sprintf("HTTPS 1 four.test port=%d", n.deniedPort),
	})
	record := rapid.Custom(func(t *rapid.T) string {
		owner := names.Draw(t, "owner")
		template := templates.Draw(t, "template")
		if strings.HasPrefix(template, "HTTPS") && rapid.Bool().Draw(t, "prefixed") {
			owner = fmt.Sprintf("_%d._https.%s", n.port, owner)
		}
		return owner + " " + strings.Replace(template, "@", names.Draw(t, "target"), 1)
	})
	records := rapid.SliceOfN(record, 3, 12).Draw(t, "zone")
	return "x.bad.test A 127.0.0.3\nfour.test A 127.0.0.4\n" + strings.Join(records, "\n")
}

var hostSpellings = rapid.SampledFrom([]string{
	"a.test", "A.TEST.", "b.test", "ｂ.test", "c.test",
	"x.bad.test", "X.Bad.Test.", "x。bad。test",
	"127.0.0.2", "127.0.0.2.", "2130706434", "0x7f.2", "::ffff:127.0.0.2", "::FFFF:7f00:2",
})

// fetchAs has the proxy fetch an https URL for a user, and reports whether the status was 200.
func (f *fixture) fetchAs(user, url string) bool {
	conn := f.sendRaw("GET %s HTTP/1.0\r\nProxy-Authorization: %s\r\n\r\n", url, basicAuth(user+":secret"))
	defer conn.Close()
	return strings.HasPrefix(conn.readToEnd(), "HTTP/1.1 200")
}

// handshakeAs starts TLS through a tunnel for a user, and reports whether the tunnel opened.
func (f *fixture) handshakeAs(user, door, host string, port uint16) bool {
	tunnel, err := f.as(user).tryTunnel(door, hostPort(host, port))
	if err != nil {
		return false
	}
	defer tunnel.Close()
	tunnel.handshake(host)
	return true
}

func TestNothingLeadsToADeniedDial(t *testing.T) {
	f := newFixture(t).withTLS().withUsers()
	// Only "sha" uses the exclusive net, so any connection to its denied origins is a fault, however late it comes. On
	// the shared net another user fills the pool first, and so only requests can be blamed on "sha".
	exclusive := f.startPolicyNet()
	shared := f.startPolicyNet()
	sha := []string{"sha"}
	deniedPorts := []policy.PortRange{
		{First: exclusive.deniedPort, Last: exclusive.deniedPort},
		{First: shared.deniedPort, Last: shared.deniedPort},
	}
	f.cfg.Rules = []policy.Rule{
		{Action: policy.Deny, Users: sha, Hosts: hostList(t, "*.bad.test")},
		{Action: policy.Deny, Users: sha, Ports: deniedPorts},
		{Action: policy.Allow},
		{Action: policy.Deny, Users: sha, Networks: networks("127.0.0.2/32")},
	}
	f.cfg.AttemptDelay = shortAttemptDelay

	anyServed := false
	labtest.Property(t, func(t *rapid.T) {
		door := rapid.SampledFrom([]string{"http", "pooled", "connect", "socks5", "connect-h2"}).Draw(t, "door")
		n := exclusive
		if door == "pooled" {
			n = shared
		}
		f.Zone("%s", n.drawZone(t))
		f.flush()
		host := hostSpellings.Draw(t, "host")
		url := "https://" + hostPort(host, n.port)

		var served bool
		switch door {
		case "pooled":
			f.fetchAs("apr1", url+privilegedPath)
			served = f.fetchAs("sha", url+"/")
		case "http":
			served = f.fetchAs("sha", url+"/")
		default:
			served = f.handshakeAs("sha", door, host, n.port)
		}
		anyServed = anyServed || served

		if exclusive.deniedConnections() > 0 {
			t.Fatal("a denied origin got a connection")
		}
		if shared.requests.Load() > 0 {
			t.Fatal("a denied origin got a request on another user's connection")
		}
	})
	if !anyServed {
		t.Error("no request got anywhere, so nothing was shown")
	}
}
