package interop

import (
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/interop/internal/differential"
)

var (
	scriptCount = flag.Uint64("scripts", 500, "how many scripts TestDifferential plays")
	firstSeed   = flag.Uint64("seed", 1, "the seed of the first script or scenario; the others count up from it")
	onlyRoutes  = flag.String("routes", "", "a pattern; it skips the scripts of routes that do not match")
)

func TestDifferential(t *testing.T) {
	routes, err := regexp.Compile(*onlyRoutes)
	labtest.Check(t, err)
	l, caDir := labtest.New(t), t.TempDir()
	p, tlsAddr := startTLSProxy(l, l.DNS.Addr.String(), "--http3", "--access-log=off", "--handshake-timeout=1m",
		"--intercept", differential.Intercepted, "--intercept-ca", caDir)
	proxies := differential.Proxies{Plain: p.addr, TLS: tlsAddr, InterceptCA: filepath.Join(caDir, "ca.pem"), Squid: startPlainSquid(t)}
	differential.Run(l, proxies, *firstSeed, *scriptCount, routes)

	labtest.Eventually(t, "the proxy has let go of every client", func() bool {
		return strings.Contains(run(t, "curl", "-sS", p.admin+"metrics"), "\nsvcbproxy_open_connections 0\n")
	})
}

// startPlainSquid returns the address of a Squid that is given only addresses, and so looks nothing up.
func startPlainSquid(t *testing.T) string { return startSquid(t, "access_log none") }

// startSquid returns the address of a Squid that allows whatever the given directives do not deny.
func startSquid(t *testing.T, directives string) string {
	need(t, "squid")
	port := freePort(t)
	name := fmt.Sprint("interop", port)
	t.Cleanup(func() { // a Squid that is killed leaves its shared memory
		segments, _ := filepath.Glob("/dev/shm/" + name + "-*")
		for _, segment := range segments {
			os.Remove(segment)
		}
	})
	config := fmt.Sprintf(`
		http_port %s
		%s
		http_access allow all
		cache deny all
		cache_mem 0
		cache_log /dev/null
		pid_filename none
		pinger_enable off
		netdb_filename none
		visible_hostname squid.test
		max_filedescriptors 1024
		dns_nameservers 127.0.0.1
		udp_incoming_address 127.0.0.1
	`, local(port), directives)
	// A few scripts make Squid fail an assertion, and the rest still need it.
	const keepRunning = `ulimit -c 0; while sleep 0.1; do squid -N -d 1 -n "$0" -f "$1"; rm -f /dev/shm/"$0"-*; done`
	start(t, "sh", "-c", keepRunning, name, labtest.File(t, "squid.conf", strings.ReplaceAll(config, "\t", "")))
	awaitPort(t, port)
	return local(port)
}
