package proxy

import (
	"fmt"
	"io"
	"net"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// steered publishes records for the port of own, and returns that authority.
func (f *fixture) steered(own uint16, records ...string) string {
	zone := "a.test A 127.0.0.1\n"
	for _, record := range records {
		zone += fmt.Sprintf("_%d._https.a.test HTTPS %s\n", own, record)
	}
	f.Zone("%s", zone)
	return at("a.test", own)
}

func (f *fixture) http1Origin(name string) uint16 {
	return f.Origin(&lab.Origin{Name: name, Protocols: []string{"http/1.1"}}).Port
}

func TestHelloChoosesTheEndpoint(t *testing.T) {
	f := newFixture(t)
	ech := f.ECH(f.origin(""))
	authority := f.steered(f.http1Origin("own"),
		fmt.Sprintf("1 . port=%d alpn=h3 no-default-alpn", f.http1Origin("quic only")),
		fmt.Sprintf("2 . port=%d mandatory=ech ech=%s", f.http1Origin("needs ECH"), ech),
		fmt.Sprintf("3 . port=%d alpn=h2 no-default-alpn", f.http1Origin("h2 only")),
		fmt.Sprintf("4 . port=%d", f.http1Origin("default")))
	labtest.Equal(t, "h2 and http/1.1", f.tunnel("connect", authority).fetchTLS("a.test", "h2", "http/1.1"), "h2 only")
	labtest.Equal(t, "http/1.1", f.tunnel("connect", authority).fetchTLS("a.test", "http/1.1"), "default")
	labtest.Equal(t, "no ALPN", f.tunnel("connect", authority).fetchTLS("A.test"), "default")
	labtest.Equal(t, "h3 offered over TCP", f.tunnel("connect", authority).fetchTLS("a.test", "h3", "http/1.1"), "default")
	labtest.Equal(t, "another name", f.tunnel("connect", authority).fetchTLS("other.test"), "own")
}

// shredder sends a client's first record as many records, each in two segments.
type shredder struct {
	net.Conn
	done bool
}

func (s *shredder) Write(record []byte) (int, error) {
	if s.done {
		return s.Conn.Write(record)
	}
	s.done = true
	for body, size := record[5:], 3; len(body) > 0; body, size = body[size:], 200 {
		size = min(size, len(body))
		s.Conn.Write(record[:3])
		time.Sleep(time.Millisecond)
		s.Conn.Write(append([]byte{0, byte(size)}, body[:size]...))
	}
	return len(record), nil
}

func TestHelloMaySpanRecordsAndSegments(t *testing.T) {
	f := newFixture(t)
	w := f.tunnel("connect", f.steered(f.http1Origin("own"), fmt.Sprintf("1 . port=%d", f.http1Origin("service"))))
	labtest.Equal(t, "origin", f.wrap(&shredder{Conn: w}).fetchTLS("a.test"), "service")
}

func TestWildcardRecordNeverDivertsOtherProtocols(t *testing.T) {
	overEveryDoor(t, func(_ *testing.T, f *fixture, door string) {
		greeter := func(name string) uint16 {
			return f.TCP(func(conn *net.TCPConn) { fmt.Fprint(conn, name); io.Copy(struct{ io.Writer }{conn}, conn) })
		}
		f.Zone("*.test HTTPS 1 . port=%d\n*.test A 127.0.0.1", greeter("cdn"))
		f.tunnel(door, at("a.test", greeter("own"))).hear("own").say("more").hear("more")
		for _, opening := range []string{"SSH-2.0-x\r\n", "\x00", "PING", "\x16\x99", "GET /key\r\n"} {
			f.tunnel(door, at("a.test", f.echo())).say("%s", opening).hear(opening)
		}
	})
}

func TestOtherProtocolsFollowRecordsIfTheHostHasNoAddress(t *testing.T) {
	f := newFixture(t)
	f.cfg.DNS.RecordsFile = labtest.File(t, "records", fmt.Sprintf("app.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.echo()))
	f.tunnel("connect", "app.test:443").say("plain").hear("plain")
}

func TestConnectedIsSaidOnlyWhenSomethingIs(t *testing.T) {
	f := newFixture(t)
	_, err := f.tryTunnel("connect", f.steered(f.ClosedPort(), fmt.Sprintf("1 . port=%d", f.ClosedPort())))
	labtest.Contains(t, fmt.Sprint(err), "connection_refused")
}

func TestWildcardRecordNeverHidesThatNoGreetingWillCome(t *testing.T) {
	f := newFixture(t)
	f.cfg.HandshakeTimeout = 3 * time.Second
	f.Zone("*.test HTTPS 1 . port=%d\n*.test A 127.0.0.1", f.silent())
	refused, hungUp := f.tunnel("socks5", at("a.test", f.ClosedPort())), f.tunnel("socks5", at("a.test", f.TCP(func(*net.TCPConn) {})))
	f.logged(`"outcome":"refused"`)
	if _, err := io.ReadAll(refused); err == nil {
		t.Error("a refusal came as a clean end")
	}
	labtest.Equal(t, "before the end", hungUp.rest(), "")
}

func TestOnlyServerHangsUpOnASilentClient(t *testing.T) {
	f := newFixture(t)
	f.cfg.HandshakeTimeout = forever
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", f.TCP(func(*net.TCPConn) {}))
	labtest.Equal(t, "before the end", f.tunnel("connect", "a.test:443").rest(), "")
}

func TestRequestWithoutAHostIsUpgradedInsideATunnel(t *testing.T) {
	f := newFixture(t)
	authority := f.steered(f.plain("plain").Port, fmt.Sprintf("1 . port=%d", f.origin("secure").Port))
	for rest, want := range map[string]string{"/ HTTP/1.0": "200 secure", "http://b.test/ HTTP/1.0": "200 plain", "/ HTTP/1.0\r\nHost: 10.1": "200 plain"} {
		labtest.Equal(t, rest, f.tunnel("socks5", authority).say("GET %s\r\n\r\n", rest).answer().String(), want)
	}
}
