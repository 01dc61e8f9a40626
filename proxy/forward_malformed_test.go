package proxy_test

// Forwarded HTTP: messages that are ambiguous, or only sloppy.

import (
	"fmt"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestBadRequestsAreRefused(t *testing.T) {
	f := newFixture(t)
	origin := f.plainOrigin("")
	post := fmt.Sprintf("POST http://%s/ HTTP/1.1\r\nHost: a\r\n", origin.Addr)
	hexAddress := hostPort("0x7f.1", origin.Port)
	for _, tt := range []struct {
		want int
		head string
	}{
		{400, post + "Content-Length: 4\r\nTransfer-Encoding: chunked"},
		{400, post + "Content-Length: 4\r\nContent-Length: 5"},
		{400, post + "Content-Length: +4"},
		{501, post + "Transfer-Encoding: gzip, chunked"},
		{400, post + "Transfer-Encoding : chunked"},
		{400, post + "Host: b"},
		{400, post + "X: a\x00b"},
		{400, post + "X: a\rb"},
		{400, "POST http://a.test/ HTTP/1.0\r\nTransfer-Encoding: chunked"},
		{400, "GET /proxy.pac HTTP/1.1"}, // without Host
		{501, "GET ftp://a.test/ HTTP/1.0"},
		{400, "GET / HTTP/1.0"},
		{400, "GET http://[a.test]/ HTTP/1.0"},
		{400, "GET http://" + hexAddress + "/ HTTP/1.0"},
		{400, "PRI * HTTP/2.0"},
		{400, "CONNECT a.test HTTP/1.1"},
	} {
		conn := f.dial(f.addr())
		got := conn.exchange("%s\r\n\r\n", tt.head)
		labtest.Equal(t, fmt.Sprintf("status for %q", tt.head), got.StatusCode, tt.want)
		labtest.Lacks(t, got.body, "secret")
		conn.expectEnd()
	}
	labtest.Equal(t, "connections to the origin", origin.Connections(), 0)
}

func TestOddResponses(t *testing.T) {
	const ok = "HTTP/1.1 200 OK\r\n"
	for name, tt := range map[string]struct{ want, reply string }{
		"chunks beat a length": {
			"200 ok", ok + "Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n",
		},
		"no reason phrase, and Connection names the length": {
			"200 ok", "HTTP/1.1 200\r\nConnection: close, X-Hop, Content-Length\r\n" +
				"X-Hop: 1\r\nPragma: no-cache\r\nContent-Length: 2\r\n\r\nok",
		},
		"space before a colon": {
			"200 ok", ok + "Connection: X-Hop\r\nx-hop : 1\r\ncontent-length  : 2\r\n\r\nok",
		},
		"space before a colon in a trailer": {
			"200 ok", ok + "Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\nX-Sum : 1\r\n\r\n",
		},
		"two lengths": {
			"502", ok + "Content-Length: 1\r\nContent-Length: 2\r\n\r\nok",
		},
		"two lengths, one with a space": {
			"502", ok + "Content-Length: 1\r\nContent-Length : 2\r\n\r\nok",
		},
		"a switch that was not offered": {
			"502", "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n\r\n",
		},
		"not HTTP": {
			"502", "SSH-2.0-server\r\n",
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			got := f.expectGet("http://"+f.scriptedServer(tt.reply)+"/", tt.want)
			labtest.Equal(t, "X-Hop", got.Header.Get("X-Hop"), "")
		})
	}
}
