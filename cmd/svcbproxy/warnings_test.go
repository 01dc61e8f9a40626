//go:build unix

package main

import (
	"bufio"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A runningProxy is "svcbproxy serve" in a process of its own.
type runningProxy struct {
	t      *testing.T
	cmd    *exec.Cmd
	stderr *bufio.Scanner
}

// onOwnPorts keeps a proxy away from the default ports and the system's DNS.
var onOwnPorts = []string{"--listen=127.0.0.1:0", "--admin=off", "--dns=off"}

// startProxy returns the proxy, and what it printed as it started.
func startProxy(t *testing.T, args ...string) (*runningProxy, string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "svcbproxy", slices.Concat(onOwnPorts, args)...)
	stderr, err := cmd.StderrPipe()
	labtest.Check(t, err)
	labtest.Check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the end of the test kills it
	p := &runningProxy{t: t, cmd: cmd, stderr: bufio.NewScanner(stderr)}
	return p, p.readThrough("  try ")
}

// reload returns what the proxy prints on SIGHUP.
func (p *runningProxy) reload() string {
	p.t.Helper()
	labtest.Check(p.t, p.cmd.Process.Signal(syscall.SIGHUP))
	return p.readThrough("svcbproxy: reload")
}

// readThrough returns stderr up to the end of the next line that starts with prefix.
func (p *runningProxy) readThrough(prefix string) string {
	p.t.Helper()
	var text strings.Builder
	for p.stderr.Scan() {
		text.WriteString(p.stderr.Text() + "\n")
		if strings.HasPrefix(p.stderr.Text(), prefix) {
			return text.String()
		}
	}
	p.t.Fatalf("the proxy ended after: %s", &text)
	return ""
}

func TestStartReloadAndCheckPrintTheSameWarnings(t *testing.T) {
	args := []string{
		"--config=" + labtest.File(t, "c.yaml", ""),
		"--records=" + labtest.File(t, "local.zone", "a.test. HTTPSSVC 1 . esnikeys=x"),
	}
	checked, err := exec.CommandContext(t.Context(), "svcbproxy", append([]string{"config", "check"}, args...)...).CombinedOutput()
	labtest.Check(t, err)
	proxy, started := startProxy(t, args...)

	for _, printed := range []string{string(checked), started, proxy.reload()} {
		labtest.Contains(t, printed, "c.yaml is empty", "local.zone:1: esnikeys is dropped")
		labtest.Equal(t, "the number of warnings", strings.Count(printed, "warning: "), 2)
	}
}
