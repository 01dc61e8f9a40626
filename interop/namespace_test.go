package interop

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// binaryVariable gives the built binary to a test that runs again inside a namespace.
const binaryVariable = "INTEROP_BINARY"

// enterNamespace runs the test again as root of a network that has only loopback, and returns true in that run. There,
// every address in 127/8 and fd00::/64 has a web server on port 80, whose page is the address that was reached.
func enterNamespace(t *testing.T, flags ...string) bool {
	need(t, "unshare", "ip", "getent", "mount")
	if os.Getenv(binaryVariable) != "" {
		run(t, "ip", "link", "set", "lo", "up")
		// A route, since with an address getaddrinfo would take the machine for one that has only IPv6.
		run(t, "ip", "-6", "route", "add", "local", "fd00::/64", "dev", "lo")
		serveOwnAddress(t)
		return true
	}
	runAgainUnshared(t, []string{"--map-root-user"}, flags...)
	return false
}

// runAgainUnshared runs the test again with a network, mounts and processes of its own, and these further options of unshare.
func runAgainUnshared(t *testing.T, options []string, flags ...string) {
	unshare := append([]string{"--net", "--mount", "--pid", "--fork", "--kill-child"}, options...)
	_, err := try(t, "unshare", append(unshare, "true")...)
	if err != nil {
		unavailable(t, "a network namespace")
	}
	again := []string{os.Args[0], "-test.run=^" + t.Name() + "$", "-test.parallel=16", fmt.Sprint("-test.v=", testing.Verbose())}
	cmd := exec.CommandContext(t.Context(), "unshare", slices.Concat(unshare, again, flags)...)
	cmd.Env = append(os.Environ(), binaryVariable+"="+binary)
	output, err := cmd.CombinedOutput()
	t.Logf("in the namespace:\n%s", output)
	labtest.Check(t, err)
}

func serveOwnAddress(t *testing.T) {
	listener, err := net.Listen("tcp", ":80")
	labtest.Check(t, err)
	server := &http.Server{ReadHeaderTimeout: labtest.Patience}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		reached := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
		io.WriteString(w, reached.IP.String())
	})
	go server.Serve(listener)
	t.Cleanup(func() { server.Close() })
}

// A machine is what the C library reads to resolve a name.
type machine struct {
	resolvConf, hosts, hostConf string
	sources                     string // the "hosts" line of nsswitch.conf
	aliases                     string // the file that HOSTALIASES names
	hostname                    string
	env                         []string
}

// plainMachine has these lines in resolv.conf, and nothing else of note.
func plainMachine(resolvConf string) machine {
	return machine{resolvConf: resolvConf, sources: "files dns", hostname: "box"}
}

// command returns the arguments of unshare that run a program on the machine. It replaces all of /etc, and hides the
// services in /run that would answer for the real machine.
func (m machine) command(t testing.TB, program string, args ...string) []string {
	etc := t.TempDir()
	for name, text := range map[string]string{
		"resolv.conf": m.resolvConf, "hosts": m.hosts, "host.conf": m.hostConf,
		"nsswitch.conf": "hosts: " + m.sources + "\n", "aliases": m.aliases,
	} {
		labtest.Check(t, os.WriteFile(filepath.Join(etc, name), []byte(text), 0o644))
	}
	const script = `hostname "$1" && mount -n -t tmpfs none /run && mount -n --bind "$0" /etc && shift && exec env "$@"`
	unshare := []string{"--mount", "--uts", "sh", "-c", script, etc, m.hostname, "HOSTALIASES=/etc/aliases"}
	return slices.Concat(unshare, m.env, []string{program}, args)
}

// getent returns the addresses that getaddrinfo gives for a host.
func (m machine) getent(t testing.TB, host string) []string {
	output, err := try(t, "unshare", m.command(t, "getent", "ahosts", host)...)
	if err != nil && output != "" { // it says nothing about a name that has no address
		t.Fatalf("getent: %v\n%s", err, output)
	}
	return addressesIn(output)
}

// addressesIn reads the output of "getent ahosts".
func addressesIn(output string) []string {
	var addrs []string
	for line := range strings.Lines(output) {
		first, _, _ := strings.Cut(line, " ")
		addr, err := netip.ParseAddr(first)
		if err == nil && !slices.Contains(addrs, addr.String()) {
			addrs = append(addrs, addr.String())
		}
	}
	return addrs
}

// startProxy runs the proxy on the machine, with its default settings.
func (m machine) startProxy(t testing.TB) *proxy {
	p := &proxy{process: start(t, "unshare", m.command(t, binary, "--listen=127.0.0.1:0", "--admin=off")...)}
	p.addr = p.await(`listening on (\S+) \(HTTP`)
	return p
}

// reach fetches a host's page through the proxy, and returns the address that served it, or else the proxy's error.
func (p *proxy) reach(host string, tunnel bool) string {
	p.t.Helper()
	conn, err := net.Dial("tcp", p.addr)
	labtest.Check(p.t, err)
	defer conn.Close()
	request := "GET http://%[1]s/ HTTP/1.0\r\n\r\n"
	if tunnel {
		request = "CONNECT %[1]s:80 HTTP/1.0\r\n\r\nGET / HTTP/1.0\r\nHost: %[1]s\r\n\r\n"
	}
	conn.SetDeadline(time.Now().Add(5 * time.Minute)) // a search may run into many time-outs
	fmt.Fprintf(conn, request, host)
	response, err := io.ReadAll(conn)
	labtest.Check(p.t, err)
	parts := strings.Split(string(response), "\r\n\r\n")
	return strings.TrimSpace(parts[len(parts)-1])
}

// agrees reports whether the proxy reached one of getaddrinfo's addresses, or failed in DNS if there are none.
func agrees(addrs []string, reached string) bool {
	if len(addrs) == 0 {
		return strings.Contains(reached, "no such host") || strings.Contains(reached, "DNS look-up failed")
	}
	return slices.Contains(addrs, reached)
}
