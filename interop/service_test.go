package interop

import (
	"bufio"
	"debug/buildinfo"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestTunnelSurvivesReloadAndDrain(t *testing.T) {
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{Name: "hello", Plain: true}).Addr.String()
	configFile := labtest.File(t, "config.yaml", "")
	// The drain must end because the tunnel closes, and no limit may end the tunnel or the drain first.
	p := startProxy(l, l.DNS.Addr.String(), "--config", configFile,
		"--drain-timeout=1h", "--handshake-timeout=1h", "--connect-timeout=1h")
	banner := p.await(`(?s)DNS.*try.*\n`)
	labtest.Contains(t, banner, l.DNS.Addr.String(), "curl -x "+p.addr)

	tunnel, err := net.Dial("tcp", p.addr)
	labtest.Check(t, err)
	defer tunnel.Close()
	responses := bufio.NewReader(tunnel)
	expectOK := func(methodAndTarget string) {
		t.Helper()
		fmt.Fprintf(tunnel, "%s HTTP/1.1\r\nHost: a\r\n\r\n", methodAndTarget)
		resp, err := http.ReadResponse(responses, &http.Request{Method: http.MethodHead}) // no response has a body
		labtest.Check(t, err)
		labtest.Equal(t, methodAndTarget, resp.StatusCode, http.StatusOK)
	}
	reload := func(config, wantLog string) {
		t.Helper()
		labtest.Check(t, os.WriteFile(configFile, []byte(config), 0o600))
		labtest.Check(t, p.Process.Signal(syscall.SIGHUP))
		p.await(wantLog)
	}
	expectOK("CONNECT " + origin)

	// A new policy applies to new requests only.
	reload("private: deny", "reloaded")
	labtest.Contains(t, p.curl("http", "http://"+origin), "403 Forbidden")
	expectOK("HEAD /")

	// A file with a mistake changes nothing.
	reload("privat: allow", `old configuration stays: \S+:1: .*did you mean private`)
	labtest.Contains(t, p.curl("http", "http://"+origin), "403 Forbidden")
	expectOK("HEAD /")

	labtest.Check(t, p.Process.Signal(syscall.SIGTERM))
	labtest.Eventually(t, "/readyz fails", func() bool {
		return strings.Contains(run(t, "curl", "-sS", p.admin+"readyz"), "draining")
	})
	expectOK("HEAD /")

	tunnel.Close()
	<-p.exited
	labtest.Equal(t, "exit code", p.ProcessState.ExitCode(), 0)
	labtest.Contains(t, p.printed(), `"door":"connect"`)
}

func TestReleaseRunsOutsideTheCheckout(t *testing.T) {
	need(t, "zip", "dpkg-deb")
	dist := t.TempDir()
	t.Setenv("GOGC", "400") // the compiler trades memory for time
	t.Setenv("TARGETS", "linux/"+runtime.GOARCH+" darwin/arm64 windows/amd64")
	checksums := run(t, "../deploy/release", "1.2.3", dist)
	labtest.Contains(t, checksums, "darwin_arm64.tar.gz", "windows_amd64.zip")

	t.Run("archive", func(t *testing.T) {
		t.Chdir(t.TempDir())
		run(t, "tar", "--strip-components=1", "-xf", filepath.Join(dist, "svcbproxy_1.2.3_linux_"+runtime.GOARCH+".tar.gz"))
		checkReleaseBinary(t, "./svcbproxy")
		checkLibraryLicences(t, "./svcbproxy", "licences")
		checkManPages(t, "./svcbproxy", "./man")
		checkCompletionScripts(t, "./svcbproxy", map[string]string{
			"bash":       "completions/svcbproxy.bash",
			"zsh":        "completions/_svcbproxy",
			"fish":       "completions/svcbproxy.fish",
			"powershell": "completions/svcbproxy.ps1",
		})
	})

	t.Run("deb", func(t *testing.T) {
		const program = "usr/bin/svcbproxy"
		t.Chdir(t.TempDir())
		run(t, "dpkg-deb", "-x", filepath.Join(dist, "svcbproxy_1.2.3_"+runtime.GOARCH+".deb"), ".")
		checkReleaseBinary(t, program)
		run(t, program, "config", "check", "--dns=off", "--access-log=off", "etc/svcbproxy/config.yaml")
		labtest.Contains(t, run(t, "cat", "etc/logrotate.d/svcbproxy"), "/var/log/svcbproxy/")
		run(t, "grep", "userns,", "usr/share/svcbproxy/svcbproxy.apparmor")
		checkLibraryLicences(t, program, "usr/share/doc/svcbproxy/licences")
		checkManPages(t, program, "./usr/share/man")
		checkCompletionScripts(t, program, map[string]string{
			"bash": "usr/share/bash-completion/completions/svcbproxy",
			"zsh":  "usr/share/zsh/vendor-completions/_svcbproxy",
			"fish": "usr/share/fish/vendor_completions.d/svcbproxy.fish",
		})
	})
}

func checkReleaseBinary(t *testing.T, program string) {
	t.Helper()
	labtest.Equal(t, "version", run(t, program, "version"), "svcbproxy 1.2.3\n")
	labtest.Contains(t, run(t, program, "demo", "--once"), "HTTP/3.0 with ECH")
}

// checkLibraryLicences checks that each module in the program has its licence in dir.
func checkLibraryLicences(t *testing.T, program, dir string) {
	t.Helper()
	info, err := buildinfo.ReadFile(program)
	if err != nil {
		t.Fatal(err)
	}
	for _, module := range info.Deps {
		files, _ := os.ReadDir(filepath.Join(dir, module.Path))
		if len(files) == 0 {
			t.Errorf("no licence for %s", module.Path)
		}
	}
}

var (
	commandInHelp = regexp.MustCompile(`(?m)^  ([a-z]+(?: [a-z]+)?)  +[a-z]`)
	flagInHelp    = regexp.MustCompile(`(?m)^  (--[a-z0-9-]+)`)
)

// checkManPages checks that man renders a page for each command in the help, with each of the command's flags.
func checkManPages(t *testing.T, program, manPath string) {
	t.Helper()
	render := func(name string) string {
		t.Helper()
		page := run(t, "man", "--warnings=w", "-M", manPath, name)
		if strings.Contains(page, "warning:") {
			t.Errorf("the formatter warns about %s:\n%s", name, page)
		}
		labtest.Contains(t, page, "SYNOPSIS", "svcbproxy 1.2.3")
		return page
	}
	overview := render("svcbproxy")
	labtest.Contains(t, render("svcbproxy-serve"), "The TLS listener", "--listen ADDR", "--allow '*.example.com'")

	commandList, _, _ := strings.Cut(run(t, program, "help"), "Examples:")
	commands := commandInHelp.FindAllStringSubmatch(commandList, -1)
	if len(commands) == 0 {
		t.Fatalf("no command is listed in:\n%s", commandList)
	}
	for _, command := range commands {
		words := strings.Fields(command[1])
		name := "svcbproxy-" + strings.Join(words, "-")
		labtest.Contains(t, overview, name+"(1)")
		page := render(name)
		help := run(t, program, append(words, "--help")...)
		for _, flag := range flagInHelp.FindAllStringSubmatch(help, -1) {
			labtest.Contains(t, page, flag[1])
		}
	}
}

func checkCompletionScripts(t *testing.T, program string, pathsByShell map[string]string) {
	t.Helper()
	for shell, path := range pathsByShell {
		script, err := os.ReadFile(path)
		labtest.Check(t, err)
		if string(script) != run(t, program, "completion", shell) {
			t.Errorf("%s is not the script for %s", path, shell)
		}
	}
}
