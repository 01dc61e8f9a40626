package proxy_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func (f *fixture) expectListed(query, wantPaths string) {
	f.T.Helper()
	var paths []string
	for _, c := range f.listed(query) {
		paths = append(paths, c.Path)
	}
	labtest.Equal(f.T, query, strings.Join(paths, " "), wantPaths)
}

func TestFiltersSearchTheWholeHistory(t *testing.T) {
	const later = 5000 // more than any listing holds
	f := newFixture(t).withAdmin()
	f.cfg.History = 2 * later
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.tlsOrigin("").Port)
	notFound := f.Origin(&lab.Origin{Plain: true, Handler: http.NotFoundHandler()})
	for _, url := range []string{"a.test/changed", "nowhere.test/failed", loopback(notFound.Port) + "/absent"} {
		f.get("http://" + url)
		f.awaitLog(filepath.Base(url))
	}
	conn := f.dial(f.addr())
	for range later {
		conn.exchange("GET /proxy.pac HTTP/1.1\r\nHost: proxy.test\r\n\r\n")
	}
	f.awaitDetail(later + 3)

	labtest.Equal(t, "rows by default", len(f.listed("")), 200)
	labtest.Equal(t, "rows on request", len(f.listed("limit=1000")), 1000)
	f.expectListed("errors=1", "/absent /failed")
	f.expectListed("errors=1&limit=1", "/absent")
	f.expectListed("changed=1", "/changed")
	f.expectListed("errors=1&changed=1", "")
	f.expectListed("filter=get+a.test/changed+upgrade", "/changed")
	f.expectListed("after=1&until=3", "/absent /failed")
	labtest.Contains(t, f.admin("GET", "/api/status").body, fmt.Sprint(`"newest_id":`, later+3))
}

func TestListingRefusesABadQuery(t *testing.T) {
	f := newFixture(t).withAdmin()
	for _, query := range []string{"limit=5001", "limit=-1", "after=x", "until=", "errors=2", "changed=yes", "detail=all"} {
		got := f.admin("GET", "/api/connections?"+query)
		key, _, _ := strings.Cut(query, "=")
		labtest.Contains(t, got.summary(), "400 "+key+" must be a number")
	}
}

func TestAdminListsRoutesAndLocalRecords(t *testing.T) {
	f := newFixture(t).withAdmin()
	labtest.Contains(t, f.admin("GET", "/api/overrides").body, `"routes":[]`, `"records":[]`, `"ca":false`)

	f.cfg.Routes = []string{"app.test=5173", "*.dev.test=h2c://127.0.0.1:9000"}
	f.cfg.InterceptCA = t.TempDir()
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", "b.test. HTTPS 1 . alpn=h2 port=8443\n*.a.test. A 127.0.0.1\n")
	f.reload()
	labtest.Contains(t, f.admin("GET", "/api/overrides").body,
		`[{"name":"app.test","target":"http://localhost:5173"},{"name":"*.dev.test","target":"h2c://127.0.0.1:9000"}]`,
		`[{"name":"b.test","type":"HTTPS","data":"1 . alpn=h2 port=8443"},{"name":"*.a.test","type":"A","data":"127.0.0.1"}]`,
		`"more_records":false`, `"ca":true`)

	var many strings.Builder
	for i := range 1001 {
		fmt.Fprintf(&many, "host%d.test. A 127.0.0.1\n", i)
	}
	f.cfg.DNS.RecordsFile = labtest.File(t, "many", many.String())
	f.reload()
	body := f.admin("GET", "/api/overrides").body
	labtest.Contains(t, body, "host999.test", `"more_records":true`)
	labtest.Lacks(t, body, "host1000.test")
}

func TestCADownloadIsTheCertificateAlone(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.expectAdminStatus(404, "GET", "/api/ca.pem")

	f.withInterception().reload()
	certificate, err := os.ReadFile(filepath.Join(f.cfg.InterceptCA, "ca.pem"))
	labtest.Check(t, err)
	got := f.admin("GET", "/api/ca.pem").body
	labtest.Equal(t, "download", got, string(certificate))
	labtest.Lacks(t, got, "PRIVATE")
	f.expectAdminStatus(403, "GET", "/api/ca.pem", "Host: rebound.test")

	f.cfg.AdminToken = "sesame"
	f.reload()
	for _, path := range []string{"/api/ca.pem", "/api/overrides"} {
		f.expectAdminStatus(401, "GET", path)
		f.expectAdminStatus(200, "GET", path, "Authorization: Bearer sesame")
	}
}

func TestStatusShowsAFailedReloadUntilOneSucceeds(t *testing.T) {
	f := newFixture(t).withAdmin()
	f.start()
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", "a.test. A nonsense\n")
	labtest.ErrorContains(t, f.tryReload(), "nonsense")
	labtest.Contains(t, f.admin("GET", "/api/status").body, `"reload_failure"`, "nonsense")

	f.cfg.DNS.RecordsFile = ""
	f.reload()
	labtest.Lacks(t, f.admin("GET", "/api/status").body, "reload_failure")
}
