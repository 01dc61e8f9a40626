package interop

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// An opensslSite is openssl s_server as a.test, behind a proxy that intercepts it. It serves one connection at a time.
type opensslSite struct {
	*proxy
	server    *process
	commands  io.Writer // the server's standard input
	authority string
	roots     string // the lab's CA and the interception CA
}

func startOpenSSLSite(t *testing.T, flags ...string) opensslSite {
	t.Parallel()
	need(t, "openssl")
	l := labtest.New(t)
	l.Zone("a.test A 127.0.0.1")
	cert, key := l.CertFiles("a.test")
	port := freePort(t)
	commands := commandPipe(t)
	args := append([]string{"-c", `exec openssl s_server "$@" <"$0"`, commands.Name(), "-accept", local(port)}, flags...)
	server := start(t, "sh", append(args, "-cert", cert, "-key", key)...)
	server.await("ACCEPT")

	caDir := t.TempDir()
	p := startProxy(l, l.DNS.Addr.String(), "--intercept", "a.test", "--intercept-ca", caDir)
	ca, err := os.ReadFile(filepath.Join(caDir, "ca.pem"))
	labtest.Check(t, err)
	roots := labtest.File(t, "roots.pem", string(l.CA.PEM())+string(ca))
	return opensslSite{p, server, commands, fmt.Sprint("a.test:", port), roots}
}

// commandPipe returns a named pipe that stays open until the test ends.
func commandPipe(t *testing.T) *os.File {
	path := filepath.Join(t.TempDir(), "commands")
	run(t, "mkfifo", path)
	pipe, err := os.OpenFile(path, os.O_RDWR, 0)
	labtest.Check(t, err)
	t.Cleanup(func() { pipe.Close() })
	return pipe
}

func (s opensslSite) curlArgs(path string) []string {
	return []string{"-sSi", "--http1.1", "--max-time", "60", "--cacert", s.roots, "-x", s.addr, "https://" + s.authority + path}
}

func TestInterceptedOriginRenegotiatesAndWaits(t *testing.T) {
	site := startOpenSSLSite(t, "-tls1_2", "-msg")
	curl := start(t, "curl", site.curlArgs("/")...)
	site.server.await("GET / HTTP/1.1")

	io.WriteString(site.commands, "r\n")
	site.server.await(`(?s)HelloRequest.*>>> [^\n]*Finished`)
	io.WriteString(site.commands, "HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nhello")

	curl.await("hello")
	site.await(`"door":"intercept".*"outcome":"ok"`)
}

// The server sends its page before it reads the ClientHello. If it is held up for long, the proxy renegotiates in vain, and lets
// later tunnels pass through. A reload makes it forget that, for another try.
func TestInterceptedOriginRenegotiatesAndGoesOn(t *testing.T) {
	site := startOpenSSLSite(t, "-tls1_2", "-www")
	labtest.Eventually(t, "a whole page through interception", func() bool {
		page := run(t, "curl", site.curlArgs("/reneg")...)
		labtest.Check(t, site.Process.Signal(syscall.SIGHUP))
		return strings.Contains(page, "Via: ") && strings.Contains(page, "</HTML>")
	})
}

func TestOriginThatRenegotiatesForACertificatePassesThroughFromThenOn(t *testing.T) {
	site := startOpenSSLSite(t, "-tls1_2", "-msg")
	start(t, "curl", site.curlArgs("/")...)
	site.server.await("GET / HTTP/1.1")

	io.WriteString(site.commands, "R\n")
	site.server.await(`(?s)CertificateRequest.*>>> [^\n]*Finished`)
	io.WriteString(site.commands, "HTTP/1.1 403 Forbidden\r\nConnection: close\r\nContent-Length: 0\r\n\r\n")
	site.await(`"status":403`)

	run(t, "openssl", "s_client", "-proxy", site.addr, "-connect", site.authority)
	site.await(`"not_intercepted":"the origin asks for a client certificate"`)
}

func TestClientHellosThatPassThroughInterception(t *testing.T) {
	clients := map[string][]string{
		"final dot":       {"-servername", "a.test."},
		"no suite shared": {"-servername", "a.test", "-tls1_3", "-ciphersuites", "TLS_AES_128_CCM_SHA256"},
		"no SHA-256":      {"-servername", "a.test", "-tls1_2", "-sigalgs", "ECDSA+SHA512"},
	}
	for name, flags := range clients {
		t.Run(name, func(t *testing.T) {
			site := startOpenSSLSite(t, "-www", "-ciphersuites", "TLS_AES_128_CCM_SHA256:TLS_AES_128_GCM_SHA256")
			args := []string{"s_client", "-proxy", site.addr, "-connect", site.authority, "-CAfile", site.roots, "-verify_return_error"}
			labtest.Contains(t, run(t, "openssl", append(args, flags...)...), "svcbproxy lab")
			site.await(`"not_intercepted":"the proxy cannot answer this ClientHello`)
		})
	}
}
