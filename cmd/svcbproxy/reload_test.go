//go:build unix

package main

import (
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestReloadCommandTellsWhetherTheFileWasApplied(t *testing.T) {
	file := labtest.File(t, "c.yaml", "deny: ads.test\nallow: a.test")
	proxy, started := startProxy(t, "--config="+file, "--admin=127.0.0.1:0")
	labtest.Contains(t, started, "by default, deny what no rule matches")
	admin := regexp.MustCompile(`admin +http://(\S+)/`).FindStringSubmatch(started)[1]
	reload := func(text string) (exitCode int, proxySays string) {
		labtest.Check(t, os.WriteFile(file, []byte(text), 0o600))
		cmd := exec.CommandContext(t.Context(), "svcbproxy", "reload", "--admin", admin, strconv.Itoa(proxy.cmd.Process.Pid))
		_ = cmd.Run() // the exit code tells
		return cmd.ProcessState.ExitCode(), proxy.readThrough("svcbproxy: reload")
	}

	for range 2 {
		exitCode, says := reload("deny: ads.test")
		labtest.Equal(t, "the exit code of a reload that is applied", exitCode, exitOK)
		labtest.Contains(t, says, "no allow rule is left", "by default, deny what no rule matches")

		exitCode, says = reload("deny: b.test\nhistory: 1")
		labtest.Equal(t, "the exit code of one that needs a restart", exitCode, exitFailed)
		labtest.Contains(t, says, "history changes only with a restart")
	}
}
