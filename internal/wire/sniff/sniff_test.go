package sniff

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func clientHello(t testing.TB) []byte {
	client, server := net.Pipe()
	defer server.Close()
	go tls.Client(client, &tls.Config{ServerName: "A.test", NextProtos: []string{"h2", "x"}}).Handshake()
	buf := make([]byte, maxHello)
	n, err := server.Read(buf)
	if err != nil {
		t.Fatal(err)
	}
	return buf[:n]
}

// waitingClient stands for a client that now expects an answer.
type waitingClient struct{ t *testing.T }

func (w waitingClient) Read([]byte) (int, error) {
	w.t.Error("Read asked for more after it could tell the protocol")
	return 0, io.EOF
}

func TestDecidesWithoutWaitingForMore(t *testing.T) {
	tests := []struct {
		name, firstBytes string
		want             FirstBytes
	}{
		{"ClientHello", string(clientHello(t)), FirstBytes{Protocol: TLS, Host: "a.test", ALPN: []string{"h2", "x"}}},
		{"HTTP with Host", "GET / HTTP/1.1\r\nhost: A.test:81\r\n", FirstBytes{Protocol: HTTP, Host: "a.test"}},
		{"HTTP without Host", "PROPFIND /a HTTP/1.0\r\n\r\n", FirstBytes{Protocol: HTTP}},
		{"HTTP/2 preface", "PRI * HTTP/2.0\r\n", FirstBytes{Protocol: Other}},
		{"RTSP", "OPTIONS * RTSP/1.0\r\n", FirstBytes{Protocol: Other}},
		{"SSH", "SSH-", FirstBytes{Protocol: Other}},
		{"Redis", "GET key", FirstBytes{Protocol: Other}},
		{"ServerHello", "\x16\x03\x01\x00\x04\x02\x00\x00\x00", FirstBytes{Protocol: Other}},
		{"malformed ClientHello", "\x16\x03\x01\x00\x05\x01\x00\x00\x01x", FirstBytes{Protocol: Other}},
	}
	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			got, err := Read(io.MultiReader(strings.NewReader(test.firstBytes), waitingClient{t}))
			if err != nil || string(got.Bytes) != test.firstBytes {
				t.Fatalf("read %.40q, %v", got.Bytes, err)
			}
			want := test.want
			if got.Protocol != want.Protocol || got.Host != want.Host || !slices.Equal(got.ALPN, want.ALPN) {
				t.Errorf("got protocol %d, host %q, ALPN %q; want %+v", got.Protocol, got.Host, got.ALPN, want)
			}
		})
	}
}

func TestFindsTheHostWhenBytesArriveOneByOne(t *testing.T) {
	for _, firstBytes := range []string{string(clientHello(t)), "GET / HTTP/1.1\r\nHost: a.test\r\n"} {
		if first, _ := Read(iotest.OneByteReader(strings.NewReader(firstBytes))); first.Host != "a.test" {
			t.Errorf("%.20q: %+v", firstBytes, first.Protocol)
		}
	}
}

func TestHeadOverTheLimitIsRefused(t *testing.T) {
	head := "GET / HTTP/1.1\r\nX: " + strings.Repeat("x", maxHello)
	if _, err := Read(strings.NewReader(head)); !errors.Is(err, errTooLarge) {
		t.Error(err)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(clientHello(f))
	f.Add([]byte("GET / HTTP/1.1\r\nHost: a\r\n\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		in := bytes.NewReader(data)
		first, _ := Read(in)
		if rest, _ := io.ReadAll(in); string(first.Bytes)+string(rest) != string(data) {
			t.Fatal("bytes were lost")
		}
		slow, err := Read(iotest.OneByteReader(bytes.NewReader(data)))
		if first.Protocol == TLS && err == nil && slow.Host != first.Host {
			t.Fatalf("%q at once, %q byte by byte", first.Host, slow.Host)
		}
	})
}

func TestWatcherFindsTheNameHoweverTheHelloIsCut(t *testing.T) {
	hello := clientHello(t)
	for _, size := range []int{1, 5, 1024, len(hello)} {
		var watcher HelloWatcher
		var name string
		var done bool
		buffer := make([]byte, size) // reused, as the relay's is
		for piece := range slices.Chunk(hello, size) {
			if done {
				t.Fatalf("in pieces of %d: done before the end", size)
			}
			name, done = watcher.Feed(buffer[:copy(buffer, piece)])
		}
		if name != "a.test" || !done {
			t.Errorf("in pieces of %d: got %q, %v", size, name, done)
		}
	}
}

func TestWatcherGivesUpOnOtherProtocolsAtOnce(t *testing.T) {
	name, done := new(HelloWatcher).Feed([]byte("S"))
	if name != "" || !done {
		t.Errorf("got %q, %v", name, done)
	}
}
