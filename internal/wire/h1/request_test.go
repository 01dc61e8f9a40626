package h1

import (
	"bufio"
	"cmp"
	"io"
	"net/http"
	"strings"
	"testing"
)

const (
	post        = "POST / HTTP/1.1|Host: a|"
	chunkedPost = post + "Transfer-Encoding: chunked||"
)

func TestRequestIsPassedOn(t *testing.T) {
	tests := []struct{ name, sent, want string }{ // an empty want means as it was sent
		{"spelling, order and values", "PUT /a%zz HTTP/1.1|b: 1|hOST: A:80|A_b: x  y|content-length: 2|B: 2|e: ||ok", ""},
		{"length of zero", "GET / HTTP/1.1|Host: a|Content-Length: 0||", ""},
		{"chunks and a trailer", post + "transfer-encoding: chunked|Trailer: t||2|ok|0|t: 1||", ""},
		{"length with a Trailer field", post + "Trailer: t|Content-Length: 2||ok", ""},
		{"control byte and UTF-8 in a value", post + "X: a\x01é||", ""},
		{"name that is no token", post + "X[0]: 1||", ""},
		{"bare LF", "POST / HTTP/1.1\nHost: a\n\n", post + "|"},
		{"empty lines first", "|\n|" + post + "|", post + "|"},
		{"extra white space", "POST  /\tHTTP/1.1 |Host:a \t||", post + "|"},
		{"spaces in the target", "POST /a b  c HTTP/1.1|Host: a||", "POST /a%20b%20%20c HTTP/1.1|Host: a||"},
		{"later minor version", "POST / HTTP/1.2|Host: a||", post + "|"},
		{"folded field", post + "X: a| b|\tc|Y: d||", post + "X: a b c|Y: d||"},
		{"the same Host twice", post + "Host: a||", post + "|"},
		{"the same length twice", post + "Content-Length: 2, 2|Content-Length: 02||ok", post + "Content-Length: 2||ok"},
		{"chunked in capitals", post + "Transfer-Encoding: CHUNKED||0||", chunkedPost + "0||"},
		{"chunk extension, padding, leading zero", chunkedPost + "2;a=b|ok|A |0123456789|00||", chunkedPost + "c|ok0123456789|0||"},
		{"many short chunk extensions", chunkedPost + strings.Repeat("1;seq=1234|a|", 3000) + "0||",
			chunkedPost + "bb8|" + strings.Repeat("a", 3000) + "|0||"},
		{"signed chunks", chunkedPost + strings.Repeat("1;chunk-signature="+strings.Repeat("f", 144)+"|a|", 3000) + "0||",
			chunkedPost + "bb8|" + strings.Repeat("a", 3000) + "|0||"},
		{"extension longer than the buffer", chunkedPost + "2;" + strings.Repeat("x", 9000) + "|ok|0||", chunkedPost + "2|ok|0||"},
		{"framing in a trailer", chunkedPost + "0|Content-Length: 1|Host: b||", chunkedPost + "0||"},
		{"field longer than the buffer", post + "X: " + strings.Repeat("x", 9000) + "||", ""},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			for _, conn := range connsReading(crlf(test.sent) + "NEXT") {
				var req Request
				if err := conn.ReadRequest(&req); err != nil {
					t.Fatal(err)
				}
				if _, err := readWhole(&req.Body); err != nil {
					t.Fatal(err)
				}
				if got, want := writtenRequest(t, &req.Request), crlf(cmp.Or(test.want, test.sent)); got != want {
					t.Errorf("went on as %.200q, want %.200q", got, want)
				}
				if rest := readRest(t, conn); rest != "NEXT" {
					t.Errorf("%q was left, want NEXT", rest)
				}
			}
		})
	}
}

func TestAmbiguousRequestIsRefused(t *testing.T) {
	longExtension := "1;" + strings.Repeat("x", 4000) + "|a|"
	tests := []struct{ name, sent, wantError string }{
		{"tab in the target", "GET /a\tb HTTP/1.1|Host: a||", "request line"},
		{"word after the version", "GET / HTTP/1.1 x|Host: a||", "request line"},
		{"no version", "GET /|", "request line"},
		{"HTTP/2 preface", "PRI * HTTP/2.0||", "request line"},
		{"no Host", "GET / HTTP/1.1||", "Host"},
		{"two hosts", post + "Host: b||", "Host"},
		{"space before a colon", post + "Content-Length : 1||a", "before its colon"},
		{"line without a colon", post + "junk||", "malformed header field"},
		{"name with a control byte", post + "Transfer-Encoding\x0b: chunked||", "malformed header field"},
		{"indented first field", "GET / HTTP/1.1| Host: a||", "malformed header field"},
		{"bare CR", post + "X: a\rContent-Length: 1||", "CR"},
		{"NUL", post + "X: a\x00||", "NUL"},
		{"folded framing", post + "Transfer-Encoding:| chunked||", "folded"},
		{"two lengths", post + "Content-Length: 1, 2||", "Content-Length"},
		{"signed length", post + "Content-Length: +1||", "Content-Length"},
		{"empty length", post + "Content-Length:||", "Content-Length"},
		{"length and chunks", post + "Content-Length: 1|Transfer-Encoding: chunked||", "both"},
		{"chunks in HTTP/1.0", "POST / HTTP/1.0|Transfer-Encoding: chunked||", "HTTP/1.0"},
		{"chunked twice", post + "Transfer-Encoding: chunked, chunked||", "malformed Transfer-Encoding"},
		{"identity", post + "Transfer-Encoding: identity||", "malformed Transfer-Encoding"},
		{"Kelvin sign", post + "Transfer-Encoding: chun\u212aed||", "malformed Transfer-Encoding"},
		{"compression", post + "Transfer-Encoding: gzip, chunked||", ErrUnsupportedCoding.Error()},
		{"long field", post + "X: " + strings.Repeat("x", testMaxHead), "too large"},
		{"many fields", post + strings.Repeat("X: x|", testMaxHead), "too large"},
		{"endless empty lines", strings.Repeat("|", testMaxHead), "too large"},
		{"cut off in the head", post, "unexpected EOF"},

		{"bare LF after a size", chunkedPost + "2\nok|0||", "malformed chunked"},
		{"bare LF after the data", chunkedPost + "2|ok\n0||", "malformed chunked"},
		{"bare LF after the last chunk", chunkedPost + "0|\n", "malformed chunked"},
		{"more data than the size", chunkedPost + "2|okay|0||", "malformed chunked"},
		{"bare CR in an extension", chunkedPost + "2;\r|ok", "malformed chunked"},
		{"signed size", chunkedPost + "+2|ok", "malformed chunked"},
		{"size with 0x", chunkedPost + "0x2|ok", "malformed chunked"},
		{"space before a size", chunkedPost + " 2|ok", "malformed chunked"},
		{"empty line before a size", chunkedPost + "|2|ok", "malformed chunked"},
		{"size overflows", chunkedPost + "8000000000000000|", "malformed chunked"},
		{"size line too long", chunkedPost + "1;" + strings.Repeat("x", 50000), "malformed chunked"},
		{"many long extensions", chunkedPost + strings.Repeat(longExtension, 5), "malformed chunked"},
		{"cut off in a chunk", chunkedPost + "2|o", "unexpected EOF"},
		{"cut off after a chunk", chunkedPost + "2|ok|", "unexpected EOF"},
		{"cut off before the trailer", chunkedPost + "0|", "unexpected EOF"},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			for _, conn := range connsReading(crlf(test.sent)) {
				var req Request
				err := conn.ReadRequest(&req)
				if err == nil {
					_, err = readWhole(&req.Body)
				}
				if err == nil || !strings.Contains(err.Error(), test.wantError) {
					t.Errorf("got %v, want an error with %q", err, test.wantError)
				}
			}
		})
	}
}

func TestHeadCostsOneAllocation(t *testing.T) {
	const runs = 10
	head := crlf("GET http://a/ HTTP/1.1|Host: a|User-Agent: test|Accept: */*|Connection: keep-alive||")
	in := connReading(strings.Repeat(head, runs+1))
	out := NewConn(new(fakeConn), testMaxHead)
	var req Request
	allocations := testing.AllocsPerRun(runs, func() {
		if err := in.ReadRequest(&req); err != nil {
			t.Fatal(err)
		}
		req.Header.RemoveHopByHop()
		out.WriteRequestHead(&req.Request)
	})
	if allocations > 1 {
		t.Errorf("a head took %v allocations", allocations)
	}
}

// Whatever both parsers accept must end at the same byte, and what we write must be read back as one message by both.
func FuzzRequest(f *testing.F) {
	f.Add(crlf("POST http://a/ HTTP/1.1|Host: a|Content-Length: 2||okNEXT"))
	f.Add(crlf("POST / HTTP/1.1|Host: a|Content-Length: 2, 2|X: a| Content-Length: 3||okNEXT"))
	f.Add(crlf("POST /%zz HTTP/1.1\nHost: a\nTransfer-Encoding: Chunked\nX: a\n b\n\n2;x|ok|0|T: 1||NEXT"))
	f.Fuzz(func(t *testing.T, data string) {
		conn := connReading(data)
		var req Request
		if err := conn.ReadRequest(&req); err != nil || req.Method == http.MethodConnect {
			return
		}
		content, err := readWhole(&req.Body)
		if err != nil {
			return
		}
		checkStdRequest(t, data, content, readRest(t, conn))

		req.Host = "a"
		written := writtenRequest(t, &req.Request)
		checkStdRequest(t, written, content, "")
		back := NewConn(&fakeConn{in: strings.NewReader(written)}, 4*testMaxHead)
		var sent Request
		if err := back.ReadRequest(&sent); err != nil {
			t.Fatalf("%q: %v", written, err)
		}
		sentContent, err := readWhole(&sent.Body)
		if err != nil || sentContent != content || readRest(t, back) != "" || sent.Target != req.Target {
			t.Fatalf("%q went out as %q", data, written)
		}
	})
}

func checkStdRequest(t *testing.T, data, content, rest string) {
	t.Helper()
	in := bufio.NewReader(strings.NewReader(data))
	if std, err := http.ReadRequest(in); err == nil {
		checkSameFraming(t, std.Body, in, content, rest)
	}
}

// checkSameFraming fails if net/http reads its body without an error, and ends it at another byte than we did.
func checkSameFraming(t *testing.T, stdBody, stdIn io.Reader, content, rest string) {
	t.Helper()
	stdContent, err := io.ReadAll(stdBody)
	stdRest := readRest(t, stdIn)
	if err == nil && (string(stdContent) != content || stdRest != rest) {
		t.Fatalf("we read %q then %q; net/http %q then %q", content, rest, stdContent, stdRest)
	}
}
