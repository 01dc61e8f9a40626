package proxy_test

// What one client's request leaves on a connection never reaches the next client, or holds it up.

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/net/http2"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

const okResponse = "HTTP/1.1 200 OK|Content-Length: 2||ok"

// fetchAndLeave makes one request as a new client. When it returns, the origin's connection is back in the pool.
func (f *fixture) fetchAndLeave(method, url string) {
	f.sendRaw(crlf("%s %s HTTP/1.1|Connection: close||"), method, url).readToEnd()
}

// surplusOrigin starts a server that answers /first with first, and sends surplus when the next request on that connection comes.
func (f *fixture) surplusOrigin(first, surplus string) (url string) {
	port := f.TCP(func(conn *net.TCPConn) {
		reader := bufio.NewReader(conn)
		due := ""
		for head := readRawHead(reader); head != ""; head = readRawHead(reader) {
			if strings.Contains(head, "/first") {
				io.WriteString(conn, crlf(first))
				due = surplus
			} else {
				io.WriteString(conn, crlf(due+okResponse))
			}
		}
	})
	return "http://" + loopback(port)
}

func TestLateBytesAreNotTheNextClientsResponse(t *testing.T) {
	for name, surplus := range map[string]string{
		"a footer":           "<!-- made in 3 ms -->|",
		"a last chunk":       "0||",
		"a 400 for idleness": "HTTP/1.1 400 Bad|Connection: close|Content-Length: 0||",
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			url := f.surplusOrigin(okResponse, surplus)
			f.fetchAndLeave("GET", url+"/first")
			f.expectGet(url+"/second", "200 ok")
		})
	}
}

func TestContentAfterHEADIsNotTheNextClientsResponse(t *testing.T) {
	t.Parallel()
	const surplus = "HTTP/1.1 200 OK|Content-Length: 6||secret"
	// The connection is kept from others for a second, which a slow machine can outlast.
	labtest.WithShortTimeout(t, func(time.Duration) error {
		f := newSerialFixture(t)
		url := f.surplusOrigin("HTTP/1.1 200 OK|Content-Length: 44||", surplus)
		f.fetchAndLeave("HEAD", url+"/first")
		if got := f.get(url + "/second").summary(); got != "200 ok" {
			return fmt.Errorf("the second client got %q", got)
		}
		return nil
	})
}

func TestOriginThatServesOneConnectionAtATimeServesOverlappingClients(t *testing.T) {
	f := newFixture(t)
	var serving sync.Mutex
	connected, proceed := make(chan struct{}, 2), make(chan struct{})
	port := f.TCP(func(conn *net.TCPConn) {
		connected <- struct{}{}
		serving.Lock()
		defer serving.Unlock()
		<-proceed
		for reader := bufio.NewReader(conn); readRawHead(reader) != ""; {
			io.WriteString(conn, crlf(okResponse))
		}
	})
	var clients []*rawConn
	for range 2 {
		clients = append(clients, f.sendRaw(crlf("GET http://%s/ HTTP/1.1||"), loopback(port)))
		labtest.Receive(t, "a connection", connected)
	}
	close(proceed)

	for _, client := range clients {
		labtest.Equal(t, "response", client.readResponse().summary(), "200 ok")
	}
}

// http2Origin starts a server for a.test that has serve speak HTTP/2, and sends bodies back over HTTP/1.1.
func (f *fixture) http2Origin(serve func(conn net.Conn)) (url string) {
	config := f.serverTLS("h2", "http/1.1")
	port := f.TCP(func(tcp *net.TCPConn) {
		conn := tls.Server(tcp, config)
		conn.Handshake()
		if conn.ConnectionState().NegotiatedProtocol == "h2" {
			serve(conn)
		} else {
			echoHTTP1(conn)
		}
	})
	return "https://" + f.publish(port) + "/"
}

func (f *fixture) post(url, body string) response {
	return f.exchange(crlf("POST %s HTTP/1.1|Content-Length: %d||%s"), url, len(body), body)
}

func TestPOSTAvoidsAnHTTP2ConnectionThatClosesWithoutNotice(t *testing.T) {
	f := newFixture(t)
	url := f.http2Origin(func(conn net.Conn) {
		serveHTTP2Frames(conn, func(framer *http2.Framer, stream uint32, body []byte) {
			writeHTTP2Response(framer, stream, body)
			readUntilFrame(framer, http2.FramePing, http2.FrameHeaders)
			conn.Close()
		})
	})
	client := f.dial(f.addr())
	for range 3 {
		labtest.Equal(t, "response", client.exchange(crlf("POST %s HTTP/1.1|Content-Length: 2||hi"), url).summary(), "200 hi")
	}
}

func readUntilFrame(framer *http2.Framer, types ...http2.FrameType) {
	for {
		frame, err := framer.ReadFrame()
		if err != nil || slices.Contains(types, frame.Header().Type) {
			return
		}
	}
}

func TestPOSTAvoidsAnHTTP2ConnectionWhoseWindowIsSpent(t *testing.T) {
	f := newFixture(t)
	url := f.http2Origin(func(conn net.Conn) { // it returns no credit
		serveHTTP2Frames(conn, func(framer *http2.Framer, stream uint32, _ []byte) { writeHTTP2Response(framer, stream, nil) })
	})
	client := f.dial(f.addr())
	for _, size := range []int{65535, 5} {
		got := client.exchange(crlf("POST %s HTTP/1.1|Content-Length: %d||%s"), url, size, strings.Repeat("x", size))
		labtest.Equal(t, "status", got.StatusCode, http.StatusOK)
	}
}

func TestOriginThatOnlyClaimsHTTP2GetsHTTP1(t *testing.T) {
	for name, serve := range map[string]func(net.Conn){
		"it answers the preface in HTTP/1": func(conn net.Conn) {
			io.WriteString(conn, crlf("HTTP/1.1 400 Bad Request|Connection: close||"))
			io.Copy(io.Discard, conn)
		},
		"it answers 505": func(conn net.Conn) {
			serveHTTP2Frames(conn, func(framer *http2.Framer, stream uint32, _ []byte) {
				writeHTTP2Head(framer, stream, "505")
				framer.WriteData(stream, true, nil)
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			labtest.Equal(t, "response", f.post(f.http2Origin(serve), "hi").summary(), "200 hi")
		})
	}
}

func TestHeadOverTheOriginsLimitSharesNoConnection(t *testing.T) {
	f := newFixture(t)
	var connections atomic.Int32
	url := f.http2Origin(func(conn net.Conn) {
		connections.Add(1)
		limit := http2.Setting{ID: http2.SettingMaxHeaderListSize, Val: 2048}
		serveHTTP2Frames(conn, func(framer *http2.Framer, stream uint32, _ []byte) { writeHTTP2Head(framer, stream, "200") }, limit)
	})
	for i, size := range []int{10, 10, 3000} {
		f.sendRaw(crlf("GET %s HTTP/1.1|Token: %s||"), url, strings.Repeat("x", size)).readHead()
		labtest.Equal(t, fmt.Sprint("connections after request ", i), connections.Load(), []int32{1, 1, 2}[i])
	}
}

func TestRequestThatDialledASharedConnectionIsRepeatedToo(t *testing.T) {
	f := newFixture(t)
	var connections atomic.Int32
	arrived := make(chan struct{}, 1)
	url := f.http2Origin(func(conn net.Conn) {
		isFirst := connections.Add(1) == 1
		serveHTTP2Frames(conn, func(framer *http2.Framer, stream uint32, _ []byte) {
			switch {
			case !isFirst:
				writeHTTP2Response(framer, stream, []byte("ok"))
			case stream == 1:
				arrived <- struct{}{}
			default:
				conn.Close()
			}
		})
	})
	first := f.sendRaw(crlf("GET %s HTTP/1.1||"), url)
	labtest.Receive(t, "the first request arrives", arrived)
	second := f.sendRaw(crlf("GET %s HTTP/1.1||"), url)

	labtest.Equal(t, "first", first.readResponse().summary(), "200 ok")
	labtest.Equal(t, "second", second.readResponse().summary(), "200 ok")
}
