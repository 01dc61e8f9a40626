package differential

// The servers of the differential test, and the ways to them.

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/quic-go/quic-go"
	h3 "github.com/quic-go/quic-go/http3"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A site is an origin that plays scripts.
type site struct {
	name    string
	version version
	secure  bool
	port    uint16
}

// authority is what clients of the proxy ask for. A secure site's record has its port.
func (s site) authority() string {
	if s.secure {
		return s.name + ".test"
	}
	return local(s.port)
}

// Intercepted is the hosts that the proxy has to intercept.
const Intercepted = "*.intercepted.test"

// Proxies are the addresses of what is compared.
type Proxies struct {
	Plain, TLS  string // the listeners of svcbproxy; the second also takes HTTP/3
	InterceptCA string // the file of its certificate
	Squid       string
}

// A stage is all the servers.
type stage struct {
	plain, secure1, secure2, secure3 site
	roots                            *x509.CertPool
	proxies                          Proxies
}

// newStage starts the origins, and gives them records in the lab's zone.
func newStage(l *labtest.Lab, proxies Proxies) *stage {
	t := l.T
	cert, err := l.CA.Issue("h1.test", "h1.intercepted.test")
	labtest.Check(t, err)
	serveTLS := func(conn *net.TCPConn) {
		serveHTTP1(tls.Server(conn, &tls.Config{Certificates: []tls.Certificate{*cert}}))
	}
	multiplexed := func(alpn string) uint16 {
		return l.Origin(&lab.Origin{Protocols: []string{alpn}, Handler: http.HandlerFunc(serveStream), MaxStreams: 4}).Port
	}
	s := &stage{
		plain:   site{"plain", http11, false, l.TCP(func(conn *net.TCPConn) { serveHTTP1(conn) })},
		secure1: site{"h1", http11, true, l.TCP(serveTLS)},
		secure2: site{"h2", http2, true, multiplexed("h2")},
		secure3: site{"h3", http3, true, multiplexed("h3")},
		roots:   x509.NewCertPool(),
		proxies: proxies,
	}
	var zone strings.Builder
	for _, origin := range []site{s.secure1, s.secure2, s.secure3} {
		record := fmt.Sprintf("HTTPS 1 . alpn=%s no-default-alpn port=%d ipv4hint=127.0.0.1", alpnOf(origin.version), origin.port)
		fmt.Fprintf(&zone, "%s.test %s\n%[1]s.intercepted.test %[2]s\n", origin.name, record)
	}
	l.Zone("%s", &zone)

	for _, file := range []string{l.CAFile(), proxies.InterceptCA} {
		pem, err := os.ReadFile(file)
		labtest.Check(t, err)
		s.roots.AppendCertsFromPEM(pem)
	}
	return s
}

func local[P int | uint16](port P) string { return fmt.Sprint("127.0.0.1:", port) }

func alpnOf(v version) string {
	if v.multiplexed() {
		return "h" + string(v)
	}
	return "http/1.1"
}

// A dialer opens a connection, or a tunnel.
type dialer func(context.Context) (net.Conn, error)

func dialTCP(address string) dialer {
	return func(ctx context.Context) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, "tcp", address)
		if err == nil {
			context.AfterFunc(ctx, func() { conn.Close() })
		}
		return conn, err
	}
}

// then adds a step, such as a handshake.
func (d dialer) then(step func(net.Conn) (net.Conn, error)) dialer {
	return func(ctx context.Context) (net.Conn, error) {
		conn, err := d(ctx)
		if err != nil {
			return nil, err
		}
		return step(conn)
	}
}

func (s *stage) tlsConfig(host string, v version) *tls.Config {
	return &tls.Config{RootCAs: s.roots, ServerName: host, NextProtos: []string{alpnOf(v)}, CurvePreferences: []tls.CurveID{tls.X25519}}
}

func (s *stage) withTLS(d dialer, host string, v version) dialer {
	return d.then(func(conn net.Conn) (net.Conn, error) {
		secure := tls.Client(conn, s.tlsConfig(host, v))
		return secure, secure.Handshake()
	})
}

func connectHead(host string, port int) string {
	return fmt.Sprintf("CONNECT %s:%d HTTP/1.1\r\nHost: %[1]s:%[2]d\r\n\r\n", host, port)
}

// expectHead reads a head with that start, and not a byte more.
func expectHead(conn net.Conn, start string) error {
	var head []byte
	for next := make([]byte, 1); !bytes.HasSuffix(head, []byte("\r\n\r\n")); head = append(head, next[0]) {
		if _, err := io.ReadFull(conn, next); err != nil {
			return err
		}
	}
	if !bytes.HasPrefix(head, []byte(start)) {
		return fmt.Errorf("got %q, want %s", head, start)
	}
	return nil
}

func (d dialer) connect(host string, port int) dialer {
	return d.then(func(conn net.Conn) (net.Conn, error) {
		io.WriteString(conn, connectHead(host, port))
		return conn, expectHead(conn, "HTTP/1.1 200")
	})
}

// ask sends a request, and expects a reply of that size and start.
func (d dialer) ask(request string, size int, granted string) dialer {
	return d.then(func(conn net.Conn) (net.Conn, error) {
		io.WriteString(conn, request)
		reply := make([]byte, size)
		_, err := io.ReadFull(conn, reply)
		if err == nil && !strings.HasPrefix(string(reply), granted) {
			err = fmt.Errorf("SOCKS got %x", reply)
		}
		return conn, err
	})
}

func portBytes(port int) string { return string(binary.BigEndian.AppendUint16(nil, uint16(port))) }

func (d dialer) socks5(host string, port int) dialer {
	request := "\x05\x01\x00\x03" + string(rune(len(host))) + host + portBytes(port)
	return d.ask("\x05\x01\x00", 2, "\x05\x00").ask(request, 10, "\x05\x00\x00\x01")
}

func (d dialer) socks4a(host string, port int) dialer {
	return d.ask("\x04\x01"+portBytes(port)+"\x00\x00\x00\x01\x00"+host+"\x00", 8, "\x00\x5a")
}

func dialHTTP2(ctx context.Context, d dialer) (*http.ClientConn, error) {
	transport := &http.Transport{
		DialTLSContext:     func(context.Context, string, string) (net.Conn, error) { return d(ctx) },
		ForceAttemptHTTP2:  true,
		DisableCompression: true,
	}
	return transport.NewClientConn(ctx, "https", "unused.test:443")
}

func (s *stage) dialHTTP3(ctx context.Context, address, host string) (*h3.ClientConn, error) {
	socket, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, err
	}
	to, _ := net.ResolveUDPAddr("udp", address)
	conn, err := quic.Dial(ctx, socket, to, s.tlsConfig(host, http3), &quic.Config{HandshakeIdleTimeout: labtest.Patience})
	if err != nil {
		socket.Close()
		return nil, err
	}
	// QUIC drops what is on its way when a connection closes, so that waits for the end of the script.
	context.AfterFunc(ctx, func() {
		conn.CloseWithError(quic.ApplicationErrorCode(h3.ErrCodeNoError), "")
		socket.Close()
	})
	return (&h3.Transport{DisableCompression: true}).NewClientConn(conn), nil
}

// over returns the way of a client that sends requests for scheme://host on what d opens. A proxy gets whole URLs.
func over(d dialer, client version, scheme, host string, toProxy bool) httpWay {
	return httpWay{client, func(ctx context.Context) (httpClient, error) {
		if client == http2 {
			conn, err := dialHTTP2(ctx, d)
			return streamClient{conn, conn, scheme + "://" + host}, err
		}
		conn, err := d(ctx)
		c := &http1Client{Conn: conn, in: bufio.NewReaderSize(conn, 32<<10), version: client, host: host}
		if toProxy {
			c.prefix = scheme + "://" + host
		}
		return c, err
	}}
}

// direct returns the way of a client to an origin of its own version.
func (s *stage) direct(client version) httpWay {
	switch client {
	case http2:
		return over(s.withTLS(dialTCP(local(s.secure2.port)), "h2.test", http2), http2, "https", "h2.test", false)
	case http3:
		return httpWay{http3, func(ctx context.Context) (httpClient, error) {
			conn, err := s.dialHTTP3(ctx, local(s.secure3.port), "h3.test")
			return streamClient{conn, io.NopCloser(nil), "https://h3.test"}, err
		}}
	default:
		return over(dialTCP(local(s.plain.port)), client, "http", s.plain.authority(), false)
	}
}

func (s *stage) throughSquid(client version) httpWay {
	return over(dialTCP(s.proxies.Squid), client, "http", s.plain.authority(), true)
}

// forwarded is plain or originated, as the site's record says.
func (s *stage) forwarded(client version, to site) httpWay {
	d := dialTCP(s.proxies.Plain)
	if client == http2 {
		d = s.withTLS(dialTCP(s.proxies.TLS), "127.0.0.1", http2)
	}
	return over(d, client, "http", to.authority(), true)
}

// inTLSTunnel is intercepted or not, as the host's name says.
func (s *stage) inTLSTunnel(client version, host string) httpWay {
	return over(s.withTLS(dialTCP(s.proxies.Plain).connect(host, 443), host, client), client, "https", host, false)
}

func (s *stage) upgradedInSOCKS(to site) httpWay {
	return over(dialTCP(s.proxies.Plain).socks5(to.authority(), 80), http11, "http", to.authority(), false)
}
