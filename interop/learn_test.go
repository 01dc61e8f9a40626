package interop

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A visit is one use of curl through a proxy. A user's password is "secret".
type visit struct{ user, url string }

func (v visit) succeeds(t *testing.T, l *labtest.Lab, proxyAddr string) bool {
	args := []string{"-fsS", "--max-time", "60", "--cacert", l.CAFile(), "-x", proxyAddr, v.url}
	if v.user != "" {
		args = append(args, "--proxy-user", v.user+":secret")
	}
	_, err := try(t, "curl", args...)
	return err == nil
}

func TestPolicyLearntFromSquidGivesItsVerdicts(t *testing.T) {
	need(t, "squid", "curl", "openssl")
	l := labtest.New(t)
	secure, plain := l.Origin(&lab.Origin{}).Port, l.Origin(&lab.Origin{Plain: true}).Port
	l.Zone("*.test A 127.0.0.1")
	tunnel := func(host string) string { return fmt.Sprintf("https://%s:%d/", host, secure) }
	get := func(host string) string { return fmt.Sprintf("http://%s:%d/a?b", host, plain) }
	seen := []visit{{"ci", tunnel("a.test")}, {"ci", get("127.0.0.1")}, {"jane doe", get("a.test")}, {`corp\ann`, tunnel("b.test")}}
	denied := []visit{{"ci", tunnel("bad.test")}, {"ci", get("bad.test")}, {"", get("b.test")}, {"nobody", get("b.test")}}
	unseen := []visit{{"ci", get("a.test")}, {"ci", tunnel("b.test")}, {"jane doe", tunnel("a.test")}}

	dir := folderForSquid(t)
	hash := run(t, "openssl", "passwd", "-apr1", "secret")
	users, hosts := filepath.Join(dir, "users"), filepath.Join(dir, "hosts")
	labtest.Check(t, os.WriteFile(users, []byte("ci:"+hash+"jane doe:"+hash+`corp\ann:`+hash), 0o644))
	labtest.Check(t, os.WriteFile(hosts, []byte("127.0.0.1 a.test b.test bad.test\n"), 0o644))
	squid := startSquid(t, fmt.Sprintf(`
		hosts_file %s
		auth_param basic program /usr/lib/squid/basic_ncsa_auth %s
		acl users proxy_auth REQUIRED
		acl bad dstdomain -n bad.test
		http_access deny !users
		http_access deny bad
		access_log stdio:%[3]s/squid squid
		access_log stdio:%[3]s/combined combined
		access_log stdio:%[3]s/common common`, hosts, users, dir))
	expect := func(proxyAddr string, visits []visit, want bool) {
		t.Helper()
		for _, v := range visits {
			labtest.Equal(t, fmt.Sprint(v, " succeeds"), v.succeeds(t, l, proxyAddr), want)
		}
	}
	expect(squid, seen, true)
	expect(squid, denied, false)

	learnt := map[string]string{}
	for _, format := range []string{"squid", "combined", "common"} {
		log := filepath.Join(dir, format)
		awaitFile(t, log, "TCP_", len(seen)+len(denied))
		config := filepath.Join(dir, format+".yaml")
		labtest.Contains(t, run(t, "sh", "-c", `svcbproxy policy learn "$0" > "$1"`, log, config), "4 learnt", "0 not understood")
		_, learnt[format], _ = strings.Cut(run(t, "cat", config), "rules:")
	}
	labtest.Equal(t, "rules from combined", learnt["combined"], learnt["squid"])
	labtest.Equal(t, "rules from common", learnt["common"], learnt["squid"])

	p := startProxy(l, l.DNS.Addr.String(), "--config", filepath.Join(dir, "squid.yaml"), "--htpasswd", users, "--private=deny")
	expect(p.addr, seen, true)
	expect(p.addr, denied, false)
	expect(p.addr, unseen, false)
}

// folderForSquid returns a folder that Squid can write to after it has changed its user.
func folderForSquid(t *testing.T) string {
	dir := t.TempDir()
	labtest.Check(t, os.Chmod(filepath.Dir(dir), 0o755))
	labtest.Check(t, os.Chmod(dir, 0o777))
	return dir
}

func TestReportLearnEnforceWithRun(t *testing.T) {
	u, route := newRunUser(t, greeting)
	local := u.Origin(&lab.Origin{Plain: true, Handler: greeting}).Port
	job := fmt.Sprintf("curl -fsS http://shop.test/ https://shop.test/ http://app.test/ http://localhost:%d/", local)
	for _, format := range []string{"json", "text", "squid", "combined"} {
		report := fmt.Sprintf("svcbproxy run %s --unmatched report --log-format %s --access-log %[2]s.log -- ", route, format)
		reported := u.sh(report + job)
		labtest.Equal(t, "answers", strings.Count(reported.stdout, "hello"), 4)
		u.sh(fmt.Sprintf("gzip < %s.log | svcbproxy policy learn - > policy.yaml", format))

		enforce := fmt.Sprintf("svcbproxy run %s --config policy.yaml -- ", route)
		labtest.Equal(t, format, u.sh(enforce+job), shellResult{stdout: reported.stdout})
		others := u.try(enforce + "curl -s https://app.test/ http://shop.test:81/ http://other.test/")
		labtest.Contains(t, others.stderr, "denied app.test:443", "denied shop.test:81", "denied other.test:80")
	}
}
