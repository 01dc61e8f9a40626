package proxy_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func TestRefusedReloadStillReopensTheLog(t *testing.T) {
	f := newFixture(t)
	path := filepath.Join(t.TempDir(), "access.log")
	f.cfg.AccessLog = path
	server := f.start()
	labtest.Check(t, os.Rename(path, path+".1"))

	err := server.Reload(func() (proxy.Config, error) { return proxy.Config{}, errors.New("a bad file") })
	labtest.ErrorContains(t, err, "a bad file")
	f.get(f.plainURL("a") + "/marker")
	f.awaitLine(func() string { text, _ := os.ReadFile(path); return string(text) }, "/marker")
}

func TestEveryTunnelHasAStatus(t *testing.T) {
	forEachDoor(t, allDoors, func(t *testing.T, f *fixture, door string) {
		f.cfg.Rules = denyHosts(t, "denied.test")
		f.expectRefusal(door, "denied.test:443")
		f.awaitLog("denied.test:443", `"status":403`)
		f.expectRefusal(door, loopback(f.ClosedPort()))
		f.awaitLog(`"outcome":"refused"`, `"status":502`)
		f.echoTunnel(door).Close()
		f.awaitLog(`"endpoint"`, `"status":200`)
	})
}

func TestErrorResponseCarriesTheIDOfItsLine(t *testing.T) {
	for name, request := range map[string]string{
		"GET":      "GET http://denied.test/ HTTP/1.1\r\nHost: denied.test\r\n\r\n",
		"CONNECT":  "CONNECT denied.test:443 HTTP/1.1\r\nHost: denied.test:443\r\n\r\n",
		"bad head": "GET / HTTP/1.1\r\nbad field\r\n\r\n",
		"local":    "GET / HTTP/1.1\r\nHost: proxy.test\r\n\r\n",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t).withAdmin()
			f.cfg.Rules = denyHosts(t, "denied.test")
			first, second := f.exchange("%s", request), f.exchange("%s", request)
			id := first.Header.Get("X-Request-Id")
			labtest.Equal(t, "the ids differ", id != second.Header.Get("X-Request-Id"), true)
			f.awaitLog(`"id":"`+id+`"`, fmt.Sprint(`"status":`, first.StatusCode))
			listing := f.admin("GET", "/api/connections?filter="+id).body
			labtest.Equal(t, "rows with that id", strings.Count(listing, `"request_id"`), 1)
		})
	}
}

func TestErrorPageShowsTheID(t *testing.T) {
	f := newFixture(t)
	f.cfg.Rules = denyHosts(t, "denied.test")
	page := f.get("http://denied.test/", "Accept: text/html")
	labtest.Contains(t, page.body, "request "+page.Header.Get("X-Request-Id")+"</footer>")
}

func TestLogHasTheServerNameOfATunnelThatIsOnlyRelayed(t *testing.T) {
	forEachDoor(t, allDoors, func(_ *testing.T, f *fixture, door string) {
		origin := loopback(f.http1Origin("a").Port)
		conn := f.tunnel(door, origin)
		conn.fetchTLS("fronted.test")
		conn.Close()
		f.awaitLog(`"origin":"`+origin+`"`, `"sni":"fronted.test"`)
	})
}

func TestLogHasTheServerNameOfASteeredTunnel(t *testing.T) {
	f := newFixture(t)
	conn := f.tunnel("connect", f.publish(f.silentServer(), serviceRecord(1, f.http1Origin("a").Port)))
	conn.fetchTLS("a.test")
	conn.Close()
	f.awaitLog(`"svcb":"service"`, `"sni":"a.test"`)
}

func TestLogHasTheServerNameOfAnInterceptedRequest(t *testing.T) {
	f := newFixture(t).withInterception()
	s := f.startSite("h2", &lab.Origin{})
	f.getWith(f.interceptedClient("HTTP/2.0"), "https://"+s.authority)
	f.awaitLog(`"door":"intercept"`, `"sni":"a.test"`)
}

func TestTunnelIsLoggedWhenItOpensAndCountedWhileItRuns(t *testing.T) {
	forEachDoor(t, relayDoors, func(t *testing.T, f *fixture, door string) {
		f.withAdmin().cfg.LogTunnelOpen = true
		conn := f.tunnel(door, loopback(f.echoServer()))
		var opened struct{ ID string }
		labtest.Check(t, json.Unmarshal([]byte(f.awaitLog(`"event":"open"`, `"status":200`)), &opened))
		conn.expectEcho("hello")
		counts := []string{`svcbproxy_bytes_total{direction="sent"} 5`, `svcbproxy_bytes_total{direction="received"} 5`}
		f.awaitMetrics(counts...)

		conn.Close()
		f.awaitLog(`"id":"`+opened.ID+`"`, `"sent":5`)
		f.awaitOpenConnections(0)
		f.awaitMetrics(counts...)
	})
}

func TestFlowIsLoggedWhenItOpens(t *testing.T) {
	forEachUDPDoor(t, func(t *testing.T, f *fixture, door string) {
		f.cfg.LogTunnelOpen = true
		port, _ := f.udpEchoServer()
		flow, err := f.tryFlow(door, loopback(port))
		labtest.Check(t, err)
		defer flow.close()
		labtest.Check(t, flow.send([]byte("ping")))
		f.awaitLog(`"event":"open"`, `"protocol":"udp"`)
	})
}

func TestSquidFormatThenCombinedAfterAReload(t *testing.T) {
	f := newFixture(t).withUsers().as("sha")
	f.cfg.LogFormat = "squid"
	f.cfg.Rules = denyHosts(t, "denied.test")
	echo, url := loopback(f.echoServer()), f.plainURL("a")
	conn := f.tunnel("connect", echo)
	conn.expectEcho("hello")
	conn.Close()
	f.expectRefusal("socks5", "denied.test:443")
	f.get(url + "/x?secret")
	f.awaitLine(f.log.String, " 127.0.0.1 TCP_TUNNEL/200 5 CONNECT "+echo+" sha HIER_DIRECT/127.0.0.1 -\n")
	f.awaitLine(f.log.String, " 127.0.0.1 TCP_DENIED/403 0 CONNECT denied.test:443 sha HIER_NONE/- -\n")
	f.awaitLine(f.log.String, " TCP_MISS/200 ", " GET "+url+"/x sha HIER_DIRECT/127.0.0.1 text/plain\n")

	f.cfg.LogFormat = "combined"
	f.reload()
	f.get(url+"/y", `User-Agent: my "tool"`, "Referer: http://ann:secret@b.test/page?secret")
	f.awaitLine(f.log.String, "127.0.0.1 - sha [", `] "GET `+url+`/y HTTP/1.1" 200 `,
		` "http://b.test/page" "my %22tool%22" TCP_MISS:HIER_DIRECT`)
	labtest.Lacks(t, f.log.String(), "secret")
}
