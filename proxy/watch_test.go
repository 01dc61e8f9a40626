package proxy_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/access/intercept"
	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

// reloadResults makes the proxy, which must not have started, report its reloads.
func (f *fixture) reloadResults() <-chan proxy.ReloadResult {
	results := make(chan proxy.ReloadResult, 100)
	f.cfg.OnReload = func(result proxy.ReloadResult) { results <- result }
	return results
}

// save replaces a file in one step, so that no stall of the test makes two edits of it.
func (f *fixture) save(path, content string) {
	f.T.Helper()
	labtest.Check(f.T, os.Rename(labtest.File(f.T, "new", content), path))
}

func TestRecordsFollowEditsOfTheirFileAndItsIncludes(t *testing.T) {
	f := newFixture(t).withAdmin()
	results, port := f.reloadResults(), f.echoServer()
	records := labtest.File(t, "records", "old.test A 127.0.0.1")
	included := filepath.Join(filepath.Dir(records), "included")
	f.cfg.DNS.RecordsFile = records
	tunnel := f.tunnel("connect", hostPort("old.test", port))

	f.save(records, "$INCLUDE included")
	labtest.ErrorContains(t, labtest.Receive(t, "a reload", results).Err, "records:1", "included")
	f.tunnel("connect", hostPort("old.test", port))

	for _, host := range []string{"first.test", "second.test"} {
		f.save(included, host+" A 127.0.0.1")
		result := labtest.Receive(t, "a reload", results)
		labtest.Check(t, result.Err)
		labtest.Equal(t, "only the included file is named", slices.Equal(result.Edited, []string{included}), true)
		f.tunnel("connect", hostPort(host, port))
	}
	f.expectRefusal("connect", hostPort("old.test", port), "502")
	tunnel.expectEcho("still")
	labtest.Contains(t, f.metrics(), `records_reloads_total{result="ok"} 2`, `records_reloads_total{result="error"} 1`)
	labtest.Lacks(t, f.metrics(), "svcbproxy_reloads_total{")
}

func TestEditedRecordsBeatAPooledConnection(t *testing.T) {
	f := newFixture(t)
	results := f.reloadResults()
	old, next := f.Origin(&lab.Origin{Name: "old"}), f.Origin(&lab.Origin{Name: "new"})
	record := func(origin *lab.Origin) string {
		return fmt.Sprintf("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", origin.Port)
	}
	f.cfg.Upgrade = "originate"
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", record(old))
	f.expectGet("http://a.test/", "200 old")

	f.save(f.cfg.DNS.RecordsFile, record(next))
	labtest.Check(t, labtest.Receive(t, "a reload", results).Err)
	f.expectGet("http://a.test/", "200 new")
}

func TestEmptiedRecordsApplyOnlyOnRequest(t *testing.T) {
	f := newFixture(t)
	results, target := f.reloadResults(), hostPort("a.test", f.echoServer())
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", "a.test A 127.0.0.1")
	f.start()

	f.save(f.cfg.DNS.RecordsFile, "")
	labtest.ErrorContains(t, labtest.Receive(t, "a reload", results).Err, "is now empty", "leave a comment")
	f.tunnel("connect", target)
	f.reload()
	f.expectRefusal("connect", target, "502")
}

func TestWatchWaitsForTheKeyOfANewCertificate(t *testing.T) {
	f := newFixture(t).withTLS()
	results := f.reloadResults()
	f.cfg.TLSCert, f.cfg.TLSKey = f.CertFiles("old.test")
	f.cfg.Watch = func() (proxy.Config, error) { return f.cfg, nil }
	f.start()
	cert, key := f.CertFiles("new.test")

	labtest.Check(t, os.Rename(cert, f.cfg.TLSCert))
	labtest.ErrorContains(t, labtest.Receive(t, "a reload", results).Err, "does not match")
	labtest.Check(t, f.dial(f.tlsAddr()).handshake("old.test"))

	labtest.Check(t, os.Rename(key, f.cfg.TLSKey))
	labtest.Check(t, labtest.Receive(t, "a reload", results).Err)
	labtest.Check(t, f.dial(f.tlsAddr()).handshake("new.test"))
}

func TestWatchIgnoresWhatTheProxyWritesAndNeverReplacesItsCA(t *testing.T) {
	f := newFixture(t).withUsers().as("sha")
	results, folder := f.reloadResults(), filepath.Dir(f.cfg.Htpasswd)
	f.cfg.Intercept, f.cfg.InterceptCA = []string{"a.test"}, filepath.Join(folder, "ca")
	f.cfg.AccessLog = filepath.Join(folder, "log")
	f.cfg.Watch = func() (proxy.Config, error) { return f.cfg, nil }
	f.expectGet(f.plainURL(""), "200")

	f.save(f.cfg.Htpasswd, "# nobody")
	edited := labtest.Receive(t, "a reload", results).Edited
	labtest.Equal(t, "only the passwords were edited", slices.Equal(edited, []string{f.cfg.Htpasswd}), true)
	f.expectGet(f.plainURL(""), "407")

	labtest.Check(t, os.Rename(f.cfg.InterceptCA, filepath.Join(folder, "away")))
	labtest.ErrorContains(t, labtest.Receive(t, "a reload", results).Err, "CA", "is gone")
	labtest.Check(t, os.Rename(filepath.Join(folder, "away"), f.cfg.InterceptCA))
	labtest.Check(t, labtest.Receive(t, "a reload", results).Err)
}

func TestWatchFollowsTheDefaultCA(t *testing.T) {
	for _, variable := range []string{"HOME", "XDG_CONFIG_HOME", "AppData"} {
		t.Setenv(variable, t.TempDir())
	}
	f := newSerialFixture(t)
	results := f.reloadResults()
	f.cfg.Intercept = []string{"a.test"}
	f.cfg.Watch = func() (proxy.Config, error) { return f.cfg, nil }
	f.start()
	first, err := intercept.Open("")
	labtest.Check(t, err)
	second, err := intercept.Open(t.TempDir())
	labtest.Check(t, err)

	folder := filepath.Dir(first.CertFile)
	labtest.Check(t, os.Rename(folder, folder+".old"))
	labtest.Check(t, os.Rename(filepath.Dir(second.CertFile), folder))
	result := labtest.Receive(t, "a reload", results)
	labtest.Check(t, result.Err)
	labtest.Equal(t, "the CA's certificate was edited", slices.Contains(result.Edited, first.CertFile), true)
}
