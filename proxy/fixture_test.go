package proxy

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// forever is a wait that no test outlasts, so that a test which passes did not sit it out.
const forever = time.Hour

// A fixture is a lab and a proxy, which starts at its first use so that a test can change cfg before.
type fixture struct {
	*labtest.Lab
	cfg    Config
	log    lockedBuffer
	server *Server
	user   *url.Userinfo    // what clients authenticate with
	cert   *tls.Certificate // what they show the TLS listener
}

func newFixture(t testing.TB) *fixture {
	if t, ok := t.(*testing.T); ok {
		t.Parallel()
	}
	return newSerialFixture(t)
}

func newSerialFixture(t testing.TB) *fixture {
	f := &fixture{Lab: labtest.New(t)}
	f.cfg = Config{
		Listen: []string{"127.0.0.1:0"}, RootCAs: f.CA.Pool(), AccessLog: "-", Stdout: &f.log, AttemptDelay: forever,
		DNS: svcbresolve.Config{Servers: []string{f.DNS.Addr.String()}, RecordWait: forever},
	}
	return f
}

// sibling returns another proxy in the same lab.
func (f *fixture) sibling() *fixture {
	other := &fixture{Lab: f.Lab, cfg: f.cfg}
	other.cfg.Stdout = &other.log
	return other
}

func (f *fixture) withTLS() *fixture {
	f.cfg.ListenTLS, f.cfg.HTTP3 = []string{"127.0.0.1:0"}, true
	f.cfg.TLSCert, f.cfg.TLSKey = f.CertFiles("127.0.0.1", "proxy.test")
	return f
}

func (f *fixture) start() *Server {
	f.T.Helper()
	for tries := 0; f.server == nil; tries++ {
		var err error
		if f.server, err = Start(f.cfg); err == nil {
			f.T.Cleanup(f.server.Close)
		} else if !f.cfg.HTTP3 || tries == 5 { // the free TCP port may be taken for UDP
			f.T.Fatal(err)
		}
	}
	return f.server
}

func (f *fixture) addr() string    { return f.start().Addrs().Plain[0].String() }
func (f *fixture) tlsAddr() string { return f.start().Addrs().TLS[0].String() }

func (f *fixture) reload() error {
	return f.start().Reload(func() (Config, error) { return f.cfg, nil })
}

func (f *fixture) clientTLS(serverName string, alpn ...string) *tls.Config {
	config := &tls.Config{RootCAs: f.CA.Pool(), ServerName: serverName, NextProtos: alpn}
	if f.cert != nil {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return f.cert, nil }
	}
	return config
}

func (f *fixture) origin(name string) *lab.Origin { return f.Origin(&lab.Origin{Name: name}) }
func (f *fixture) plain(name string) *lab.Origin {
	return f.Origin(&lab.Origin{Name: name, Plain: true})
}

// echo starts a server that sends back what it gets, and half-closes when its client has.
func (f *fixture) echo() uint16 {
	return f.TCP(func(conn *net.TCPConn) { io.Copy(struct{ io.Writer }{conn}, struct{ io.Reader }{conn}) })
}

// silent starts a server that accepts and says nothing.
func (f *fixture) silent() uint16 {
	return f.TCP(func(conn *net.TCPConn) { io.Copy(io.Discard, conn) })
}

// client is Go's own HTTP client, behind the proxy as "http" or "socks5".
func (f *fixture) client(scheme string) *http.Transport {
	transport := &http.Transport{
		Proxy: http.ProxyURL(&url.URL{Scheme: scheme, Host: f.addr(), User: f.user}), TLSClientConfig: f.clientTLS(""), DisableCompression: true,
	}
	f.T.Cleanup(transport.CloseIdleConnections)
	return transport
}

type answer struct {
	*http.Response
	text string
}

// String is the status and the body's first line.
func (a answer) String() string {
	first, _, _ := strings.Cut(a.text, "\n")
	return fmt.Sprint(a.StatusCode, " ", first)
}

// request makes a request. Each header is "Name: value".
func (f *fixture) request(method, url string, body io.Reader, headers ...string) *http.Request {
	f.T.Helper()
	ctx, cancel := context.WithTimeout(f.T.Context(), labtest.Patience)
	f.T.Cleanup(cancel)
	req, err := http.NewRequestWithContext(ctx, method, url, body)
	labtest.Check(f.T, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Add(name, value)
	}
	return req
}

func (f *fixture) send(via http.RoundTripper, req *http.Request) answer {
	f.T.Helper()
	resp, err := via.RoundTrip(req)
	labtest.Check(f.T, err)
	return f.readAnswer(resp)
}

func (f *fixture) readAnswer(resp *http.Response) answer {
	f.T.Helper()
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	labtest.Check(f.T, err)
	return answer{resp, string(body)}
}

// get fetches a URL with the proxy as an HTTP proxy, on a connection of its own.
func (f *fixture) get(url string, headers ...string) answer {
	f.T.Helper()
	client := f.client("http")
	defer client.CloseIdleConnections()
	return f.send(client, f.request(http.MethodGet, url, nil, headers...))
}

func (f *fixture) expect(url, want string, headers ...string) answer {
	f.T.Helper()
	got := f.get(url, headers...)
	if !strings.HasPrefix(got.String(), want) {
		f.T.Errorf("%s:\n got %v\nwant %s", url, got, want)
	}
	return got
}

// A wire is a connection on which a test writes and reads by hand.
type wire struct {
	net.Conn
	in *bufio.Reader
	f  *fixture
}

func (f *fixture) wrap(conn net.Conn) *wire {
	conn.SetDeadline(time.Now().Add(labtest.Patience))
	f.T.Cleanup(func() { conn.Close() })
	return &wire{conn, bufio.NewReader(conn), f}
}

func (f *fixture) dial(address string) *wire {
	f.T.Helper()
	conn, err := net.Dial("tcp", address)
	labtest.Check(f.T, err)
	return f.wrap(conn)
}

// raw connects to the proxy and sends text.
func (f *fixture) raw(format string, args ...any) *wire {
	f.T.Helper()
	return f.dial(f.addr()).say(format, args...)
}

func (w *wire) Read(p []byte) (int, error) { return w.in.Read(p) }

func (w *wire) say(format string, args ...any) *wire {
	w.f.T.Helper()
	_, err := fmt.Fprintf(w, format, args...)
	labtest.Check(w.f.T, err)
	return w
}

func (w *wire) hear(want string) *wire {
	w.f.T.Helper()
	got := make([]byte, len(want))
	if n, err := io.ReadFull(w, got); err != nil || string(got) != want {
		w.f.T.Fatalf("heard %q, %v; want %q", got[:n], err, want)
	}
	return w
}

// head reads a response's head, and leaves its body.
func (w *wire) head() *http.Response {
	w.f.T.Helper()
	resp, err := http.ReadResponse(w.in, nil)
	labtest.Check(w.f.T, err)
	return resp
}

func (w *wire) answer() answer {
	w.f.T.Helper()
	return w.f.readAnswer(w.head())
}

// rest reads to a clean end.
func (w *wire) rest() string {
	w.f.T.Helper()
	rest, err := io.ReadAll(w)
	labtest.Check(w.f.T, err)
	return string(rest)
}

func (w *wire) closeWrite() *wire {
	w.f.T.Helper()
	labtest.Check(w.f.T, w.Conn.(interface{ CloseWrite() error }).CloseWrite())
	return w
}

// fetchTLS makes an https request inside a tunnel, and returns the name of the origin that answered.
func (w *wire) fetchTLS(serverName string, alpn ...string) string {
	w.f.T.Helper()
	secured := w.f.wrap(tls.Client(w, w.f.clientTLS(serverName, alpn...)))
	return strings.TrimSpace(secured.say("GET / HTTP/1.1\r\nHost: %s\r\n\r\n", serverName).answer().text)
}

type lockedBuffer struct {
	mu sync.Mutex
	bytes.Buffer
}

func (b *lockedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Buffer.Write(p)
}

func (b *lockedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.Buffer.String()
}

// logged waits for a line of the access log that holds all the parts.
func (f *fixture) logged(parts ...string) (line string) {
	f.T.Helper()
	for start := time.Now(); time.Since(start) < labtest.Patience; time.Sleep(5 * time.Millisecond) {
	lines:
		for line := range strings.Lines(f.log.String()) {
			for _, part := range parts {
				if !strings.Contains(line, part) {
					continue lines
				}
			}
			if !json.Valid([]byte(line)) {
				f.T.Errorf("not JSON: %s", line)
			}
			return line
		}
	}
	f.T.Fatalf("no line with %q in:\n%s", parts, f.log.String())
	return ""
}

func networks(cidrs ...string) (prefixes []netip.Prefix) {
	for _, cidr := range cidrs {
		prefixes = append(prefixes, netip.MustParsePrefix(cidr))
	}
	return prefixes
}

func at(host string, port uint16) string { return net.JoinHostPort(host, fmt.Sprint(port)) }
