package proxy_test

// The servers that tests reach through the proxy, and the records that lead to them.

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
)

var allProtocols = []string{"h3", "h2", "http/1.1"}

// tlsOrigin starts an origin that answers with its name, over HTTP/2 or HTTP/1.1.
func (f *fixture) tlsOrigin(name string) *lab.Origin {
	return f.Origin(&lab.Origin{Name: name})
}

// http1Origin is like tlsOrigin, without HTTP/2.
func (f *fixture) http1Origin(name string) *lab.Origin {
	return f.Origin(&lab.Origin{Name: name, Protocols: []string{"http/1.1"}})
}

// http3Origin is like tlsOrigin, with HTTP/3 as well.
func (f *fixture) http3Origin(name string) *lab.Origin {
	return f.Origin(&lab.Origin{Name: name, Protocols: allProtocols})
}

// plainOrigin starts an origin that answers with its name, without TLS.
func (f *fixture) plainOrigin(name string) *lab.Origin {
	return f.Origin(&lab.Origin{Name: name, Plain: true})
}

// plainURL starts a plainOrigin, and returns a URL that needs no DNS.
func (f *fixture) plainURL(name string) string {
	return "http://" + f.plainOrigin(name).Addr.String()
}

// echoServer starts a server that sends back what it gets, and closes when its client has half-closed.
func (f *fixture) echoServer() (port uint16) { return f.greetingServer("") }

// greetingServer starts a server that speaks first, and then echoes.
func (f *fixture) greetingServer(greeting string) (port uint16) {
	return f.TCP(func(conn *net.TCPConn) {
		io.WriteString(conn, greeting)
		io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}) // the wrappers keep Go from splicing
	})
}

// silentServer starts a server that reads, and never writes.
func (f *fixture) silentServer() (port uint16) {
	return f.TCP(func(conn *net.TCPConn) { io.Copy(io.Discard, conn) })
}

// closingServer starts a server that closes each connection at once.
func (f *fixture) closingServer() (port uint16) {
	return f.TCP(func(*net.TCPConn) {})
}

// scriptedServer starts a server that answers each request head with reply, in which %s stands for the request line.
func (f *fixture) scriptedServer(reply string) (address string) {
	port := f.TCP(func(conn *net.TCPConn) {
		reader := bufio.NewReader(conn)
		for {
			requestLine, err := reader.ReadString('\n')
			for line := requestLine; err == nil && line != "\r\n"; {
				line, err = reader.ReadString('\n')
			}
			if err != nil {
				return
			}
			io.WriteString(conn, strings.ReplaceAll(reply, "%s", strings.TrimSpace(requestLine)))
		}
	})
	return loopback(port)
}

// publish gives a.test an address, and HTTPS records for ownPort, where the host itself listens.
func (f *fixture) publish(ownPort uint16, records ...string) (authority string) {
	zone := "a.test A 127.0.0.1\n"
	for _, record := range records {
		zone += fmt.Sprintf("_%d._https.a.test HTTPS %s\n", ownPort, record)
	}
	f.Zone("%s", zone)
	return hostPort("a.test", ownPort)
}

// serviceRecord returns the data of a record that leads to another port of the same host.
func serviceRecord(priority int, port uint16, params ...string) string {
	return fmt.Sprintf("%d . port=%d %s", priority, port, strings.Join(params, " "))
}

// publishUpgrade starts both sides of a.test, with a record that upgrades requests for the plain one to the secure one.
func (f *fixture) publishUpgrade(plain, secure *lab.Origin) (authority string) {
	plain.Plain = true
	f.Origin(plain)
	f.Origin(secure)
	return f.publish(plain.Port, serviceRecord(1, secure.Port, "alpn=h2"))
}

// A site is an origin for a.test that the proxy can reach in one protocol only.
type site struct {
	*lab.Origin
	f         *fixture
	authority string
}

// startSite starts an origin and publishes it. The protocol is an ALPN id, or "plain" for HTTP/1.1 without TLS.
func (f *fixture) startSite(protocol string, origin *lab.Origin) site {
	if protocol == "plain" {
		origin.Plain = true
		f.Origin(origin)
		f.Zone("a.test A 127.0.0.1")
		return site{origin, f, hostPort("a.test", origin.Port)}
	}
	origin.Protocols = []string{protocol}
	f.Origin(origin)
	f.Zone("a.test HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1", protocol, origin.Port)
	return site{origin, f, "a.test"}
}

// serveSite is startSite for an origin that is only a handler.
func (f *fixture) serveSite(protocol string, handler http.HandlerFunc) site {
	return f.startSite(protocol, &lab.Origin{Handler: handler})
}

func (s site) url(path string) string { return "http://" + s.authority + path }

// sendRequest sends the proxy a request for the site, on a new connection. rest follows the Host field: the other
// fields, the empty line, and any body.
func (s site) sendRequest(method, path, rest string) *rawConn {
	s.f.T.Helper()
	return s.f.sendRaw("%s %s HTTP/1.1\r\nHost: ignored.test\r\n%s", method, s.url(path), rest)
}

// forEach runs a parallel subtest for each variant, with a fixture of its own.
func forEach(t *testing.T, variants []string, test func(t *testing.T, f *fixture, variant string)) {
	t.Parallel()
	for _, variant := range variants {
		t.Run(variant, func(t *testing.T) { test(t, newFixture(t), variant) })
	}
}

// forEachProtocol runs a test with each protocol that startSite takes.
func forEachProtocol(t *testing.T, test func(t *testing.T, f *fixture, protocol string)) {
	forEach(t, []string{"plain", "http/1.1", "h2", "h3"}, test)
}

// forEachMultiplexedProtocol runs a test with each protocol in which requests share a connection at the same time.
func forEachMultiplexedProtocol(t *testing.T, test func(t *testing.T, f *fixture, protocol string)) {
	forEach(t, []string{"h2", "h3"}, test)
}

func flushResponse(w http.ResponseWriter) { http.NewResponseController(w).Flush() }

// echoBody is a handler that sends back each piece of the request's body as it arrives.
func echoBody(w http.ResponseWriter, r *http.Request) {
	http.NewResponseController(w).EnableFullDuplex()
	buf := make([]byte, 4096)
	for {
		n, err := r.Body.Read(buf)
		w.Write(buf[:n])
		if err != nil {
			return
		}
		flushResponse(w)
	}
}
