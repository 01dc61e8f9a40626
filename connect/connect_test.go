package connect

import (
	"bytes"
	"fmt"
	"io"
	"testing"

	"github.com/dunglas/httpsfv"
)

type writes [][]byte

func (w *writes) Write(p []byte) (int, error) {
	*w = append(*w, bytes.Clone(p))
	return len(p), nil
}

func TestEstablishedIsOneWrite(t *testing.T) {
	var w writes
	err := Established(&w, Status{Proxy: "p", NextHop: "[::1]:443"})
	if want := "HTTP/1.1 200 Connection established\r\nProxy-Status: p; next-hop=\"[::1]:443\"\r\n\r\n"; err != nil || len(w) != 1 || string(w[0]) != want {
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
		udpPath + "A.test/443/": "a.test 443 <nil>", "https://proxy.test" + udpPath + "%3A%3A1/53/": "::1 53 <nil>",
	} {
		if host, port, err := ParseUDPTarget(target); fmt.Sprint(host, " ", port, " ", err) != want {
			t.Errorf("%s: %s, %d, %v", target, host, port, err)
		}
	}
	for _, target := range []string{"/", udpPath + "a.test/", udpPath + "a.test/0/", udpPath + "a%2Fb/1/", udpPath + "a.test/1/x/"} {
		if _, _, err := ParseUDPTarget(target); err == nil {
			t.Errorf("%s was accepted", target)
		}
	}
}

func FuzzUDPTarget(f *testing.F) {
	f.Add(udpPath + "%3A%3A1/53/")
	f.Fuzz(func(t *testing.T, target string) {
		if host, port, err := ParseUDPTarget(target); err == nil && (host == "" || port == 0) {
			t.Fatalf("%q gave %q, %d", target, host, port)
		}
	})
}

type buffer struct{ bytes.Buffer }

func (*buffer) Close() error { return nil }

func FuzzCapsules(f *testing.F) {
	f.Add([]byte("\x17\x02??\x00\x03\x02no\x00\x03\x00ok"))
	f.Fuzz(func(t *testing.T, data []byte) {
		in, loop := NewCapsules(&buffer{*bytes.NewBuffer(data)}), NewCapsules(new(buffer))
		for payload, err := in.ReadPacket(); err == nil; payload, err = in.ReadPacket() {
			loop.WritePacket(payload)
			if again, err := loop.ReadPacket(); err != nil || !bytes.Equal(again, payload) {
				t.Fatalf("%q came back as %q, %v", payload, again, err)
			}
		}
		if _, err := loop.ReadPacket(); err != io.EOF {
			t.Fatal(err)
		}
	})
}
