package sniff

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"testing/iotest"
)

func clientHello(t testing.TB) []byte {
	near, far := net.Pipe()
	defer far.Close()
	go tls.Client(near, &tls.Config{ServerName: "A.test", NextProtos: []string{"h2", "x"}}).Handshake()
	buf := make([]byte, maxHello)
	n, err := far.Read(buf)
	if err != nil {
		t.Fatal(err)
	}
	return buf[:n]
}

// waiting stands for a client that now expects an answer.
type waiting struct{ t *testing.T }

func (w waiting) Read([]byte) (int, error) {
	w.t.Error("read on, past what decides")
	return 0, io.EOF
}

func TestDecidesWithoutWaitingForMore(t *testing.T) {
	for opening, want := range map[string]string{
		string(clientHello(t)):                  "1 a.test [h2 x]",
		"GET / HTTP/1.1\r\nhost: A.test:81\r\n": "2 a.test []",
		"PROPFIND /a HTTP/1.0\r\n\r\n":          "2  []",
		"PRI * HTTP/2.0\r\n":                    "0  []",
		"OPTIONS * RTSP/1.0\r\n":                "0  []",
		"SSH-":                                  "0  []",
		"GET key":                               "0  []",
		"\x16\x03\x01\x00\x04\x02\x00\x00\x00":  "0  []",
		"\x16\x03\x01\x00\x05\x01\x00\x00\x01x": "0  []",
	} {
		o, err := Read(io.MultiReader(strings.NewReader(opening), waiting{t}))
		if got := fmt.Sprint(o.Protocol, " ", o.Host, " ", o.ALPN); got != want || err != nil || string(o.Bytes) != opening {
			t.Errorf("%.40q: got %s, %v; want %s", opening, got, err, want)
		}
	}
}

func TestByteByByte(t *testing.T) {
	for _, opening := range []string{string(clientHello(t)), "GET / HTTP/1.1\r\nHost: a.test\r\n"} {
		if o, _ := Read(iotest.OneByteReader(strings.NewReader(opening))); o.Host != "a.test" {
			t.Errorf("%.20q: %+v", opening, o.Protocol)
		}
	}
}

func TestLimit(t *testing.T) {
	if _, err := Read(strings.NewReader("GET / HTTP/1.1\r\nX: " + strings.Repeat("x", maxHello))); !errors.Is(err, errTooLarge) {
		t.Error(err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(clientHello(f))
	f.Add([]byte("GET / HTTP/1.1\r\nHost: a\r\n\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		in := bytes.NewReader(data)
		o, _ := Read(in)
		if rest, _ := io.ReadAll(in); string(o.Bytes)+string(rest) != string(data) {
			t.Fatal("bytes were lost")
		}
		if slow, err := Read(iotest.OneByteReader(bytes.NewReader(data))); o.Protocol == TLS && err == nil && slow.Host != o.Host {
			t.Fatalf("%q at once, %q byte by byte", o.Host, slow.Host)
		}
	})
}
