package interop

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestSignals(t *testing.T) {
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{Name: "hello", Plain: true}).Addr.String()
	config := labtest.File(t, "config.yaml", "")
	p := startProxy(l, l.DNS.Addr.String(), "--config", config)
	labtest.Contains(t, p.await(`(?s)DNS.*try.*\n`), l.DNS.Addr.String(), "curl -x "+p.addr)

	tunnel, err := net.Dial("tcp", p.addr)
	labtest.Check(t, err)
	defer tunnel.Close()
	tunnel.SetDeadline(time.Now().Add(time.Minute))
	in := bufio.NewReader(tunnel)
	exchange := func(request string) {
		t.Helper()
		fmt.Fprint(tunnel, request+" HTTP/1.1\r\nHost: a\r\n\r\n")
		resp, err := http.ReadResponse(in, &http.Request{Method: http.MethodHead})
		labtest.Check(t, err)
		labtest.Equal(t, request, resp.StatusCode, 200)
	}
	exchange("CONNECT " + origin)

	for _, step := range [][2]string{{"private: deny", "reloaded"}, {"privat: allow", `old configuration stays: \S+:1: .*did you mean private`}} {
		labtest.Check(t, os.WriteFile(config, []byte(step[0]), 0o600))
		p.Process.Signal(syscall.SIGHUP)
		p.await(step[1])
		labtest.Contains(t, p.curl("http", "http://"+origin), "403")
		exchange("HEAD /")
	}

	p.Process.Signal(syscall.SIGTERM)
	labtest.Eventually(t, "/readyz fails", func() bool { return strings.Contains(run(t, "curl", "-sS", p.admin+"readyz"), "draining") })
	exchange("HEAD /")
	tunnel.Close()
	<-p.exited
	labtest.Equal(t, "exit code", p.ProcessState.ExitCode(), 0)
	labtest.Contains(t, p.printed(), `"door":"connect"`)
}

func TestReleaseRunsOutsideTheCheckout(t *testing.T) {
	need(t, "zip", "dpkg-deb")
	out, root := t.TempDir(), t.TempDir()
	t.Setenv("GOGC", "400") // for the compiler
	t.Setenv("TARGETS", "linux/"+runtime.GOARCH+" darwin/arm64 windows/amd64")
	labtest.Contains(t, run(t, "../deploy/release", "1.2.3", out), "darwin_arm64.tar.gz", "windows_amd64.zip")
	run(t, "dpkg-deb", "-x", filepath.Join(out, "svcbproxy_1.2.3_"+runtime.GOARCH+".deb"), root)
	run(t, "tar", "-C", root, "--strip-components=1", "-xf", filepath.Join(out, "svcbproxy_1.2.3_linux_"+runtime.GOARCH+".tar.gz"))
	t.Chdir(root)
	for _, installed := range []string{"usr/bin/svcbproxy", "./svcbproxy"} {
		labtest.Equal(t, "version", run(t, installed, "version"), "svcbproxy 1.2.3\n")
		labtest.Contains(t, run(t, installed, "demo", "--once"), "HTTP/3.0 with ECH")
	}
	run(t, "./svcbproxy", "config", "check", "etc/svcbproxy/config.yaml")
}
