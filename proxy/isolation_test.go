package proxy_test

// Requests and tunnels that share a connection must not notice each other.

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// extraResponse follows a proper response, though nobody asked for it.
const extraResponse = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\npoison"

func TestExtraBytesNeverReachTheNextClient(t *testing.T) {
	f := newFixture(t)
	origin := f.scriptedServer("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok" + extraResponse)
	for range 2 {
		conn := f.dial(f.addr())
		got := conn.exchange("GET http://%s/ HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n", origin)
		labtest.Equal(t, "response", got.summary(), "200 ok")
		conn.expectEnd() // by when the origin's connection would be back in the pool
	}
}

func TestExtraBytesInATLSRecordNeverReachTheNextClient(t *testing.T) {
	f := newFixture(t)
	cert, err := f.CA.Issue("a.test")
	labtest.Check(t, err)
	config := &tls.Config{Certificates: []tls.Certificate{*cert}, DynamicRecordSizingDisabled: true}
	// The body is so long that the proxy reads it past its own buffer, and so the extra bytes stay inside crypto/tls.
	body := strings.Repeat("x", 10000)
	port := f.TCP(func(tcp *net.TCPConn) {
		conn := tls.Server(tcp, config)
		reader := bufio.NewReader(conn)
		for {
			if _, err := http.ReadRequest(reader); err != nil {
				return
			}
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s%s", len(body), body, extraResponse)
		}
	})
	f.Zone("a.test HTTPS 1 . port=%d ipv4hint=127.0.0.1", port)

	conn := f.dial(f.addr())
	for range 2 {
		got := conn.exchange("GET http://a.test/ HTTP/1.1\r\nHost: a\r\n\r\n")
		labtest.Equal(t, "body", got.body, body)
	}
}

// NTLM and Negotiate authenticate a connection, not a request (RFC 4559).
func TestAuthenticatedConnectionServesOneClient(t *testing.T) {
	f := newFixture(t)
	var closed atomic.Int32
	// The origin answers with all the credentials that its connection has carried.
	port := f.TCP(func(conn *net.TCPConn) {
		defer closed.Add(1)
		reader := bufio.NewReader(conn)
		credentials := ""
		for {
			req, err := http.ReadRequest(reader)
			if err != nil {
				return
			}
			credentials += req.Header.Get("Authorization") + ";"
			fmt.Fprintf(conn, "HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s", len(credentials), credentials)
		}
	})
	fetch := func(client *rawConn, credentials string) string {
		const request = "GET http://%s/ HTTP/1.1\r\nHost: a\r\nAuthorization: %s\r\n\r\n"
		return client.exchange(request, loopback(port), credentials).body
	}
	alice := f.dial(f.addr())
	bob := f.dial(f.addr())

	labtest.Equal(t, "Alice", fetch(alice, "NTLM 1"), "NTLM 1;")
	labtest.Equal(t, "Bob", fetch(bob, "negotiate 2"), "negotiate 2;")
	labtest.Equal(t, "Alice again", fetch(alice, "NTLM 3"), "NTLM 1;NTLM 3;")
	labtest.Equal(t, "Bob without credentials", fetch(bob, ""), "negotiate 2;;")
	labtest.Equal(t, "a stranger", fetch(f.dial(f.addr()), ""), ";")

	alice.Close()
	labtest.Eventually(t, "Alice's connection to the origin is closed", func() bool { return closed.Load() == 1 })
}

func TestPausedDownloadsStallNoOtherClient(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		var downloads flood
		s := f.serveSite(protocol, func(w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/endless" {
				downloads.writeTo(w)
			}
		})
		for range 4 {
			s.sendRequest("GET", "/endless", "\r\n").readHead()
			f.awaitStall(&downloads)
		}

		f.expectGet(s.url("/"), "200")
		labtest.Equal(t, "connections", s.Connections(), 1)
	})
}

func TestStalledTunnelsStallNoOtherOnTheirConnection(t *testing.T) {
	forEachMultiplexedProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		f.withTLS()
		var client http.RoundTripper
		if protocol == "h2" {
			client = f.http2Client()
		} else {
			client = f.http3Client()
		}
		openTunnel := func(port uint16) *rawConn {
			tunnel, err := f.connectStream(client, loopback(port), func() {})
			labtest.Check(t, err)
			return tunnel
		}
		neverReads := f.TCP(func(*net.TCPConn) { <-t.Context().Done() })
		var uploads flood
		for range 3 {
			go uploads.writeTo(openTunnel(neverReads))
			f.awaitStall(&uploads)
		}

		text := strings.Repeat("x", 8000)
		tunnel := openTunnel(f.echoServer())
		go io.WriteString(tunnel, text)
		tunnel.expect(text)
	})
}
