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

// tape is a connection that plays input and records output.
type tape struct {
	net.Conn
	in  io.Reader
	out bytes.Buffer
}

func (t *tape) Read(p []byte) (int, error)  { return t.in.Read(p) }
func (t *tape) Write(p []byte) (int, error) { return t.out.Write(p) }

func play(data []byte) (*Conn, *tape) {
	t := &tape{in: bytes.NewReader(data)}
	return NewConn(t, 1<<20), t
}

// split reads a body and whatever follows it.
func split(body, rest io.Reader) (content, after string, ok bool) {
	var all []byte
	var err error
	if body != nil {
		all, err = io.ReadAll(body)
	}
	following, _ := io.ReadAll(rest)
	return string(all), string(following), err == nil
}

func again(body message.Body, content string) message.Body {
	if body == nil {
		return nil
	}
	return message.Stream(bytes.NewReader([]byte(content)), message.Unknown, new(body.Trailer()))
}

func TestChunks(t *testing.T) {
	long := "1;" + strings.Repeat("x", 4000) + "\r\na\r\n"
	for chunks, want := range map[string]string{
		"2;a=b\r\nok\r\nA \r\n0123456789\r\n00\r\n\r\n":           "ok0123456789",
		strings.Repeat("1;seq=1234\r\na\r\n", 3000) + "0\r\n\r\n": "aaa",
		"2\nok\r\n0\r\n\r\n": "malformed", "2\r\nok\n0\r\n\r\n": "malformed", "2\r\nokay\r\n0\r\n\r\n": "malformed", "2;\r\r\nok": "malformed",
		"+2\r\nok": "malformed", "0x2\r\nok": "malformed", " 2\r\nok": "malformed", "\r\n2\r\nok": "malformed", "8000000000000000\r\n": "malformed",
		"1;" + strings.Repeat("x", 5000): "malformed", strings.Repeat(long, 5): "malformed",
		"2\r\no": "unexpected EOF", "2\r\nok\r\n": "unexpected EOF", "0\r\n": "unexpected EOF",
	} {
		for _, in := range []io.Reader{strings.NewReader(chunks), iotest.OneByteReader(strings.NewReader(chunks))} {
			got, err := io.ReadAll(NewConn(&tape{in: in}, 1<<10).newBody(message.Unknown, true))
			if err != nil {
				got = []byte(err.Error())
			}
			if !strings.HasPrefix(string(got), want) {
				t.Errorf("%.40q: got %q, want %q", chunks, got, want)
			}
		}
	}
}

// Whatever both parsers accept must end at the same byte, and what we write must be read back as one message.
func FuzzRequest(f *testing.F) {
	f.Add([]byte("POST http://a/ HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nokNEXT"))
	f.Add([]byte("POST /%zz HTTP/1.1\nHost: a\nTransfer-Encoding: Chunked\nX: a\n b\n\n2;x\r\nok\r\n0\r\nT: 1\r\n\r\nNEXT"))
	f.Fuzz(func(t *testing.T, data []byte) {
		conn, _ := play(data)
		req, err := conn.ReadRequest()
		if err != nil || req.Method == http.MethodConnect {
			return
		}
		content, after, ok := split(req.Body, conn)
		if !ok {
			return
		}
		in := bufio.NewReader(bytes.NewReader(data))
		if std, err := http.ReadRequest(in); err == nil {
			if stdContent, stdAfter, ok := split(std.Body, in); ok && (stdContent != content || stdAfter != after) {
				t.Fatalf("we read %q then %q; net/http %q then %q", content, after, stdContent, stdAfter)
			}
		}
		out, recording := play(nil)
		req.Host, req.Body = "a", again(req.Body, content)
		if err := out.WriteContent(req.Body, out.WriteRequestHead(&req.Request)); err != nil {
			t.Fatal(err)
		}
		back, _ := play(recording.out.Bytes())
		sent, err := back.ReadRequest()
		if err != nil {
			t.Fatalf("%q: %v", recording.out.Bytes(), err)
		}
		if sentContent, excess, _ := split(sent.Body, back); sentContent != content || excess != "" || sent.Target != req.Target {
			t.Fatalf("%q went out as %q", data, recording.out.Bytes())
		}
	})
}

func FuzzResponse(f *testing.F) {
	f.Add([]byte("HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nokNEXT"))
	f.Add([]byte("HTTP/1.1 200\r\nTransfer-Encoding: chunked\r\nContent-Length: 1\r\n\r\n2\r\nok\r\n0\r\n\r\nNEXT"))
	f.Add([]byte("HTTP/1.0 304 x\r\nContent-Length: 2\r\n\r\nNEXT"))
	f.Fuzz(func(t *testing.T, data []byte) {
		conn, _ := play(data)
		resp, err := conn.ReadResponse(http.MethodGet)
		if err != nil {
			return
		}
		content, after, ok := split(resp.Body, conn)
		in := bufio.NewReader(bytes.NewReader(data))
		// net/http ignores a framing field with a space before its colon. We heed it, and then close the connection.
		if std, err := http.ReadResponse(in, nil); err == nil && ok && (resp.KeepAlive || !bytes.Contains(data, []byte(" :"))) {
			if stdContent, stdAfter, ok := split(std.Body, in); ok && (stdContent != content || stdAfter != after) {
				t.Fatalf("we read %q then %q; net/http %q then %q", content, after, stdContent, stdAfter)
			}
		}
	})
}
