package compat

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// Each test runs in another folder than the configuration's, whose paths are relative to itself.

func TestStoredConfigurationIsValid(t *testing.T) {
	t.Parallel()
	withFilesOfEachRelease(t, func(t *testing.T, _ *labtest.Lab, files shell) {
		renewCA(files)
		out := newShell(t).exits(exitOK, "config", "check", files.path("config.yaml"))
		labtest.Equal(t, "stdout", out.stdout, "ok\n")
	})
}

func TestStoredConfigurationDecidesAsBefore(t *testing.T) {
	t.Parallel()
	const inTheOffice = "--client 10.1.0.1 --user alice --role ci "
	cases := []struct {
		args     string
		exitCode int
		says     []string
	}{
		{inTheOffice + "build.test:8443", allowed, []string{
			"allow (rule: every key)", "no-svcb", "refuse-cleartext", "require-sni", "upgrade originate", "parent direct",
		}},
		{inTheOffice + "listed.test:443", allowed, []string{"allow (rule: every key)"}},
		// Each condition of that rule can keep it from matching.
		{inTheOffice + "build.test:8443 --client 10.2.0.1", denied, []string{"(rule: the rest of build)"}},
		{inTheOffice + "build.test:8443 --user bob", denied, []string{"(rule: the rest of build)"}},
		{inTheOffice + "build.test:8443 --role web", denied, []string{"(rule: the rest of build)"}},
		{inTheOffice + "build.test:9000", denied, []string{"(rule: the rest of build)"}},

		{"--user alice watched.test", allowed, []string{"report (rule: watched)"}},
		{"--user alice local.test", allowed, []string{"allow (rule: allow)", "127.0.0.1:443"}},
		{"--user alice allowed.test", allowed, []string{"allow (rule: allow)"}},
		{"--user alice ads.test", denied, []string{"deny (rule: deny)"}},
		{"--user alice denied.test", denied, []string{"deny (rule: deny)"}},
		{"--user alice lab.local.test", denied, []string{"deny (rule: lab network)"}},
		{"--user alice private.local.test", denied, []string{"address guard"}},
		{"--user alice fenced.local.test", denied, []string{"deny (rule: deny-net)"}},
		{"--user billing payments.test", allowed, []string{"service billing allowed_domains"}},
		{"--user billing other.test", denied, []string{"service billing enforce"}},
		{"--user alice everyone.test", allowed, []string{"global_allow_list"}},
		{"--user alice nobody.test", denied, []string{"global_deny_list"}},
		{"--user alice other.test", allowed, []string{"report (rule: default report)"}},
		{"--user alice --client 192.168.0.1 local.test", denied, []string{"(rule: clients)"}},
		{"local.test", denied, []string{"(rule: htpasswd)"}},
	}
	withFilesOfEachRelease(t, func(t *testing.T, _ *labtest.Lab, files shell) {
		renewCA(files)
		sh := newShell(t).withEnv("SVCBPROXY_CONFIG=" + files.path("config.yaml"))
		for _, c := range cases {
			out := sh.exits(c.exitCode, words("policy test %s", c.args)...)
			labtest.Contains(t, out.stdout, c.says...)
		}
	})
}

func TestStoredConfigurationServes(t *testing.T) {
	t.Parallel()
	withFilesOfEachRelease(t, func(t *testing.T, l *labtest.Lab, files shell) {
		renewCA(files)
		origin := l.Origin(&lab.Origin{Name: "the origin", Plain: true})
		// HTTP/3 needs the UDP twin of a free TCP port, and that may be taken.
		srv := newShell(t).serve("--config", files.path("config.yaml"), "--http3=false")

		target := fmt.Sprintf("http://plain.local.test:%d/", origin.Port)
		labtest.Equal(t, "without a password", get(t, srv.through("http://"), target).status, http.StatusProxyAuthRequired)
		labtest.Contains(t, get(t, srv.through("http://"+alice), target).body, "the origin")
		labtest.Eventually(t, "the request is in the log file", func() bool {
			return strings.Contains(files.read("access.log"), `"alice"`)
		})

		pac := get(t, new(http.Transport), "http://"+srv.proxyAddr+"/proxy.pac")
		labtest.Contains(t, pac.body, "intranet.test")
		labtest.Equal(t, "without the token", srv.admin(http.MethodGet, "/api/status").status, http.StatusUnauthorized)
	})
}
