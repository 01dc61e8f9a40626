// Package interop runs the built binary against other people's programs. It needs Linux, and the Debian packages that
// .ci/run installs. A test whose program is missing is skipped, except under CI.
package interop

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// binary is the path of the svcbproxy that TestMain builds.
var binary string

func TestMain(m *testing.M) {
	binary = os.Getenv(binaryVariable)
	if binary != "" {
		m.Run()
		return
	}
	dir, err := os.MkdirTemp("", "interop")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "svcbproxy")
	build := exec.Command("go", "build", "-trimpath", "-o", binary, "./cmd/svcbproxy")
	build.Dir = ".."
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		log.Panicf("%v\n%s", err, output)
	}
	os.Setenv("PATH", dir+":"+os.Getenv("PATH")+":/usr/sbin")
	for _, name := range []string{"http_proxy", "https_proxy", "all_proxy", "no_proxy"} {
		os.Unsetenv(name)
		os.Unsetenv(strings.ToUpper(name))
	}
	m.Run()
}

// unavailable skips the test for lack of something, or fails it under CI.
func unavailable(t testing.TB, what string) {
	t.Helper()
	if os.Getenv("CI") != "" {
		t.Fatalf("%s is missing", what)
	}
	t.Skipf("%s is missing", what)
}

// need calls unavailable unless the programs are installed.
func need(t testing.TB, programs ...string) {
	t.Helper()
	for _, program := range programs {
		if _, err := exec.LookPath(program); err != nil {
			unavailable(t, program)
		}
	}
}

// try runs a program to its end, and returns all that it printed.
func try(t testing.TB, program string, args ...string) (string, error) {
	t.Helper()
	need(t, program)
	// Cleanups run programs too, and by then the test's context has ended.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(t.Context()), 8*time.Minute)
	defer cancel()
	output, err := exec.CommandContext(ctx, program, args...).CombinedOutput()
	return string(output), err
}

// run is try for a program that must succeed.
func run(t testing.TB, program string, args ...string) string {
	t.Helper()
	output, err := try(t, program, args...)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", program, args, err, output)
	}
	return output
}

// A process is a program that runs until the test ends.
type process struct {
	*exec.Cmd
	t      testing.TB
	exited chan struct{}

	mu     sync.Mutex
	output bytes.Buffer
}

// start starts a program in a process group of its own, which is killed when the test ends.
func start(t testing.TB, program string, args ...string) *process {
	t.Helper()
	need(t, program)
	p := &process{Cmd: exec.Command(program, args...), t: t, exited: make(chan struct{})}
	p.Stdout, p.Stderr = p, p
	p.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	labtest.Check(t, p.Start())
	go func() {
		defer close(p.exited)
		p.Wait()
	}()
	t.Cleanup(func() {
		syscall.Kill(-p.Process.Pid, syscall.SIGKILL)
		<-p.exited
		if t.Failed() {
			t.Logf("%s printed:\n%s", program, p.printed())
		}
	})
	return p
}

func (p *process) Write(data []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.Write(data)
}

func (p *process) printed() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.output.String()
}

// await waits for output that matches a pattern, and returns its last group.
func (p *process) await(pattern string) string {
	p.t.Helper()
	re := regexp.MustCompile(pattern)
	labtest.Eventually(p.t, pattern, func() bool { return re.MatchString(p.printed()) })
	match := re.FindStringSubmatch(p.printed())
	return match[len(match)-1]
}

// freePort returns a port for a program that cannot be asked to choose one. It is below the range that the kernel hands
// out, so nothing takes it meanwhile.
func freePort(t testing.TB) int {
	t.Helper()
	ports.Lock()
	defer ports.Unlock()
	for ports.last < 32000 {
		ports.last++
		l, err := net.Listen("tcp", local(ports.last))
		if err == nil {
			l.Close()
			return ports.last
		}
	}
	t.Fatal("no free port")
	return 0
}

// ports holds the last port that freePort tried. The start depends on the process id, to keep concurrent runs apart.
var ports = struct {
	sync.Mutex
	last int
}{last: 20000 + os.Getpid()%100*100}

// local returns the address of a port on loopback.
func local[P int | uint16](port P) string { return fmt.Sprint("127.0.0.1:", port) }

func awaitPort(t testing.TB, port int) {
	t.Helper()
	labtest.Eventually(t, "a listener on "+local(port), func() bool {
		conn, err := net.Dial("tcp", local(port))
		return err == nil && conn.Close() == nil
	})
}

// A proxy is the binary, serving.
type proxy struct {
	*process
	addr, admin, caFile string
}

// startProxy starts the binary on free ports. Its timers are long, so that a busy machine does not change its choices.
func startProxy(l *labtest.Lab, dns string, flags ...string) *proxy {
	l.T.Helper()
	p := &proxy{caFile: l.CAFile()}
	patience := labtest.Patience.String()
	args := []string{
		"--listen=127.0.0.1:0", "--admin=127.0.0.1:0", "--dns", dns, "--ca-file", p.caFile,
		"--record-wait", patience, "--attempt-delay", patience, "--dns-timeout", patience, "--connect-timeout", patience,
	}
	p.process = start(l.T, binary, append(args, flags...)...)
	p.addr = p.await(`listening on (\S+) \(HTTP`)
	p.admin = p.await(`admin +(\S+)`)
	return p
}

// startTLSProxy also returns the address of its TLS listener.
func startTLSProxy(l *labtest.Lab, dns string, flags ...string) (*proxy, string) {
	l.T.Helper()
	cert, key := l.CertFiles("127.0.0.1")
	p := startProxy(l, dns, append(flags, "--listen-tls=127.0.0.1:0", "--tls-cert", cert, "--tls-key", key)...)
	return p, p.await(`listening on (\S+) \(TLS`)
}

// curl makes a request through the proxy, whose URL gets the scheme, and returns the response's head and body.
func (p *proxy) curl(scheme string, args ...string) string {
	p.t.Helper()
	options := []string{"-sSi", "--max-time", "60", "--cacert", p.caFile, "-x", scheme + "://" + p.addr}
	return run(p.t, "curl", append(options, args...)...)
}
