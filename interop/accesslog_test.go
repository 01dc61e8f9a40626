package interop

import (
	"encoding/json"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// awaitFile waits until a file holds the text as often as that.
func awaitFile(t *testing.T, path, text string, times int) {
	t.Helper()
	labtest.Eventually(t, fmt.Sprintf("%q %d times in %s", text, times, path), func() bool {
		content, _ := os.ReadFile(path)
		return strings.Count(string(content), text) == times
	})
}

// writeLog returns a log of five requests: two tunnels to good.test, a GET, a denied tunnel, and one that names no site.
func writeLog(t *testing.T, format string) string {
	l, path := labtest.New(t), filepath.Join(t.TempDir(), "access.log")
	secure, plain := l.Origin(&lab.Origin{}), l.Origin(&lab.Origin{Plain: true})
	l.Zone("good.test A 127.0.0.1\nplain.test A 127.0.0.1")
	p := startProxy(l, l.DNS.Addr.String(), "--access-log", path, "--log-format", format, "--deny", "bad.test")
	p.curl("http", fmt.Sprint("https://good.test:", secure.Port))
	p.curl("socks5h", fmt.Sprint("https://good.test:", secure.Port))
	p.curl("http", "-A", `an "odd" agent`, fmt.Sprintf(`http://plain.test:%d/a"b`, plain.Port))
	refusal, _ := try(t, "curl", "-sS", "-x", p.addr, "https://bad.test/")
	labtest.Contains(t, refusal, "403")
	run(t, "curl", "-sS", "http://"+p.addr+"/")
	awaitFile(t, path, "\n", 5)
	return path
}

func TestCalamarisReadsTheSquidFormat(t *testing.T) {
	need(t, "calamaris")
	report := run(t, "sh", "-c", `calamaris -a -v < "$0"`, writeLog(t, "squid"))
	for _, row := range []string{
		`lines parsed: +lines +5 `, `invalid lines: +lines +0 `, `CONNECT +3 `, `TCP_TUNNEL +2 `, `TCP_DENIED +1 `, `HIER_DIRECT +3 `,
	} {
		if !regexp.MustCompile(row).MatchString(report) {
			t.Errorf("nothing matches %q in:\n%s", row, report)
		}
	}
}

func TestGoAccessReadsTheCombinedFormat(t *testing.T) {
	need(t, "goaccess")
	output := filepath.Join(t.TempDir(), "report.json")
	run(t, "goaccess", writeLog(t, "combined"), "--no-global-config", "--log-format=COMBINED", "-o", output)
	text, err := os.ReadFile(output)
	labtest.Check(t, err)
	var report struct {
		General struct {
			Valid  int `json:"valid_requests"`
			Failed int `json:"failed_requests"`
		}
	}
	labtest.Check(t, json.Unmarshal(text, &report))
	labtest.Equal(t, "valid requests", report.General.Valid, 5)
	labtest.Equal(t, "failed requests", report.General.Failed, 0)
	labtest.Contains(t, string(text), "bad.test:443", "403 - Forbidden")
}

// TestLogrotateRule runs the package's rule on a folder of the test's, with a systemctl that signals the test's proxy.
func TestLogrotateRule(t *testing.T) {
	need(t, "logrotate")
	l, folder, bin := labtest.New(t), t.TempDir(), t.TempDir()
	path := filepath.Join(folder, "access.log")
	config := labtest.File(t, "config.yaml", "deny: bad.test\n")
	p := startProxy(l, l.DNS.Addr.String(), "--access-log", path, "--config", config)
	labtest.Check(t, os.WriteFile(config, []byte("deny: not-ready.test\n"), 0o600))

	systemctl := fmt.Sprintf("#!/bin/sh\nfor word; do case $word in --signal=*) kill -\"${word#*=}\" %d;; esac; done\n", p.Process.Pid)
	labtest.Check(t, os.WriteFile(filepath.Join(bin, "systemctl"), []byte(systemctl), 0o700))
	t.Setenv("PATH", bin+":"+os.Getenv("PATH"))
	rule := labtest.File(t, "rule", packagedRule(t, folder))

	for _, marker := range []string{"/first", "/second", "/third"} {
		labtest.Contains(t, p.curl("http", "http://bad.test"+marker), "denied by policy")
		awaitFile(t, path, marker, 1)
		run(t, "logrotate", "--force", "--state", filepath.Join(bin, "state"), rule)
		labtest.Eventually(t, "a new log", func() bool { _, err := os.Stat(path); return err == nil })
	}
	awaitFile(t, path+".1", "/third", 1)
	labtest.Contains(t, run(t, "zcat", path+".3.gz", path+".2.gz"), "/first", "/second")
}

// packagedRule returns the rule with the given folder and the test's user in place of the package's.
func packagedRule(t *testing.T, folder string) string {
	rule, err := os.ReadFile("../deploy/deb/logrotate")
	labtest.Check(t, err)
	me, err := user.Current()
	labtest.Check(t, err)
	group, err := user.LookupGroupId(me.Gid)
	labtest.Check(t, err)
	return strings.NewReplacer(
		"/var/log/svcbproxy", folder, "/run/systemd/system", folder, "su svcbproxy svcbproxy", "su "+me.Username+" "+group.Name,
	).Replace(string(rule))
}

// checkLogRotation runs the script of the package's rule against the system unit, which must be running on port 3128.
func checkLogRotation(t *testing.T, m *systemdMachine) {
	const path = "/var/log/svcbproxy/access.log"
	rule, err := os.ReadFile("../deploy/deb/logrotate")
	labtest.Check(t, err)
	postrotate := regexp.MustCompile(`(?s)postrotate\n(.*)endscript`).FindSubmatch(rule)[1]
	m.root("rm " + path + "\n" + string(postrotate))
	awaitLog := func(text string) {
		labtest.Eventually(t, "a new log with "+text, func() bool {
			log, code := m.exec("root", nil, "cat "+path)
			return code == 0 && strings.Contains(log, text)
		})
	}
	awaitLog("")
	m.user(0, "curl -s -x 127.0.0.1:3128 http://rotated.test/")
	awaitLog("rotated.test")
}
