package interop

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A runUser is someone who calls svcbproxy run, with folders of their own and the lab as the Internet.
type runUser struct {
	*labtest.Lab
	dir, tmp string
	environ  []string
}

// newRunUser starts two servers for the handler: shop.test, which only its HTTPS record leads to, and one for route to offer.
func newRunUser(t *testing.T, handler http.Handler) (u *runUser, route string) {
	need(t, "curl")
	u = &runUser{Lab: labtest.New(t), dir: t.TempDir(), tmp: filepath.Join(t.TempDir(), "it's a $folder")}
	labtest.Check(t, os.Mkdir(u.tmp, 0o755))
	shop := u.Origin(&lab.Origin{Handler: handler})
	u.Zone("shop.test HTTPS 1 . port=%d\nshop.test A 127.0.0.1", shop.Port)
	u.environ = []string{
		"PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"), "TMPDIR=" + u.tmp,
		"XDG_CONFIG_HOME=" + u.dir, "XDG_CACHE_HOME=" + u.tmp,
		"RUSTUP_HOME=" + os.Getenv("RUSTUP_HOME"), "GOTOOLCHAIN=local",
		"SVCBPROXY_DNS=" + u.DNS.Addr.String(), "SVCBPROXY_CA_FILE=" + u.CAFile(),
		"SVCBPROXY_RECORD_WAIT=" + labtest.Patience.String(), "SVCBPROXY_DNS_TIMEOUT=" + labtest.Patience.String(),
	}
	return u, fmt.Sprint("--route=app.test=", u.Origin(&lab.Origin{Plain: true, Handler: handler}).Port)
}

var greeting = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprintln(w, "hello from", r.Host) })

// with returns the user with more variables.
func (u *runUser) with(variables ...string) *runUser {
	changed := *u
	changed.environ = slices.Concat(u.environ, variables)
	return &changed
}

func (u *runUser) write(name, content string) {
	path := filepath.Join(u.dir, name)
	labtest.Check(u.T, os.MkdirAll(filepath.Dir(path), 0o755))
	labtest.Check(u.T, os.WriteFile(path, []byte(content), 0o755))
}

// command undoes a nohup or an & that the tests were started with, since children inherit ignored signals.
func (u *runUser) command(program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(u.T.Context(), "env", slices.Concat([]string{"--default-signal", program}, args)...)
	cmd.Dir, cmd.Env = u.dir, u.environ
	return cmd
}

type shellResult struct {
	stdout, stderr string
	code           int
}

// try gives a line to sh.
func (u *runUser) try(line string) shellResult {
	u.T.Helper()
	var stdout, stderr strings.Builder
	cmd := u.command("sh", "-c", line)
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	err := cmd.Run()
	if _, exited := errors.AsType[*exec.ExitError](err); !exited {
		labtest.Check(u.T, err)
	}
	return shellResult{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// sh is try for a line that must succeed.
func (u *runUser) sh(line string) shellResult {
	u.T.Helper()
	result := u.try(line)
	if result.code != 0 {
		u.T.Fatalf("%s: exit code %d\n%s%s", line, result.code, result.stdout, result.stderr)
	}
	return result
}

func TestRunLeavesTheStandardFilesAndExitCodeToTheCommand(t *testing.T) {
	t.Parallel()
	u, _ := newRunUser(t, greeting)
	u.write("no-shebang", "echo script $1")
	labtest.Check(t, os.WriteFile(filepath.Join(u.dir, "data"), nil, 0o644))
	for line, want := range map[string]shellResult{
		`echo in | svcbproxy run -- sh -c 'cat; echo err >&2; exit 7'`: {"in\n", "err\n", 7},
		`echo third | svcbproxy run -- sh -c 'cat <&3' 3<&0`:           {"third\n", "", 0},
		`svcbproxy run -- printf '%s,' -h --allow -- '' 'a b'`:         {"-h,--allow,--,,a b,", "", 0},
		`svcbproxy run -- ./no-shebang x`:                              {"script x\n", "", 0},
		`svcbproxy run -- yes | head -1`:                               {"y\n", "", 0},
		`svcbproxy run -- sh -c 'kill -USR1 $$'`:                       {"", "", 138},
		`nohup svcbproxy run -- sh -c 'kill -HUP $$ $PPID; echo on'`:   {"on\n", "", 0},
		`svcbproxy run -- sh -c 'kill -INT $$; echo on' & wait`:        {"on\n", "", 0},
		`svcbproxy run -- no-such-tool`:                                {"", "svcbproxy: no-such-tool: command not found\n", 127},
		`svcbproxy run -- ''`:                                          {"", "svcbproxy: : command not found\n", 127},
		`svcbproxy run -- ./absent`:                                    {"", "svcbproxy: ./absent: no such file or directory\n", 127},
		`svcbproxy run -- ./data`:                                      {"", "svcbproxy: ./data: permission denied\n", 126},
		`svcbproxy run --`:                                             {"", "svcbproxy: usage: svcbproxy run [flags] -- COMMAND...\n", 2},
	} {
		labtest.Equal(t, line, u.try(line), want)
	}
	labtest.Contains(t, u.try("svcbproxy run curl -sS https://shop.test/").stderr, "put -- before the command")

	logged := u.sh("svcbproxy run --access-log - -- curl -sS http://shop.test/")
	labtest.Equal(t, "stdout", logged.stdout, "hello from shop.test\n")
	labtest.Contains(t, logged.stderr, `"upgrade":"originate"`)
}

var adviceFlags = regexp.MustCompile(`(?m): allow it with (.*)$`)

func TestRunNamesFlagsThatAllowWhatItDenied(t *testing.T) {
	t.Parallel()
	u, _ := newRunUser(t, greeting)
	port := u.Origin(&lab.Origin{Plain: true, Handler: greeting}).Port
	for _, tt := range []struct{ flags, url, summary string }{
		{"--allow other.test", "http://shop.test/", "denied shop.test:80 2 times (unmatched): allow it with --allow shop.test\n"},
		{"--unmatched deny", "-k https://shop.test/", "denied shop.test:443 2 times (unmatched)"},
		{"--unmatched report", "-k https://shop.test/", "would deny shop.test:443"},
		{"--private deny", "http://shop.test/", "(address guard: loopback address): allow it with --allow-net 127.0.0.1\n"},
		{"--deny-net 127.0.0.0/8", "http://shop.test/", "(deny-net): allow it with --allow-net 127.0.0.1\n"},
		{"--private deny --allow other.test", fmt.Sprint("http://", local(port)), "--allow " + local(port) + " --allow-net 127.0.0.1\n"},
	} {
		fetch := fmt.Sprintf(" -- curl -sSf %s %[1]s", tt.url)
		denied := u.try("svcbproxy run " + tt.flags + fetch)
		labtest.Contains(t, denied.stderr, tt.summary)
		advice := adviceFlags.FindStringSubmatch(denied.stderr)
		if advice == nil {
			t.Fatalf("%s: no flag in %q", tt.flags, denied.stderr)
		}
		allowed := u.sh("svcbproxy run " + tt.flags + " " + advice[1] + fetch)
		labtest.Contains(t, allowed.stdout, "hello from")
		labtest.Equal(t, "stderr with "+advice[1], allowed.stderr, "")
	}

	u.write("rules.yaml", "rules:\n  - {name: no shopping, hosts: shop.test, action: deny}\n")
	u.write("list.yaml", "allow: [other.test]\n")
	for flags, want := range map[string]string{
		"--deny shop.test":    "(deny): no flag beats --deny",
		"--config rules.yaml": "(no shopping): no flag beats that rule",
		"--config list.yaml":  "--allow replaces the list of list.yaml:1",
	} {
		labtest.Contains(t, u.try("svcbproxy run "+flags+" -- curl -s http://shop.test/").stderr, want)
	}
}

func TestRunsIgnoreTheFixedPortsOfAServer(t *testing.T) {
	t.Parallel()
	u, _ := newRunUser(t, greeting)
	taken := local(u.Origin(&lab.Origin{}).Port)
	cert, key := u.CertFiles("127.0.0.1")
	u.write("server.yaml", fmt.Sprintf("listen-tls: %s\nlisten-transparent: %[1]s\ntls-cert: %s\ntls-key: %s\n"+
		"clients: 127.0.0.9\ndrain-delay: 1h\n", taken, cert, key))
	u = u.with("SVCBPROXY_CONFIG=server.yaml", "SVCBPROXY_LISTEN="+taken, "SVCBPROXY_ADMIN="+taken)

	// Each command waits at a pipe for the other, so both proxies are up at once.
	both := u.sh(`mkfifo meet
		svcbproxy run -- sh -c 'echo >meet; curl -sS http://shop.test/' &
		svcbproxy run -- sh -c 'read x <meet; curl -sS http://shop.test/'; wait`)
	labtest.Equal(t, "both runs", both, shellResult{stdout: strings.Repeat("hello from shop.test\n", 2)})

	gateway := u.with("SVCBPROXY_LISTEN=0.0.0.0:3128").try("svcbproxy run -- curl -s http://shop.test/")
	labtest.Contains(t, gateway.stderr, "address guard: loopback address")
}

func TestRunFollowsEditsWithWatch(t *testing.T) {
	t.Parallel()
	u, _ := newRunUser(t, greeting)
	u.write("run.yaml", "allow: [other.test]\n")
	result := u.sh(`svcbproxy run --watch --config run.yaml -- sh -c '
		echo "allow: [shop.test]" >run.yaml; curl -sf --retry 20 --retry-delay 1 --retry-all-errors http://shop.test/'`)
	labtest.Equal(t, "stdout", result.stdout, "hello from shop.test\n")
}

func TestRunKeepsTheProxyThatTheUserHad(t *testing.T) {
	t.Parallel()
	u, route := newRunUser(t, greeting)
	company := startProxy(u.Lab, u.DNS.Addr.String(), "--deny", "shop.test")
	u = u.with("HTTPS_PROXY=http://ann:secret@" + company.addr)
	const fetch = " -- curl -sSf http://shop.test/"

	behind := u.try("svcbproxy run" + fetch)
	labtest.Contains(t, behind.stderr, "going out through http://"+company.addr+", as HTTPS_PROXY says", "denied shop.test:80: ", "parent")
	labtest.Lacks(t, behind.stderr, "secret", "allow it with")
	u.sh("svcbproxy run --parent direct" + fetch)
	u.with("no_proxy=example.test, test").sh("svcbproxy run" + fetch)
	labtest.Contains(t, u.with("NO_PROXY=*").try("svcbproxy run --deny shop.test"+fetch).stderr, "denied shop.test:80 (deny)")
	labtest.Contains(t, u.with("https_proxy=socks4://"+company.addr).try("svcbproxy run"+fetch).stderr, "https_proxy cannot be the parent")

	own := local(freePort(t))
	labtest.Equal(t, "stderr", u.with("HTTPS_PROXY="+own).sh("svcbproxy run --listen "+own+fetch).stderr, "")

	u = u.with("HTTPS_PROXY=")
	nested := u.sh("svcbproxy run " + route + " -- svcbproxy run --route inner.test=1 --intercept-ca inner -- curl -sS https://app.test/")
	labtest.Equal(t, "the outer route", nested.stdout, "hello from app.test\n")
	labtest.Contains(t, u.try("svcbproxy run --deny shop.test -- svcbproxy run"+fetch).stderr, "(deny): no flag beats")
}

func TestRunReachesLoopbackUnlessARuleMayBeAboutIt(t *testing.T) {
	t.Parallel()
	u, route := newRunUser(t, greeting)
	own := local(u.Origin(&lab.Origin{Plain: true, Handler: greeting}).Port)
	u.sh("svcbproxy run --allow shop.test -- curl -sSf http://" + own)
	labtest.Contains(t, u.try("svcbproxy run --deny "+own+" -- curl -sf http://"+own).stderr, "denied "+own)
	u.sh("svcbproxy run " + strings.Replace(route, "app.test", "app.localhost", 1) + " -- curl -sSf https://app.localhost/")
}

func TestRunServesOnlyItsUserAndItsCommand(t *testing.T) {
	t.Parallel()
	need(t, "setpriv")
	if os.Geteuid() != 0 {
		unavailable(t, "root")
	}
	u, _ := newRunUser(t, greeting)
	const curlAs = "setpriv --clear-groups --reuid %d curl -sS http://shop.test/"
	labtest.Equal(t, "a child", u.sh("svcbproxy run -- "+fmt.Sprintf(curlAs, 64201)).stdout, "hello from shop.test\n")

	url := startWaitingRun(u, "echo $http_proxy; cat").firstLine
	stranger := u.with("http_proxy=" + url).try(fmt.Sprintf(curlAs, 64202))
	labtest.Contains(t, stranger.stdout, "serves only the user who started it")
}

func TestEnvPointsEachShellAtARunningProxy(t *testing.T) {
	t.Parallel()
	need(t, "fish", "zsh")
	u, route := newRunUser(t, greeting)
	p := startProxy(u.Lab, u.DNS.Addr.String(), route, "--intercept-ca", t.TempDir(), "--admin-token", "sesame")
	admin := strings.Trim(strings.TrimPrefix(p.admin, "http:"), "/")
	const options = `-Dname='a\b $c'`
	u = u.with("SVCBPROXY_ADMIN="+admin, "SVCBPROXY_ADMIN_TOKEN=sesame", "JAVA_TOOL_OPTIONS="+options, "no_proxy=db.test")
	const use = "curl -sS https://app.test/ http://shop.test/; printenv no_proxy JAVA_TOOL_OPTIONS"
	for _, line := range []string{
		`sh -c 'eval "$(svcbproxy env)"; ` + use + `'`,
		`zsh -fc 'eval $(svcbproxy env); ` + use + `'`,
		`fish -Nc 'svcbproxy env --shell fish | source; ` + use + `'`,
	} {
		result := u.sh(line)
		labtest.Contains(t, result.stdout, "hello from app.test\nhello from shop.test\ndb.test,localhost,127.0.0.1,::1\n"+options+" -Dhttp")
		labtest.Contains(t, result.stderr, "which is not your own")
	}
	labtest.Equal(t, "a second time", u.sh(`eval "$(svcbproxy env)"; svcbproxy env`).stdout, u.sh("svcbproxy env").stdout)
	labtest.Contains(t, u.sh("svcbproxy env --shell powershell").stdout, "$env:https_proxy = 'http://"+p.addr+"'\n", "it''s a $folder")
	labtest.Contains(t, u.with("https_proxy=company.test:8080").sh("svcbproxy env").stderr, "replaces the proxy in https_proxy")
	labtest.Contains(t, u.sh("svcbproxy env --admin off --listen "+p.addr).stderr, "no CA is added")

	website := u.Origin(&lab.Origin{Plain: true, Handler: greeting})
	for _, address := range []string{local(u.ClosedPort()), local(website.Port)} {
		result := u.try("svcbproxy env --listen " + address)
		labtest.Contains(t, result.stderr, "no proxy is running at "+address)
		labtest.Equal(t, "the rest", shellResult{stdout: result.stdout, code: result.code}, shellResult{code: 1})
	}
}
