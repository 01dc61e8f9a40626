package proxy_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func TestReloadDropsNoConnectionAndAppliesToOpenOnes(t *testing.T) {
	f := newFixture(t).withTLS()
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", "old.test A 127.0.0.1")
	tunnel := f.tunnel("connect", hostPort("old.test", f.echoServer()))
	upload := f.serveSite("h3", echoBody).sendRequest("POST", "/", "Content-Length: 2\r\n\r\n1")
	download := upload.readHead()
	keptAlive := f.dial(f.addr())
	request := "GET " + f.plainURL("") + " HTTP/1.1\r\nHost: a\r\n\r\n"
	labtest.Check(t, keptAlive.checkStatus(request, 200))

	labtest.Check(t, os.WriteFile(f.cfg.DNS.RecordsFile, []byte("new.test A 127.0.0.1"), 0o600))
	f.cfg.Rules = denyHosts(t, "127.0.0.1")
	f.cfg.TLSCert, f.cfg.TLSKey = f.CertFiles("renewed.test")
	f.reload()

	// What was under way goes on.
	tunnel.expectEcho("still")
	upload.send("2")
	labtest.Equal(t, "the body of the request under way", f.readBody(download).body, "12")

	// The new rules, records and certificate are in use.
	labtest.Check(t, keptAlive.checkStatus(request, 403))
	f.tunnel("connect", hostPort("new.test", f.echoServer()))
	labtest.Check(t, f.dial(f.tlsAddr()).handshake("renewed.test"))
}

func TestFailedReloadKeepsTheOldConfiguration(t *testing.T) {
	f := newFixture(t).withAdmin()
	url := f.plainURL("ok")
	good := f.cfg
	f.start()

	for wantErr, spoil := range map[string]func(*proxy.Config){
		"records:1": func(c *proxy.Config) { c.DNS.RecordsFile = labtest.File(t, "records", "nonsense") },
		"restart":   func(c *proxy.Config) { c.Listen = []string{loopback(f.ClosedPort())} },
		"missing":   func(c *proxy.Config) { c.AccessLog = filepath.Join(t.TempDir(), "missing", "log") },
	} {
		f.cfg = good
		f.cfg.Private = "deny" // which would show if any of the new configuration were used
		spoil(&f.cfg)
		labtest.ErrorContains(t, f.tryReload(), wantErr)
		f.expectGet(url, "200 ok")
	}
	labtest.Contains(t, f.metrics(), `svcbproxy_reloads_total{result="error"} 3`)
}

func TestAdminPortReloadsOnlyForItsOwnCallers(t *testing.T) {
	f := newFixture(t).withAdmin()
	labtest.Equal(t, "status without the hook", f.admin("POST", "/api/reload").StatusCode, 501)

	f.cfg.ReloadOnRequest = func() ([]string, error) { return []string{"all of it"}, nil }
	f.reload()
	labtest.Equal(t, "status for another site", f.admin("POST", "/api/reload", "Origin: http://other.test").StatusCode, 403)
	labtest.Equal(t, "status for a rebound name", f.admin("POST", "/api/reload", "Host: rebound.test").StatusCode, 403)
	labtest.Equal(t, "status of a GET", f.admin("GET", "/api/reload").StatusCode, 405)
	labtest.Contains(t, f.admin("POST", "/api/reload").body, `"report":["all of it"]`)
}
