//go:build unix

package main

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/config"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func find(t *testing.T, pattern, text string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("no %s in: %s", pattern, text)
	}
	return match[1]
}

// A tunneller opens tunnels through a proxy to an origin on loopback, under any name.
type tunneller struct {
	t     *testing.T
	proxy string
	port  uint16
}

func newTunneller(t *testing.T, banner string) tunneller {
	origin := labtest.New(t).Origin(&lab.Origin{Plain: true})
	return tunneller{t: t, proxy: find(t, `listening on (\S+) \(HTTP`, banner), port: origin.Port}
}

// expect leaves the connection open until the test ends.
func (c tunneller) expect(host string, status int) {
	c.t.Helper()
	conn, err := net.Dial("tcp", c.proxy)
	labtest.Check(c.t, err)
	c.t.Cleanup(func() { conn.Close() })
	fmt.Fprintf(conn, "CONNECT %s:%d HTTP/1.1\r\nHost: a\r\n\r\n", host, c.port)
	resp, err := http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: http.MethodHead})
	labtest.Check(c.t, err)
	labtest.Equal(c.t, "the status for "+host, resp.StatusCode, status)
}

// save replaces a file in one step, and returns what the proxy prints about it.
func (p *runningProxy) save(path, content string) string {
	p.t.Helper()
	labtest.Check(p.t, os.Rename(labtest.File(p.t, "new", content), path))
	return p.readThrough("svcbproxy: reload")
}

func (p *runningProxy) signal(sig syscall.Signal) {
	p.t.Helper()
	labtest.Check(p.t, p.cmd.Process.Signal(sig))
}

func (p *runningProxy) expectCleanExit() {
	p.t.Helper()
	exited := make(chan error, 1)
	go func() { exited <- p.cmd.Wait() }()
	labtest.Check(p.t, labtest.Receive(p.t, "the proxy exits", exited))
}

func TestAnEditOfTheRecordsLeavesOtherFilesStaged(t *testing.T) {
	t.Parallel()
	records, rules := labtest.File(t, "dev.zone", "a.test A 127.0.0.1"), labtest.File(t, "c.yaml", "deny: x.test")
	users := labtest.File(t, "users", "# nobody")
	proxy, banner := startProxy(t, "--records", records, "--config", rules)
	client := newTunneller(t, banner)

	labtest.Check(t, os.WriteFile(rules, []byte("htpasswd: "+users), 0o600))
	labtest.Contains(t, proxy.save(records, "nonsense"), "the old records stay", "dev.zone:1")
	client.expect("a.test", 200)
	labtest.Contains(t, proxy.save(records, "b.test A 127.0.0.1"), "reloaded the records")
	client.expect("b.test", 200)

	labtest.Contains(t, proxy.reload(), "reloaded\n")
	client.expect("b.test", 407)
}

func TestWatchFollowsTheFilesOfEachConfiguration(t *testing.T) {
	t.Parallel()
	records := labtest.File(t, "dev.zone", "*.a.test A 127.0.0.1")
	rules := labtest.File(t, "c.yaml", "deny: one.a.test")
	list := filepath.Join(filepath.Dir(rules), "list")
	proxy, banner := startProxy(t, "--watch", "--records", records, "--config", rules)
	client := newTunneller(t, banner)

	labtest.Contains(t, proxy.save(rules, "rules: [{action: deny, hosts-file: list}]"), "the old configuration stays", list)
	client.expect("one.a.test", 403)

	// The records do not wait for the rest to be corrected.
	proxy.save(records, "*.a.test A 127.0.0.1\nb.test A 127.0.0.1")
	labtest.Contains(t, proxy.readThrough("svcbproxy: reload"), "reloaded the records")
	client.expect("b.test", 200)

	for _, host := range []string{"two.a.test", "three.a.test"} {
		labtest.Contains(t, proxy.save(list, host), "reloaded after an edit of "+list)
		client.expect(host, 403)
		client.expect("one.a.test", 200)
	}

	// The guards of a reload hold, against the configuration that the last edit left.
	labtest.Contains(t, proxy.save(rules, "clients: 127.0.0.1"), "reloaded")
	labtest.Contains(t, proxy.save(rules, "deny: a.test"), "clients is gone")
}

func TestWatchRefusesWhatAFailedDownloadLeaves(t *testing.T) {
	t.Parallel()
	whole := strings.Repeat("# padding\n", 500) + "a.test\n"
	list, records := labtest.File(t, "list", whole), labtest.File(t, "dev.zone", "a.test A 127.0.0.1")
	rules := labtest.File(t, "c.yaml", "watch: true")
	proxy, banner := startProxy(t, "--config", rules, "--records", records, "--deny-file", list)
	client := newTunneller(t, banner)

	labtest.Check(t, os.Truncate(list, int64(len(whole)-3)))
	labtest.Contains(t, proxy.readThrough("svcbproxy: reload"), "list now stops within a line")
	labtest.Contains(t, proxy.save(list, "\n"), "list is now empty")
	client.expect("a.test", 403)
	labtest.Contains(t, proxy.save(list, "# none"), "reloaded")
	client.expect("a.test", 200)

	labtest.Contains(t, proxy.save(rules, "deny: b.test"), "watch is gone", "reloaded")
	labtest.Contains(t, proxy.save(records, "\n"), "dev.zone is now empty")
	client.expect("a.test", 200)
}

func TestCtrlCAndASecondSignalStopWithoutADrain(t *testing.T) {
	for name, signals := range map[string][]syscall.Signal{
		"Ctrl-C":            {syscall.SIGINT},
		"Ctrl-C in a drain": {syscall.SIGTERM, syscall.SIGINT},
		"SIGTERM twice":     {syscall.SIGTERM, syscall.SIGTERM},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			proxy, banner := startProxy(t, "--drain-delay=1h", "--drain-timeout=1h")
			newTunneller(t, banner).expect("127.0.0.1", 200)
			proxy.signal(signals[0])
			if len(signals) > 1 {
				proxy.readThrough("svcbproxy: draining")
				proxy.signal(signals[1])
			}
			proxy.expectCleanExit()
		})
	}
}

func TestCtrlCDoesNotWaitForAReloadThatIsStuck(t *testing.T) {
	t.Parallel()
	rules, pipe := labtest.File(t, "c.yaml", "deny: a.test"), filepath.Join(t.TempDir(), "pipe")
	labtest.Check(t, syscall.Mkfifo(pipe, 0o600))
	proxy, _ := startProxy(t, "--config", rules)
	labtest.Check(t, os.WriteFile(rules, []byte("deny-file: "+pipe), 0o600))
	writer, err := os.OpenFile(pipe, os.O_RDWR, 0)
	labtest.Check(t, err)
	defer writer.Close()

	proxy.signal(syscall.SIGHUP)
	_, err = writer.WriteString(strings.Repeat("# more than a pipe holds, so the proxy is reading\n", 50_000))
	labtest.Check(t, err)
	proxy.signal(syscall.SIGINT)
	for proxy.stderr.Scan() {
		t.Errorf("the proxy waited for the reload: %s", proxy.stderr.Text())
	}
	proxy.expectCleanExit()
}

func TestANewProcessStartsWhileTheOldOneDrains(t *testing.T) {
	t.Parallel()
	old, banner := startProxy(t, "--admin=127.0.0.1:0", "--drain-delay=1h")
	client, admin := newTunneller(t, banner), find(t, `admin +http://(\S+)/`, banner)
	client.expect("127.0.0.1", 200)

	old.signal(syscall.SIGTERM)
	labtest.Eventually(t, "the old proxy drains", func() bool {
		resp, err := http.Get("http://" + admin + "/readyz")
		labtest.Check(t, err)
		resp.Body.Close()
		return resp.StatusCode == http.StatusServiceUnavailable
	})
	startProxy(t, "--listen", client.proxy, "--admin", admin, "--private=deny")
	client.expect("127.0.0.1", 403)
}

func TestTheStartUpLinesOfATransparentProxyOfferNoProxyPort(t *testing.T) {
	t.Parallel()
	settings := &config.Settings{Config: proxy.Config{ListenTransparent: []string{"127.0.0.1:0"}}}
	settings.DNS.Servers = []string{labtest.New(t).DNS.Addr.String()}
	server, err := proxy.Start(settings.Config)
	labtest.Check(t, err)
	defer server.Close()

	lines := newBanner(server, settings).text.String()
	labtest.Contains(t, lines, fmt.Sprintf("listening on %s (transparent: by DNS", server.Addrs().Transparent[0]))
	labtest.Lacks(t, lines, "(HTTP", "  PAC", "  try")
}

func TestTheStartUpLinesSayWhatIsOn(t *testing.T) {
	t.Parallel()
	_, bare := startProxy(t)
	addr := find(t, `listening on (\S+)`, bare)
	labtest.Contains(t, bare, "http://"+addr+"/proxy.pac\n", "curl -x "+addr+" https://example.com/\n")
	labtest.Lacks(t, bare, "  route", "  records", "  intercept", "  CA", "  passwords", "  watching")

	ca, records, users := filepath.Join(t.TempDir(), "my ca"), labtest.File(t, "dev.zone", ""), labtest.File(t, "users", "")
	args := []string{"--intercept=a.test", "--intercept-ca", ca, "--records", records, "--htpasswd", users, "--route=*.dev.test=5173"}
	for i := range 20 {
		args = append(args, fmt.Sprintf("--route=app%d.test=%d", i, 8000+i))
	}
	_, full := startProxy(t, args...)
	labtest.Contains(t, strings.Join(strings.Fields(full), " "),
		"route *.dev.test -> http://localhost:5173", "route and 18 more", "records "+records, "intercept a.test",
		"passwords "+users, "watching the records", "-U USER --cacert '"+ca+"/ca.pem' https://www.dev.test/")
}
