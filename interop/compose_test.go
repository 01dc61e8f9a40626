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
	goRoot := goEnv("GOROOT")
	env := []string{
		"PATH=" + goRoot + "/bin", "GOMODCACHE=" + goEnv("GOMODCACHE"), "GOPROXY=off",
		"GOGC=400", "GOFLAGS=-gcflags=all=-N", "GOCACHE=/cache", "GOTMPDIR=/src",
	}
	paths := append([]string{goRoot, "/etc/ssl/certs/ca-certificates.crt"}, moduleCachePaths(t)...)
	return importImage(t, name, env, paths...)
}

// moduleCachePaths returns the parts of the module cache that building the binary reads.
func moduleCachePaths(t *testing.T) []string {
	const format = "{{with .Module}}{{if not .Main}}{{.Dir}} {{.GoMod}}{{end}}{{end}}"
	paths := strings.Fields(run(t, "go", "list", "-C", "..", "-deps", "-f", format, "./cmd/svcbproxy"))
	slices.Sort(paths)
	paths = slices.Compact(paths)
	var archives []string
	for _, path := range paths {
		if stem, ok := strings.CutSuffix(path, ".mod"); ok {
			archives = append(archives, stem+".ziphash", stem+".zip")
		}
	}
	return append(paths, archives...)
}

// debianImage has a shell, HAProxy and Unbound.
func debianImage(t *testing.T, name string) string {
	paths := withLibraries(t, "/bin/sh", "/usr/sbin/haproxy", "/usr/sbin/unbound")
	return importImage(t, name, []string{"PATH=/usr/sbin"}, append(paths, "/usr/share/dns/root.key")...)
}

// withLibraries returns the paths of programs, and those of their shared libraries.
func withLibraries(t *testing.T, paths ...string) []string {
	libraries := regexp.MustCompile(`(/\S+) \(0x`).FindAllStringSubmatch(run(t, "ldd", paths...), -1)
	for _, library := range libraries {
		if !slices.Contains(paths, library[1]) {
			paths = append(paths, library[1])
		}
	}
	return paths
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

// overrideFiles are the files that override mounts. The origin answers with its client's address.
var overrideFiles = map[string]string{
	"test.conf": `server:
 local-zone: "." static
 local-data: "origin.test A 172.30.46.80"
forward-zone:
 name: "."
 forward-addr: 127.0.0.1@1
`,
	"origin.cfg": `global
 maxconn 100
frontend origin
 mode http
 timeout client 10s
 bind :80
 http-request return status 200 content-type text/plain lf-string %[src]
`,
}

// replicaAddrs are the addresses that docker-compose.yml gives the replicas.
var replicaAddrs = map[string]string{"replica-a": "172.30.46.11", "replica-b": "172.30.46.12"}

// askOrigin makes a request through the proxy on a port, and returns the address that the origin saw it come from.
func askOrigin(port int) (string, error) {
	proxyURL := &url.URL{Scheme: "http", Host: local(port)}
	client := http.Client{
		Timeout:   labtest.Patience,
		Transport: &http.Transport{Proxy: http.ProxyURL(proxyURL), DisableKeepAlives: true},
	}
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

// A composeProject is docker-compose.yml, running: a single proxy, and a fleet of replicas behind a load balancer.
type composeProject struct {
	t                    *testing.T
	command              []string // up to the subcommand
	proxyPort, fleetPort int
}

func startComposeProject(t *testing.T) *composeProject {
	need(t, "docker", "haproxy", "unbound")
	if _, err := try(t, "docker", "info"); err != nil {
		unavailable(t, "a Docker daemon")
	}
	p := &composeProject{t: t, proxyPort: freePort(t), fleetPort: freePort(t)}
	name := fmt.Sprint("svcbproxy-test-", os.Getpid())
	debian := debianImage(t, name+"-debian")
	t.Setenv("GO_IMAGE", goImage(t, name+"-go"))
	t.Setenv("DEBIAN_IMAGE", debian)
	t.Setenv("PROXY_PORT", fmt.Sprint(p.proxyPort))
	t.Setenv("FLEET_PORT", fmt.Sprint(p.fleetPort))

	dir := t.TempDir()
	for file, content := range overrideFiles {
		labtest.Check(t, os.WriteFile(filepath.Join(dir, file), []byte(content), 0o644))
	}
	overrideFile := labtest.File(t, "override.yml", fmt.Sprintf(override, dir, debian))
	p.command = append(composeProgram(t), "-p", name, "-f", "../docker-compose.yml", "-f", overrideFile, "--profile", "fleet")
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(p.compose("logs", "--tail", "20"))
		}
		p.compose("down", "--timeout", "1", "--rmi", "local")
	})
	p.compose("build", "proxy") // first, so that the replicas find it in the cache
	p.compose("up", "-d", "--build")
	return p
}

// composeProgram returns Docker's compose plugin, or the older program if there is no plugin.
func composeProgram(t *testing.T) []string {
	if _, err := try(t, "docker", "compose", "version"); err != nil {
		return []string{"docker-compose"}
	}
	return []string{"docker", "compose"}
}

func (p *composeProject) compose(args ...string) string {
	p.t.Helper()
	return run(p.t, p.command[0], slices.Concat(p.command[1:], args)...)
}

// awaitReplica waits until the load balancer sends a request through the replica.
func (p *composeProject) awaitReplica(name string) {
	p.t.Helper()
	labtest.Eventually(p.t, name+" serves", func() bool {
		from, _ := askOrigin(p.fleetPort)
		return from == replicaAddrs[name]
	})
}

func TestComposeFleet(t *testing.T) {
	p := startComposeProject(t)
	p.checkSingleProxy()
	p.awaitReplica("replica-a")
	p.awaitReplica("replica-b")
	p.checkReplicaSeesTheClient()
	p.checkRollingRestart()
	p.checkFailover()
}

func (p *composeProject) checkSingleProxy() {
	labtest.Eventually(p.t, "the single proxy serves", func() bool {
		_, err := askOrigin(p.proxyPort)
		return err == nil
	})
	container := strings.TrimSpace(p.compose("ps", "-q", "proxy"))
	labtest.Eventually(p.t, "it is healthy, and not root", func() bool {
		state := run(p.t, "docker", "inspect", "-f", "{{.State.Health.Status}} {{.Config.User}}", container)
		return state == "healthy 65532:65532\n"
	})
}

func (p *composeProject) checkReplicaSeesTheClient() {
	var logs string
	labtest.Eventually(p.t, "the replica logs a request", func() bool {
		logs = p.compose("logs", "replica-a")
		return strings.Contains(logs, `"client":"172.30.46.`)
	})
	const balancer = "172.30.46.10"
	if strings.Contains(logs, `"client":"`+balancer+`:`) {
		p.t.Errorf("the replica does not see the client behind the balancer:\n%s", logs)
	}
}

// checkRollingRestart restarts each replica in turn under load. No request may fail.
func (p *composeProject) checkRollingRestart() {
	const clients, maxRequests, thinkTime = 4, 100_000, 5 * time.Millisecond
	var stop atomic.Bool
	var sent atomic.Int32
	var load sync.WaitGroup
	defer func() {
		stop.Store(true)
		load.Wait()
		p.t.Logf("%d requests through the rolling restart", sent.Load())
	}()
	for range clients {
		load.Go(func() {
			for !stop.Load() && sent.Load() < maxRequests {
				sent.Add(1)
				if _, err := askOrigin(p.fleetPort); err != nil {
					p.t.Errorf("lost in the rolling restart: %v", err)
					return
				}
				time.Sleep(thinkTime)
			}
		})
	}
	for name := range replicaAddrs {
		p.compose("restart", name)
		p.awaitReplica(name)
	}
}

func (p *composeProject) checkFailover() {
	p.compose("kill", "replica-a")
	for range 20 {
		from, err := askOrigin(p.fleetPort)
		labtest.Check(p.t, err)
		labtest.Equal(p.t, "after the kill", from, replicaAddrs["replica-b"])
	}
}
