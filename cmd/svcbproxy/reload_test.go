//go:build unix

package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// startReloadable returns a proxy that runs on a file, and the flag that names its admin port.
func startReloadable(t *testing.T, file string) (p *runningProxy, banner, adminFlag string) {
	p, banner = startProxy(t, "--config="+file, "--admin=127.0.0.1:0")
	return p, banner, "--admin=" + find(t, `admin +http://(\S+)/`, banner)
}

func expectReload(t *testing.T, wantExit int, args ...string) (printed string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "svcbproxy", append([]string{"reload"}, args...)...)
	output, _ := cmd.CombinedOutput() // the exit code tells
	labtest.Equal(t, "the exit code after "+string(output), cmd.ProcessState.ExitCode(), wantExit)
	return string(output)
}

func overwrite(t *testing.T, path, text string) {
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
}

func TestReloadCommandSaysWhatWasApplied(t *testing.T) {
	file := labtest.File(t, "c.yaml", "deny: ads.test\nallow: 127.0.0.1\nrecheck-tunnels: true")
	_, banner, admin := startReloadable(t, file)
	client := newTunneller(t, banner)
	client.expect("127.0.0.1", http.StatusOK)

	printed := expectReload(t, exitOK, admin)
	labtest.Contains(t, printed, "settings   unchanged", "files      unchanged", "DNS cache  kept", "pool       kept", "and 0 ended")

	overwrite(t, file, "deny: 'ads.test' # the same\nrecheck-tunnels: true\nip-family: ipv4")
	printed = expectReload(t, exitOK, admin)
	labtest.Contains(t, printed, "changed allow, ip-family\n", "changed "+file, "pool       emptied", "no allow rule is left")
	client.expect("127.0.0.1", http.StatusForbidden)
}

func TestReloadCommandSaysWhyNothingWasApplied(t *testing.T) {
	file := labtest.File(t, "c.yaml", "deny: ads.test")
	proxy, banner, admin := startReloadable(t, file)

	overwrite(t, file, "deny: 127.0.0.1\nhistory: 1")
	labtest.Contains(t, expectReload(t, exitFailed, admin), "history changes only with a restart")
	overwrite(t, file, "dney: 127.0.0.1")
	labtest.Contains(t, expectReload(t, exitFailed, admin), "c.yaml:1", "dney")
	labtest.Contains(t, expectReload(t, exitUsage, admin, "--config="+file), "nothing was reloaded", "c.yaml:1")
	expectReload(t, exitUsage, admin, "--config="+file, fmt.Sprint("--pid=", proxy.cmd.Process.Pid))
	for range 3 { // the proxy has heard of all but the third
		proxy.readThrough("svcbproxy: reload failed")
	}
	newTunneller(t, banner).expect("127.0.0.1", http.StatusOK)
}

func TestReloadCommandFailsWithoutAProxy(t *testing.T) {
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { io.WriteString(w, "{}") }))
	defer other.Close()
	labtest.Contains(t, expectReload(t, exitFailed, "--admin="+other.Listener.Addr().String()), "not the proxy's admin port")
	labtest.Contains(t, expectReload(t, exitFailed, fmt.Sprint("--admin=127.0.0.1:", labtest.New(t).ClosedPort())), "nothing was reloaded")
	labtest.Contains(t, expectReload(t, exitUsage, "--admin=off"), "SIGHUP")
	labtest.Contains(t, expectReload(t, exitUsage, "--admin=off", "--pid=0"), "not a process id")
}

func TestReloadCommandNeedsTheTokenOrTheProcess(t *testing.T) {
	file := labtest.File(t, "c.yaml", "admin-token: first-token")
	proxy, _, admin := startReloadable(t, file)
	config, pid := "--config="+file, fmt.Sprint("--pid=", proxy.cmd.Process.Pid)
	labtest.Contains(t, expectReload(t, exitFailed, admin), "admin-token")
	expectReload(t, exitOK, admin, config)

	overwrite(t, file, "admin-token: second-token")
	expectReload(t, exitFailed, admin, config)
	labtest.Lacks(t, expectReload(t, exitOK, admin, config, "--admin-token=first-token"), "second-token")

	overwrite(t, file, "admin-token: third-token\nhistory: 1")
	labtest.Contains(t, expectReload(t, exitFailed, admin, config, pid), "SIGHUP", "the reload failed")
	overwrite(t, file, "admin-token: third-token")
	expectReload(t, exitOK, admin, config, pid)
	labtest.Lacks(t, expectReload(t, exitOK, admin, config, pid), "SIGHUP")
}
