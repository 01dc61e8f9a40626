package h1

import (
	"bufio"
	"cmp"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

const (
	ok        = "HTTP/1.1 200 OK|"
	okCounted = ok + "Content-Length: 2||hi"
	okChunked = ok + "Transfer-Encoding: chunked||2|hi|0||"
)

func TestResponseIsPassedOn(t *testing.T) {
	const reusable, spent = true, false
	tests := []struct {
		name, sent, want string // an empty want means as it was sent
		reusable         bool
	}{
		{"spelling, order and values", "HTTP/1.1 299 Fine by me|b: 1|content-LENGTH: 2|X-ID: a|b: 2|Host: h||hi", "", reusable},
		{"control byte in a value", ok + "Set-Cookie: a\x01b|Content-Length: 0||", "", reusable},
		{"no reason", "HTTP/1.1 200|Content-Length: 0||", "HTTP/1.1 200 |Content-Length: 0||", reusable},
		{"no space before the reason", "HTTP/1.1  200OK|Content-Length: 2||hi", okCounted, reusable},
		{"lower case", "http/1.1 200 OK|Content-Length: 2||hi", okCounted, reusable},
		{"HTTP/2 as text", "HTTP/2 200 OK|Content-Length: 2||hi", okCounted, reusable},
		{"no version", "HTTP 200 OK|Content-Length: 2||hi", okCounted, spent},
		{"radio stream", "ICY 200 OK||hi", okChunked, spent},
		{"BOM", "\ufeff" + okCounted, okCounted, spent},
		{"bare LF", "HTTP/1.1 200 OK\nContent-Length: 2\n\nhi", okCounted, reusable},
		{"junk lines", ok + " indented: 1|junk| more junk|two words: 1|: 1|Content-Length: 2||hi", okCounted, spent},
		{"CR and NUL", ok + "X: a\rb\x00c|Content-Length: 0||", ok + "X: a b c|Content-Length: 0||", spent},
		{"folded field", ok + "X: a|\tb|Content-Length: 0||", ok + "X: a b|Content-Length: 0||", reusable},
		{"tab before a colon", ok + "Content-Length\t: 2||hi", okCounted, spent},
		{"the same length twice", ok + "Content-Length: 2, 2||hi", okCounted, reusable},
		{"length with a comma", ok + "Content-Length: 2,||hi", okCounted, spent},
		{"length with a sign and a point", ok + "Content-Length: +2.0||hi", okCounted, spent},
		{"length with a unit", ok + "Content-Length: 2 bytes||hi", okCounted, spent},
		{"negative length", ok + "Content-Length: -1||hi", okChunked, spent},
		{"length in hexadecimal", ok + "Content-Length: 0x2||hi", okChunked, spent},
		{"length past 63 bits", ok + "Content-Length: 18446744073709551615||hi", okChunked, spent},
		{"empty length", ok + "Content-Length:||hi", okChunked, spent},
		{"CR before each CRLF", "HTTP/1.1 200 OK\r|Content-Length: 2\r|\r|hi", okCounted, spent},
		{"closed in place of the empty line", ok + "Content-Length: 0|", ok + "Content-Length: 0||", spent},
		{"205 with no length", "HTTP/1.1 205 Reset||", "HTTP/1.1 205 Reset|Content-Length: 0||", spent},
		{"chunked with a parameter", ok + "Transfer-Encoding: chunked;x=1||2|hi|0||", okChunked, spent},
		{"word after a chunk size", ok + "Transfer-Encoding: chunked||2 x|hi|0||", okChunked, spent},
		{"identity with a length", ok + "Transfer-Encoding: identity|Content-Length: 2||hi", okCounted, spent},
		{"unknown coding with a length", ok + "Transfer-Encoding: binary|Content-Length: 2||hi", okCounted, spent},
		{"chunks with a bad length", ok + "Content-Length: x|Transfer-Encoding: chunked||2|hi|0||", okChunked, spent},
		{"chunked twice", ok + "Transfer-Encoding: chunked|Transfer-Encoding: chunked||2|hi|0||", okChunked, spent},
		{"chunks in HTTP/1.0", "HTTP/1.0 200 OK|Transfer-Encoding: chunked||2|hi|0||", okChunked, spent},
		{"chunks with bare LF", ok + "Transfer-Encoding: chunked||2\nhi\n0\n\n", okChunked, spent},
		{"padded chunk size", ok + "Transfer-Encoding: chunked||  2  |hi|0||", okChunked, reusable},
		{"no line after the last chunk", ok + "Transfer-Encoding: chunked||2|hi|0|", okChunked, spent},
		{"compression", ok + "Transfer-Encoding: gzip, chunked||2|hi|0||", "", reusable},
		{"trailer", ok + "Transfer-Encoding: chunked||2|hi|0|b: 1|A: 2||", "", reusable},
		{"304 with a length", "HTTP/1.1 304 Same|Content-Length: 2||", "", reusable},
		{"304 with chunks", "HTTP/1.1 304 Same|Transfer-Encoding: chunked||", "", reusable},
		{"204 that promises content", "HTTP/1.1 204 None|Content-Length: 2||", "HTTP/1.1 204 None||", spent},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			for _, conn := range connsReading(crlf(test.sent)) {
				var resp Response
				if err := conn.ReadResponse(&resp, http.MethodGet); err != nil {
					t.Fatal(err)
				}
				if _, err := readWhole(&resp.Body); err != nil {
					t.Fatal(err)
				}
				got := writtenResponse(t, http.MethodGet, "1.1", &resp.Response)
				if want := crlf(cmp.Or(test.want, test.sent)); got != want {
					t.Errorf("went on as %q, want %q", got, want)
				}
				if resp.Reusable() != test.reusable {
					t.Errorf("Reusable() = %v", resp.Reusable())
				}
			}
		})
	}
}

func TestAmbiguousResponseIsRefused(t *testing.T) {
	tests := []struct{ name, sent, wantError string }{
		{"another protocol", "SSH-2.0-OpenSSH|", "status line"},
		{"two digits", "HTTP/1.1 20 OK||", "status line"},
		{"four digits", "HTTP/1.1 2000 OK||", "status line"},
		{"below 100", "HTTP/1.1 099 OK||", "status line"},
		{"two lengths", ok + "Content-Length: 1|Content-Length: 2||hi", "Content-Length"},
		{"length with a thousands mark", ok + "Content-Length: 1,024||hi", "Content-Length"},
		{"a length and a word", ok + "Content-Length: 1|Content-Length: x||hi", "Content-Length"},
		{"chunked before gzip", ok + "Transfer-Encoding: chunked, gzip||", "not the last"},
		{"cut off in a field", ok + "Set-Cookie: a=b; Sec", "unexpected EOF"},
		{"cut off before the content", ok + "Content-Length: 2|", "unexpected EOF"},
		{"cut off in the content", ok + "Content-Length: 3||hi", "unexpected EOF"},
		{"cut off before the last chunk", ok + "Transfer-Encoding: chunked||2|hi|", "unexpected EOF"},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			var resp Response
			err := connReading(crlf(test.sent)).ReadResponse(&resp, http.MethodGet)
			if err == nil {
				_, err = readWhole(&resp.Body)
			}
			if err == nil || !strings.Contains(err.Error(), test.wantError) {
				t.Errorf("got %v, want an error with %q", err, test.wantError)
			}
		})
	}
}

func TestTunnelStartsAfterTheHeadWhateverItsFraming(t *testing.T) {
	for _, field := range []string{"Content-Length: 2", "Content-Length: x", "Transfer-Encoding: chunked"} {
		conn := connReading(crlf(ok + field + "||tunnel"))
		var resp Response
		err := conn.ReadResponse(&resp, http.MethodConnect)
		if rest := readRest(t, conn); err != nil || resp.Body != nil || rest != "tunnel" {
			t.Errorf("with %s: error %v, and %q was left", field, err, rest)
		}
	}
}

func TestResponseFromHTTP2GetsTheUsualCapitals(t *testing.T) {
	header := message.Header{{Name: "content-length"}, {Name: "x-build-id", Value: "1"}, {Name: "etag", Value: "2"}}
	got := writtenResponse(t, http.MethodGet, "1.1", &message.Response{Status: 200, Version: "2", Header: header})
	if want := crlf(ok + "Content-Length: 0|X-Build-Id: 1|ETag: 2||"); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestIdleTimeout(t *testing.T) {
	const none = -1
	for value, want := range map[string]time.Duration{
		"timeout=5":            5 * time.Second,
		"max=100, Timeout = 2": 2 * time.Second,
		`timeout="3"; max=9`:   3 * time.Second,
		"timeout=0":            0,
		"timeout=soon":         none,
		"300":                  none,
	} {
		resp := Response{Response: message.Response{Header: message.Header{{Name: "keep-alive", Value: value}}}}
		got, announced := resp.IdleTimeout()
		if !announced {
			got = none
		}
		if got != want {
			t.Errorf("Keep-Alive: %s gave %v, want %v", value, got, want)
		}
	}
}

// Where the connection would be used again, net/http must end the response at the same byte. What we write, it must
// always read as we did.
func FuzzResponse(f *testing.F) {
	f.Add(crlf(okCounted + "NEXT"))
	f.Add(crlf("HTTP/1.1 200|Transfer-Encoding: chunked|Content-Length: 1||2|ok|0||NEXT"))
	f.Add(crlf("HTTP/1.0 304 x|Content-Length: 2||NEXT"))
	f.Add(crlf(ok + "junk|Content-Length\t: 2, 2|X: a\rb| c||hiNEXT"))
	f.Fuzz(func(t *testing.T, data string) {
		conn := connReading(data)
		var resp Response
		if err := conn.ReadResponse(&resp, http.MethodGet); err != nil {
			return
		}
		content, err := readWhole(&resp.Body)
		if err != nil {
			return
		}
		if resp.Reusable() {
			checkStdResponse(t, data, content, readRest(t, conn))
		}
		checkStdResponse(t, writtenResponse(t, http.MethodGet, "1.1", &resp.Response)+"NEXT", content, "NEXT")
	})
}

func checkStdResponse(t *testing.T, data, content, rest string) {
	t.Helper()
	in := bufio.NewReader(strings.NewReader(data))
	if std, err := http.ReadResponse(in, nil); err == nil {
		checkSameFraming(t, std.Body, in, content, rest)
	}
}
