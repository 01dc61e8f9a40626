package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

func entry(text string) *journal.Entry {
	return &journal.Entry{
		Door: journal.DoorHTTP, Method: "GET", Origin: svcbresolve.Origin{Scheme: "http", Host: "a.test", Port: 80}, Path: text,
		Route:   dial.Route{Endpoint: &svcbresolve.Endpoint{Target: "b.test", Port: 8443}, Addr: netip.IPv6Loopback(), Protocol: "h3", ECH: dial.ECHAccepted},
		Upgrade: "originate", Status: 200, Duration: 12 * time.Millisecond, Err: fault.Terminated.Errorf("%s", text),
	}
}

func TestText(t *testing.T) {
	labtest.Equal(t, "line", string(appendText(nil, entry("/x"))),
		"00:00:00 http    GET http://a.test/x -> b.test:8443 (::1) h3 ech=accepted upgrade=originate 200 0 B up, 0 B down, 12ms TERMINATED: /x\n")
}

func TestBlockedDestinationCostsCountedLines(t *testing.T) {
	reader, writer := io.Pipe()
	out, err := Open("-", writer)
	labtest.Check(t, err)
	log := New()
	log.SetOutput(out)
	const lines = 60000
	for range lines {
		log.Record(entry("/x"))
	}
	written := make(chan int)
	go func() { all, _ := io.ReadAll(reader); written <- bytes.Count(all, []byte("\n")) }()
	log.Close()
	writer.Close()
	if got := <-written; log.Lost() == 0 || got+int(log.Lost()) != lines {
		t.Errorf("%d written and %d lost, of %d", got, log.Lost(), lines)
	}
}

func FuzzTextStaysText(f *testing.F) {
	f.Add("/\"\\\n\x1b[2J\xff\u0085\u202e")
	f.Fuzz(func(t *testing.T, text string) {
		var parsed struct{ Path string }
		line := appendJSON(nil, entry(text))
		if err := json.Unmarshal(line, &parsed); err != nil || parsed.Path != string([]rune(text)) || bytes.Count(line, []byte("\n")) != 1 {
			t.Fatalf("%s: %v", line, err)
		}
		if line := appendText(nil, entry(text)); strings.ContainsAny(string(line[:len(line)-1]), "\n\r\x1b\u202e") {
			t.Fatalf("%q", line)
		}
	})
}

// A disk takes so many bytes.
type disk struct {
	content []byte
	free    int
}

func (d *disk) Write(p []byte) (int, error) {
	n := min(len(p), d.free)
	if d.content, d.free = append(d.content, p[:n]...), d.free-n; n < len(p) {
		return n, io.ErrShortWrite
	}
	return n, nil
}

func TestTornLineSpoilsNoOther(t *testing.T) {
	d := &disk{free: 6}
	out := &Output{w: d}
	labtest.Equal(t, "unwritten", string(out.write([]byte("one\ntwo\n")))+string(out.write([]byte("three\n"))), "o\nthree\n")
	d.free = 100
	out.write([]byte("four\n"))
	labtest.Equal(t, "file", string(d.content), "one\ntw\nfour\n")
}
