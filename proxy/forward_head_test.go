package proxy_test

// Heads: what a peer wrote is what the other reads.

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// crlf turns each | into a line end.
func crlf(text string) string { return strings.ReplaceAll(text, "|", "\r\n") }

var addedLine = regexp.MustCompile(`(Via|Date): [^\r]*\r\n`)

// readRawHead returns a head as it was written, apart from Via and Date, or nothing at the end of the connection.
func readRawHead(reader *bufio.Reader) string {
	var head string
	for !strings.HasSuffix(head, "\r\n\r\n") {
		line, err := reader.ReadString('\n')
		if err != nil {
			return ""
		}
		head += line
	}
	return addedLine.ReplaceAllString(head, "")
}

// headRecorder starts a server that answers each head with reply, and reports the heads. With a config it speaks TLS.
func (f *fixture) headRecorder(config *tls.Config, reply string) (port uint16, heads <-chan string) {
	seen := make(chan string, 16)
	port = f.TCP(func(tcp *net.TCPConn) {
		var conn net.Conn = tcp
		if config != nil {
			conn = tls.Server(tcp, config)
		}
		reader := bufio.NewReader(conn)
		for head := readRawHead(reader); head != ""; head = readRawHead(reader) {
			seen <- head
			io.WriteString(conn, crlf(reply))
		}
	})
	return port, seen
}

// serverTLS returns the settings of a server for a.test.
func (f *fixture) serverTLS(alpn ...string) *tls.Config {
	cert, err := tls.LoadX509KeyPair(f.CertFiles("a.test"))
	labtest.Check(f.T, err)
	return &tls.Config{Certificates: []tls.Certificate{cert}, NextProtos: alpn}
}

const (
	oddFields   = "b: 1|SOAPAction: \"x\"|content-length: 0|APP_Key: a  b|B: 2|"
	oddResponse = "HTTP/1.1 200 Very well|x-Build-ID: 7|CONTENT-LENGTH: 0|Set-Cookie: b\x01|a: 1|Set-Cookie: a||"
)

func TestFieldsKeepTheirSpellingAndOrder(t *testing.T) {
	f := newFixture(t)
	port, heads := f.headRecorder(nil, oddResponse)
	request := crlf(fmt.Sprintf(" HTTP/1.1|%shost: %s||", oddFields, loopback(port)))

	client := f.sendRaw("PUT http://%s/%s", loopback(port), request)

	labtest.Equal(t, "request", labtest.Receive(t, "the request arrives", heads), "PUT /"+request)
	labtest.Equal(t, "response", readRawHead(client.reader), crlf(oddResponse))
}

func TestInterceptedFieldsKeepTheirSpellingAndOrder(t *testing.T) {
	f := newFixture(t).withInterception()
	port, heads := f.headRecorder(f.serverTLS(), oddResponse)
	config := f.interceptedClient("HTTP/1.1").TLSClientConfig
	config.ServerName = "a.test"
	client := f.newRawConn(tls.Client(f.tunnel("connect", f.publish(port)), config))
	request := crlf("PUT / HTTP/1.1|" + oddFields + "host: A.Test:443|Proxy-Authorization: Bearer for-the-origin||")

	client.send("%s", request)
	labtest.Equal(t, "request", labtest.Receive(t, "the request arrives", heads), request)
	labtest.Equal(t, "response", readRawHead(client.reader), crlf(oddResponse))

	client.send("%s", crlf("GET / HTTP/1.1|Host: a.test|Proxy-Authorization: "+basicAuth("for:us")+"||"))
	labtest.Lacks(t, labtest.Receive(t, "the request arrives", heads), "Authorization")
}

func TestFieldsThatTheRFCAsksOfAProxy(t *testing.T) {
	const date = "Sun, 06 Nov 1994 08:49:37 GMT"
	t.Run("a Date is kept", func(t *testing.T) {
		f := newFixture(t)
		got := f.get("http://" + f.scriptedServer(crlf("HTTP/1.1 204 None|Date: "+date+"||")))
		labtest.Equal(t, "Date", strings.Join(got.Header["Date"], " and "), date)
	})
	t.Run("a Date is added", func(t *testing.T) {
		f := newFixture(t)
		_, err := http.ParseTime(f.get("http://" + f.scriptedServer(crlf("HTTP/1.1 204 None||"))).Header.Get("Date"))
		labtest.Check(t, err)
	})
	t.Run("a 426 names its protocols", func(t *testing.T) {
		f := newFixture(t)
		got := f.get("http://" + f.scriptedServer(crlf("HTTP/1.1 426 Switch|Connection: Upgrade|Upgrade: websocket|Content-Length: 0||")))
		labtest.Equal(t, "Upgrade", got.Header.Get("Upgrade"), "websocket")
	})
	t.Run("HTTP/1.0 expects nothing", func(t *testing.T) {
		f := newFixture(t)
		port, heads := f.headRecorder(nil, "HTTP/1.1 204 None||")
		f.exchange(crlf("PUT http://%s/ HTTP/1.0|Expect: 100-continue|Content-Length: 0||"), loopback(port))
		labtest.Lacks(t, labtest.Receive(t, "the request arrives", heads), "Expect")
	})
	t.Run("a 204 gains no length", func(t *testing.T) {
		forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
			s := f.serveSite(protocol, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
			labtest.Lacks(t, readRawHead(s.sendRequest("GET", "/", "\r\n").reader), "Content-Length")
		})
	})
	t.Run("a client that asks gets a trailer that was not announced", func(t *testing.T) {
		f := newFixture(t)
		s := f.serveSite("h2", func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Length", "2")
			io.WriteString(w, "ok")
			flushResponse(w)
			w.Header().Set(http.TrailerPrefix+"Sum", "7")
		})
		got := s.sendRequest("GET", "/", crlf("TE: trailers||")).readResponse()
		labtest.Equal(t, "trailer", got.Trailer.Get("Sum"), "7")
	})
}

func TestHostKeepsItsSpellingWhileItNamesTheOrigin(t *testing.T) {
	f := newFixture(t)
	port, heads := f.headRecorder(nil, "HTTP/1.1 204 None||")
	f.Zone("a.test A 127.0.0.1\nxn--bcher-kva.test A 127.0.0.1")
	for _, test := range []struct{ authority, field, want string }{
		{"a.test:%d", "Host: A.TEST.:%d|", "A.TEST.:%d"},
		{"A.test:%d", "Host: b.test:%d|", "A.test:%d"},
		{"A.test:%d", "X: %d|", "A.test:%d"},
		{"bücher.test:%d", "Host: bücher.test:%d|", "xn--bcher-kva.test:%d"},
		{"ann:secret@a.test:%d", "Host: a.test:%d|", "a.test:%d"},
		{`OFFICE\ann:secret@a.test:%d`, "Host: a.test:%d|", "a.test:%d"},
		{"ann@b.test:secret@a.test:%d", "Host: ann:secret@a.test:%d|", "a.test:%d"},
	} {
		got := f.exchange(crlf("GET http://"+test.authority+"/file HTTP/1.1|"+test.field+"|"), port, port)

		labtest.Equal(t, "status for "+test.authority, got.StatusCode, http.StatusNoContent)
		head := labtest.Receive(t, "the request arrives", heads)
		labtest.Contains(t, head, "GET /file HTTP/1.1\r\n", fmt.Sprintf("\nHost: "+test.want+"\r\n", port))
		labtest.Lacks(t, head, "secret", "Authorization")
	}
}

func TestPort80LeavesHostInAnUpgrade(t *testing.T) {
	f := newFixture(t)
	f.startSite("h2", &lab.Origin{})
	got := f.exchange("%s", crlf("GET http://a.test:80/ HTTP/1.1|Host: a.test:80||"))
	labtest.Equal(t, "Host", got.originSaw("Host"), "a.test")
}

func TestBadLoginInAURLIsNotRepeated(t *testing.T) {
	f := newFixture(t)
	for _, url := range []string{"http://ann:secret/x@a.test/", `http://secret.test\@b.test/`, "http://ann:secret@a b/"} {
		got := f.exchange(crlf("GET %s HTTP/1.1|Host: a.test||"), url)
		labtest.Equal(t, "status for "+url, got.StatusCode, http.StatusBadRequest)
		labtest.Lacks(t, got.body+got.proxyStatus()+f.log.String(), "secret")
	}
}

func TestSloppyResponseReachesEveryClient(t *testing.T) {
	f := newFixture(t).withTLS()
	url := "http://" + f.scriptedServer("http/1.1 200\nX(1): 1\njunk\nSet-Cookie: a\rb\nContent-Length\t: 2, 2\n\nok")

	got := f.getWith(f.http2Client(), url)
	labtest.Equal(t, "HTTP/2", got.summary(), "200 ok")
	labtest.Equal(t, "cookie", got.Header.Get("Set-Cookie"), "a b")

	client := f.sendRaw(crlf("GET %s/ HTTP/1.1||"), url)
	labtest.Equal(t, "HTTP/1.1", readRawHead(client.reader), crlf("HTTP/1.1 200 |X(1): 1|Set-Cookie: a b|Content-Length: 2||"))
	client.expect("ok")
}

func TestSloppyParentOpensATunnel(t *testing.T) {
	f := newFixture(t)
	f.cfg.Parent = "http://" + f.scriptedServer("HTTP/1.0 200\njunk\nContent-Length: 9\nTransfer-Encoding: chunked\n\nhello")
	f.tunnel("connect", "a.test:22").expect("hello")
}

func TestTransferCodingGoesOnlyToAClientThatCanBeToldOfIt(t *testing.T) {
	f := newFixture(t)
	const reply = "HTTP/1.1 200 OK|Transfer-Encoding: gzip, chunked||"
	address := f.scriptedServer(crlf(reply + "2|zz|0||"))

	labtest.Equal(t, "HTTP/1.1", readRawHead(f.sendRaw(crlf("GET http://%s/ HTTP/1.1||"), address).reader), crlf(reply))
	labtest.Equal(t, "HTTP/1.0", f.exchange(crlf("GET http://%s/ HTTP/1.0||"), address).StatusCode, http.StatusBadGateway)
}

func TestAnyNumberOfInterimResponsesPass(t *testing.T) {
	const count = 100
	forEachProtocol(t, func(t *testing.T, f *fixture, protocol string) {
		s := f.serveSite(protocol, func(w http.ResponseWriter, _ *http.Request) {
			for range count {
				w.WriteHeader(http.StatusProcessing)
			}
			io.WriteString(w, "done")
		})
		client := s.sendRequest("GET", "/", "\r\n")
		for range count {
			labtest.Equal(t, "interim status", client.readHead().StatusCode, http.StatusProcessing)
		}
		labtest.Equal(t, "response", client.readResponse().summary(), "200 done")
	})
}

func TestRequestWithABodySwitchesProtocols(t *testing.T) {
	f := newFixture(t)
	port := f.TCP(func(conn *net.TCPConn) {
		reader := bufio.NewReader(conn)
		if strings.Contains(readRawHead(reader), "Upgrade: tcp") {
			io.WriteString(conn, crlf("HTTP/1.1 101 UPGRADED|Connection: Upgrade|Upgrade: tcp||"))
			io.Copy(conn, reader)
		}
	})
	client := f.sendRaw(crlf("POST http://%s/ HTTP/1.1|Connection: Upgrade|Upgrade: tcp|Content-Length: 2||{"), loopback(port))

	labtest.Equal(t, "status", client.readHead().StatusCode, http.StatusSwitchingProtocols)
	client.send("}and on")
	client.expect("{}and on")
}
