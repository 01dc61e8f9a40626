package interop

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// importImage makes a base image from files of this machine, since a test pulls nothing.
func importImage(t *testing.T, name string, env []string, paths ...string) string {
	tar := filepath.Join(t.TempDir(), "image.tar")
	run(t, "tar", append([]string{"-chf", tar, "--hard-dereference", "--exclude=testdata"}, paths...)...)
	args := []string{"import"}
	for _, pair := range env {
		args = append(args, "--change", "ENV "+pair)
	}
	run(t, "docker", append(args, tar, name)...)
	t.Cleanup(func() { try(t, "docker", "rmi", name) })
	return name
}

// goImage has the toolchain and the modules that the binary needs. It is set to compile fast, not well.
func goImage(t *testing.T, name string) string {
	goEnv := func(name string) string { return strings.TrimSpace(run(t, "go", "env", name)) }
	paths := []string{goEnv("GOROOT"), "/etc/ssl/certs/ca-certificates.crt"}
	paths = append(paths, strings.Fields(run(t, "sh", "-c", `cd .. && go list -deps -f '{{with .Module}}{{if not .Main}}{{.Dir}} {{.GoMod}}{{end}}{{end}}' ./cmd/svcbproxy | tr ' ' '\n' | sort -u`))...)
	for _, path := range paths {
		if stem, ok := strings.CutSuffix(path, ".mod"); ok {
			paths = append(paths, stem+".ziphash", stem+".zip")
		}
	}
	return importImage(t, name, []string{"PATH=" + goEnv("GOROOT") + "/bin", "GOMODCACHE=" + goEnv("GOMODCACHE"), "GOPROXY=off", "GOGC=400", "GOFLAGS=-gcflags=all=-N", "GOCACHE=/cache", "GOTMPDIR=/src"}, paths...)
}

func debianImage(t *testing.T, name string) string {
	paths := []string{"/bin/sh", "/usr/sbin/haproxy", "/usr/sbin/unbound"}
	libraries := regexp.MustCompile(`(/\S+) \(0x`).FindAllStringSubmatch(run(t, "ldd", paths...), -1)
	for _, library := range libraries {
		if !slices.Contains(paths, library[1]) {
			paths = append(paths, library[1])
		}
	}
	return importImage(t, name, []string{"PATH=/usr/sbin"}, append(paths, "/usr/share/dns/root.key")...)
}

// override adds an origin to the real file, and keeps every look-up inside the test's own network.
const override = `
x-test: &test
  environment: {SVCBPROXY_ALLOW_NET: 172.30.46.80, SVCBPROXY_DNS: 172.30.46.53}
services:
  proxy: *test
  replica-a: *test
  replica-b: *test
  unbound:
    volumes: ["%[1]s/test.conf:/etc/unbound/local.d/test.conf:ro"]
  origin:
    image: %[2]s
    command: [haproxy, -db, -f, /origin.cfg]
    volumes: ["%[1]s/origin.cfg:/origin.cfg:ro"]
    stop_grace_period: 1s
    networks: {default: {ipv4_address: 172.30.46.80}}
`

var overrideFiles = map[string]string{
	"test.conf": "server:\n local-zone: \".\" static\n local-data: \"origin.test A 172.30.46.80\"\nforward-zone:\n name: \".\"\n forward-addr: 127.0.0.1@1\n",
	"origin.cfg": "global\n maxconn 100\nfrontend origin\n mode http\n timeout client 10s\n bind :80\n" +
		" http-request return status 200 content-type text/plain lf-string %[src]\n",
}

// askOrigin makes a request through the proxy on a port, and returns the address that the origin saw it come from.
func askOrigin(port int) (string, error) {
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "http", Host: local(port)}), DisableKeepAlives: true}}
	resp, err := client.Get("http://origin.test/")
	if err != nil {
		return "", err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if resp.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s: %s", resp.Status, body)
	}
	return string(body), err
}

func TestComposeFleet(t *testing.T) {
	need(t, "docker", "haproxy", "unbound")
	if _, err := try(t, "docker", "info"); err != nil {
		unavailable(t, "a Docker daemon")
	}
	project, dir, single, fleet := fmt.Sprint("svcbproxy-test-", os.Getpid()), t.TempDir(), freePort(t), freePort(t)
	debian := debianImage(t, project+"-debian")
	t.Setenv("GO_IMAGE", goImage(t, project+"-go"))
	t.Setenv("DEBIAN_IMAGE", debian)
	t.Setenv("PROXY_PORT", fmt.Sprint(single))
	t.Setenv("FLEET_PORT", fmt.Sprint(fleet))
	for name, content := range overrideFiles {
		labtest.Check(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
	}
	base := []string{"docker", "compose"}
	if _, err := try(t, "docker", "compose", "version"); err != nil {
		base = []string{"docker-compose"}
	}
	base = append(base, "-p", project, "-f", "../docker-compose.yml", "-f", labtest.File(t, "override.yml", fmt.Sprintf(override, dir, debian)), "--profile", "fleet")
	compose := func(args ...string) string { t.Helper(); return run(t, base[0], slices.Concat(base[1:], args)...) }
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(compose("logs", "--tail", "20"))
		}
		compose("down", "--timeout", "1", "--rmi", "local")
	})
	compose("build", "proxy") // first, so that the replicas find it in the cache
	compose("up", "-d", "--build")

	replicas := map[string]string{"replica-a": "172.30.46.11", "replica-b": "172.30.46.12"}
	awaitReplica := func(name string) {
		t.Helper()
		labtest.Eventually(t, name+" serves", func() bool { from, _ := askOrigin(fleet); return from == replicas[name] })
	}
	labtest.Eventually(t, "the single proxy serves", func() bool { _, err := askOrigin(single); return err == nil })
	container := strings.TrimSpace(compose("ps", "-q", "proxy"))
	labtest.Eventually(t, "it is healthy, and not root", func() bool {
		return run(t, "docker", "inspect", "-f", "{{.State.Health.Status}} {{.Config.User}}", container) == "healthy 65532:65532\n"
	})
	awaitReplica("replica-a")
	awaitReplica("replica-b")
	if logs := compose("logs", "replica-a"); strings.Contains(logs, `"client":"172.30.46.10:`) || !strings.Contains(logs, `"client":"172.30.46.`) {
		t.Errorf("the replica does not see the client behind the balancer:\n%s", logs)
	}

	var stop atomic.Bool
	var sent atomic.Int32
	var load sync.WaitGroup
	defer load.Wait()
	defer stop.Store(true)
	for range 4 {
		load.Go(func() {
			for ; !stop.Load() && sent.Add(1) < 100000; time.Sleep(5 * time.Millisecond) {
				if _, err := askOrigin(fleet); err != nil {
					t.Errorf("lost in the rolling restart: %v", err)
					return
				}
			}
		})
	}
	for name := range replicas {
		compose("restart", name)
		awaitReplica(name)
	}
	stop.Store(true)
	load.Wait()
	t.Logf("%d requests through the rolling restart", sent.Load())

	compose("kill", "replica-a")
	for range 20 {
		from, err := askOrigin(fleet)
		labtest.Check(t, err)
		labtest.Equal(t, "after the kill", from, replicas["replica-b"])
	}
}
