package connect

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/dunglas/httpsfv"
	"github.com/quic-go/quic-go/quicvarint"
)

type writeRecorder [][]byte

func (w *writeRecorder) Write(p []byte) (int, error) {
	*w = append(*w, bytes.Clone(p))
	return len(p), nil
}

func TestEstablishedIsOneWrite(t *testing.T) {
	var w writeRecorder
	err := Established(&w, Status{Proxy: "p", NextHop: "[::1]:443"})
	want := "HTTP/1.1 200 Connection established\r\nProxy-Status: p; next-hop=\"[::1]:443\"\r\n\r\n"
	if err != nil || len(w) != 1 || string(w[0]) != want {
		t.Errorf("wrote %q, %v", w, err)
	}
}

func FuzzStatusIsAStructuredField(f *testing.F) {
	f.Add("say \"no\"\r\nX: é\\")
	f.Fuzz(func(t *testing.T, text string) {
		field := Status{Proxy: "p", Error: "dns_error", NextHop: text, Details: text}.String()
		if list, err := httpsfv.UnmarshalList([]string{field}); err != nil || len(list) != 1 {
			t.Fatalf("%s: %v", field, err)
		}
	})
}

func TestParseUDPTarget(t *testing.T) {
	for target, want := range map[string]string{
		udpPath + "A.test/443/":                        "a.test 443 <nil>",
		"https://proxy.test" + udpPath + "%3A%3A1/53/": "::1 53 <nil>",
	} {
		host, port, err := ParseUDPTarget(target)
		if fmt.Sprint(host, " ", port, " ", err) != want {
			t.Errorf("%s: %s, %d, %v", target, host, port, err)
		}
	}
}

func TestParseUDPTargetRefusesOtherPaths(t *testing.T) {
	for _, target := range []string{
		"/", udpPath + "a.test/", udpPath + "a.test/0/", udpPath + "a%2Fb/1/", udpPath + "a.test/1/x/",
	} {
		if _, _, err := ParseUDPTarget(target); err == nil {
			t.Errorf("%s was accepted", target)
		}
	}
}

func FuzzUDPTarget(f *testing.F) {
	f.Add(udpPath + "%3A%3A1/53/")
	f.Fuzz(func(t *testing.T, target string) {
		host, port, err := ParseUDPTarget(target)
		if err == nil && (host == "" || port == 0) {
			t.Fatalf("%q gave %q, %d", target, host, port)
		}
	})
}

type bufferStream struct{ bytes.Buffer }

func (*bufferStream) Close() error { return nil }

func TestLargeDatagramOfAnotherContextIsSkipped(t *testing.T) {
	const size, otherContext = 100_000, 2
	stream := new(bufferStream)
	stream.Write(quicvarint.Append([]byte{capsuleDatagram}, size))
	stream.Write(bytes.Repeat([]byte{otherContext}, size))
	flow := NewCapsules(stream)
	flow.WritePacket([]byte("next"))

	payload, err := flow.ReadPacket()
	if err != nil || string(payload) != "next" {
		t.Errorf("read %q, %v", payload, err)
	}
}

func FuzzCapsules(f *testing.F) {
	f.Add([]byte("\x17\x02??\x00\x03\x02no\x00\x03\x00ok"))
	f.Fuzz(func(t *testing.T, data []byte) {
		in := NewCapsules(&bufferStream{*bytes.NewBuffer(data)})
		echo := NewCapsules(new(bufferStream))
		for {
			payload, err := in.ReadPacket()
			if err != nil {
				break
			}
			echo.WritePacket(payload)
			if again, err := echo.ReadPacket(); err != nil || !bytes.Equal(again, payload) {
				t.Fatalf("%q came back as %q, %v", payload, again, err)
			}
		}
		if _, err := echo.ReadPacket(); err != io.EOF {
			t.Fatal(err)
		}
	})
}
