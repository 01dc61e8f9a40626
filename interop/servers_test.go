package interop

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const zoneHead = "$ORIGIN test.\n$TTL 60\n@ SOA ns lab 1 60 60 60 1\n@ NS ns\nns A 127.0.0.1\n"

// startBIND serves the zone "test", with more statements for the server and for the zone. It sends no query or
// NOTIFY of its own. It returns its address.
func startBIND(t testing.TB, zone, statements, zoneOptions string) string {
	t.Helper()
	file, port := labtest.File(t, "test.zone", zone), freePort(t)
	config := fmt.Sprintf(`
		options {
			directory %q; pid-file none; session-keyfile none; listen-on port %d { 127.0.0.1; }; listen-on-v6 { none; };
			recursion no; dnssec-validation no; notify no;
		};
		controls { };
		%s
		zone "test" { type primary; file %q; %s };`, filepath.Dir(file), port, statements, file, zoneOptions)
	named := start(t, "named", "-g", "-n", "1", "-c", labtest.File(t, "named.conf", config))
	named.await(`(?m) running$`)
	return local(port)
}

// resolverAddrs are a resolver's addresses, one for each transport, as --dns takes them.
type resolverAddrs struct{ plain, tls, https string }

// startUnbound resolves through bind alone, and validates if the options give it a trust anchor.
func startUnbound(l *labtest.Lab, bind, options string) resolverAddrs {
	l.T.Helper()
	cert, key := l.CertFiles("dns.test")
	plain, dot, doh := freePort(l.T), freePort(l.T), freePort(l.T)
	config := fmt.Sprintf(`
server:
	interface: 127.0.0.1@%d
	interface: 127.0.0.1@%d
	interface: 127.0.0.1@%d
	tls-port: %[2]d
	https-port: %[3]d
	tls-service-pem: %q
	tls-service-key: %q
	username: ""
	chroot: ""
	use-syslog: no
	do-not-query-localhost: no
	local-zone: "test." nodefault
	%s
forward-zone:
	name: "."
	forward-addr: %s
`, plain, dot, doh, cert, key, options, strings.Replace(bind, ":", "@", 1))
	unbound := start(l.T, "unbound", "-d", "-p", "-c", labtest.File(l.T, "unbound.conf", config))
	unbound.await("start of service")
	return resolverAddrs{
		plain: local(plain),
		tls:   fmt.Sprintf("tls://dns.test:%d#127.0.0.1", dot),
		https: fmt.Sprintf("https://dns.test:%d/dns-query#127.0.0.1", doh),
	}
}

// dig queries a server on loopback.
func dig(t testing.TB, server string, args ...string) string {
	t.Helper()
	host, port, err := net.SplitHostPort(server)
	labtest.Check(t, err)
	timeout := fmt.Sprint("+timeout=", labtest.Patience.Seconds())
	return run(t, "dig", append(args, "@"+host, "-p", port, timeout)...)
}

// signZone returns the zone signed, one record on each line, and the file of its public key.
func signZone(t testing.TB, zone string) (signed, keyFile string) {
	t.Helper()
	file := labtest.File(t, "test.zone", zone)
	dir := filepath.Dir(file)
	key := strings.TrimSpace(run(t, "dnssec-keygen", "-q", "-K", dir, "-a", "ECDSAP256SHA256", "-f", "KSK", "test"))
	run(t, "dnssec-signzone", "-q", "-S", "-z", "-K", dir, "-d", dir, "-O", "full", "-o", "test", file)
	text, err := os.ReadFile(file + ".signed")
	labtest.Check(t, err)
	return string(text), filepath.Join(dir, key+".key")
}

// startNginx serves HTTP/2 for the host, and answers with what it saw.
func startNginx(l *labtest.Lab, host string) int {
	l.T.Helper()
	cert, key := l.CertFiles(host)
	port, dir := freePort(l.T), l.T.TempDir()
	config := fmt.Sprintf(`
		daemon off; master_process off; pid %[1]s/pid; events {}
		http {
			access_log off;
			client_body_temp_path %[1]s; proxy_temp_path %[1]s;
			fastcgi_temp_path %[1]s; uwsgi_temp_path %[1]s; scgi_temp_path %[1]s;
			keepalive_requests 5;
			server {
				listen %s ssl http2; ssl_certificate %s; ssl_certificate_key %s;
				location / { return 200 "$server_protocol $ssl_server_name $request_method $request_uri [$http_user_agent]\n"; }
			}
		}`, dir, local(port), cert, key)
	start(l.T, "nginx", "-e", "stderr", "-p", dir, "-c", labtest.File(l.T, "nginx.conf", config))
	awaitPort(l.T, port)
	return port
}
