package h1

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/svcbproxy/svcbproxy/internal/wire/message"
)

// fakeConn reads from in, and records what is written.
type fakeConn struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (t *fakeConn) Read(p []byte) (int, error)  { return t.in.Read(p) }
func (t *fakeConn) Write(p []byte) (int, error) { return t.out.Write(p) }

func connReading(data []byte) (*Conn, *fakeConn) {
	t := &fakeConn{in: bytes.NewReader(data)}
	return NewConn(t, 1<<20), t
}

// readBodyAndRest reads a body and whatever follows it.
func readBodyAndRest(body, rest io.Reader) (content, after string, ok bool) {
	var all []byte
	var err error
	if body != nil {
		all, err = io.ReadAll(body)
	}
	following, _ := io.ReadAll(rest)
	return string(all), string(following), err == nil
}

func replayBody(body message.Body, content string) message.Body {
	if body == nil {
		return nil
	}
	return message.Stream(bytes.NewReader([]byte(content)), message.Unknown, new(body.Trailer()))
}

func TestChunkedBodyIsDecodedOrRefused(t *testing.T) {
	longExtension := "1;" + strings.Repeat("x", 4000) + "\r\na\r\n"
	tests := []struct{ name, chunks, wantPrefix string }{
		{"extension, padding, leading zero", "2;a=b\r\nok\r\nA \r\n0123456789\r\n00\r\n\r\n", "ok0123456789"},
		{"many short extensions", strings.Repeat("1;seq=1234\r\na\r\n", 3000) + "0\r\n\r\n", "aaa"},
		{"bare LF after the size", "2\nok\r\n0\r\n\r\n", "malformed"},
		{"bare LF after the data", "2\r\nok\n0\r\n\r\n", "malformed"},
		{"more data than the size", "2\r\nokay\r\n0\r\n\r\n", "malformed"},
		{"bare CR in an extension", "2;\r\r\nok", "malformed"},
		{"signed size", "+2\r\nok", "malformed"},
		{"size with 0x", "0x2\r\nok", "malformed"},
		{"space before the size", " 2\r\nok", "malformed"},
		{"empty line before the size", "\r\n2\r\nok", "malformed"},
		{"size overflows", "8000000000000000\r\n", "malformed"},
		{"size line too long", "1;" + strings.Repeat("x", 5000), "malformed"},
		{"many long extensions", strings.Repeat(longExtension, 5), "malformed"},
		{"cut off in the data", "2\r\no", "unexpected EOF"},
		{"cut off after a chunk", "2\r\nok\r\n", "unexpected EOF"},
		{"cut off before the trailer", "0\r\n", "unexpected EOF"},
	}
	for _, test := range tests {
		atOnce := strings.NewReader(test.chunks)
		byteByByte := iotest.OneByteReader(strings.NewReader(test.chunks))
		for _, in := range []io.Reader{atOnce, byteByByte} {
			conn := NewConn(&fakeConn{in: in}, 1<<10)
			got, err := io.ReadAll(conn.newBody(message.Unknown, true))
			if err != nil {
				got = []byte(err.Error())
			}
			if !strings.HasPrefix(string(got), test.wantPrefix) {
				t.Errorf("%s: got %.40q, want %q", test.name, got, test.wantPrefix)
			}
		}
	}
}

// Whatever both parsers accept must end at the same byte, and what we write must be read back as one message.
func FuzzRequest(f *testing.F) {
	f.Add([]byte("POST http://a/ HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nokNEXT"))
	f.Add([]byte("POST /%zz HTTP/1.1\nHost: a\nTransfer-Encoding: Chunked\nX: a\n b\n\n" +
		"2;x\r\nok\r\n0\r\nT: 1\r\n\r\nNEXT"))
	f.Fuzz(func(t *testing.T, data []byte) {
		conn, _ := connReading(data)
		req, err := conn.ReadRequest()
		if err != nil || req.Method == http.MethodConnect {
			return
		}
		content, after, ok := readBodyAndRest(req.Body, conn)
		if !ok {
			return
		}
		in := bufio.NewReader(bytes.NewReader(data))
		if std, err := http.ReadRequest(in); err == nil {
			checkSameFraming(t, std.Body, in, content, after)
		}
		out, recording := connReading(nil)
		req.Host, req.Body = "a", replayBody(req.Body, content)
		chunked := out.WriteRequestHead(&req.Request)
		if err := out.WriteContent(req.Body, chunked); err != nil {
			t.Fatal(err)
		}
		back, _ := connReading(recording.out.Bytes())
		sent, err := back.ReadRequest()
		if err != nil {
			t.Fatalf("%q: %v", recording.out.Bytes(), err)
		}
		sentContent, excess, _ := readBodyAndRest(sent.Body, back)
		if sentContent != content || excess != "" || sent.Target != req.Target {
			t.Fatalf("%q went out as %q", data, recording.out.Bytes())
		}
	})
}

func FuzzResponse(f *testing.F) {
	f.Add([]byte("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nokNEXT"))
	f.Add([]byte("HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n2\r\nok\r\n0\r\n\r\nNEXT"))
	f.Add([]byte("HTTP/1.0 304 x\r\nContent-Length: 2\r\n\r\nNEXT"))
	f.Fuzz(func(t *testing.T, data []byte) {
		conn, _ := connReading(data)
		resp, err := conn.ReadResponse(http.MethodGet)
		if err != nil {
			return
		}
		content, after, ok := readBodyAndRest(resp.Body, conn)
		// net/http ignores a framing field with a space before its colon. We heed it, and then close the connection.
		mayDiffer := !resp.KeepAlive && bytes.Contains(data, []byte(" :"))
		if !ok || mayDiffer {
			return
		}
		in := bufio.NewReader(bytes.NewReader(data))
		if std, err := http.ReadResponse(in, nil); err == nil {
			checkSameFraming(t, std.Body, in, content, after)
		}
	})
}

// checkSameFraming fails if net/http reads its body without an error, and ends it at another byte than we did.
func checkSameFraming(t *testing.T, stdBody, stdRest io.Reader, content, after string) {
	t.Helper()
	stdContent, stdAfter, ok := readBodyAndRest(stdBody, stdRest)
	if ok && (stdContent != content || stdAfter != after) {
		t.Fatalf("we read %q then %q; net/http %q then %q", content, after, stdContent, stdAfter)
	}
}
