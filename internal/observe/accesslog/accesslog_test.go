package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"
	"unicode"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// sampleEntry returns an upgraded request that failed. text is both its path and its error.
func sampleEntry(text string) *journal.Entry {
	return &journal.Entry{
		Door:   journal.DoorHTTP,
		Client: netip.MustParseAddrPort("127.0.0.1:50000"),
		Method: "GET",
		Origin: svcbresolve.Origin{Scheme: "http", Host: "a.test", Port: 80},
		Path:   text,
		Route: dial.Route{
			Endpoint: &svcbresolve.Endpoint{Kind: svcbresolve.KindService, Target: "b.test", Port: 8443},
			Addr:     netip.IPv6Loopback(),
			Protocol: "h3",
			ECH:      dial.ECHAccepted,
		},
		Upgrade:  "originate",
		Status:   200,
		Duration: 12 * time.Millisecond,
		Err:      fault.Terminated.Errorf("%s", text),
	}
}

func jsonOf(e *journal.Entry) []byte { return newJSONFormat().append(nil, e) }

func TestTextLine(t *testing.T) {
	want := "00:00:00 http    GET http://a.test/x -> b.test:8443 (::1) h3 ech=accepted upgrade=originate 200 " +
		"0 B up, 0 B down, 12ms TERMINATED: /x\n"
	labtest.Equal(t, "line", string(appendText(nil, sampleEntry("/x"))), want)
}

func TestJSONLine(t *testing.T) {
	want := `{"time":"0001-01-01T00:00:00Z","door":"http","client":"127.0.0.1:50000","method":"GET",` +
		`"origin":"http://a.test","path":"/x","endpoint":"b.test:8443","address":"::1","svcb":"service",` +
		`"protocol":"h3","ech":"accepted","upgrade":"originate","status":200,"sent":0,"received":0,` +
		`"duration_us":12000,"outcome":"terminated","error":"/x"}` + "\n"
	labtest.Equal(t, "line", string(jsonOf(sampleEntry("/x"))), want)
}

func TestBlockedDestinationDropsAndCountsLines(t *testing.T) {
	// On the fake clock, Close cannot time out while lines are still being written.
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		out, err := Open(Settings{Destination: "-"}, writer)
		labtest.Check(t, err)
		var warnings warningList
		log := New(warnings.add)
		log.SetOutput(out)
		entry := sampleEntry("/x")
		log.Record(entry)
		time.Sleep(batchDelay)
		synctest.Wait() // the log is now blocked in its first write

		overflowing := 2 * maxBacklog / len(jsonOf(entry))
		for range overflowing {
			log.Record(entry)
		}
		written := make(chan int)
		go func() {
			all, _ := io.ReadAll(reader)
			written <- bytes.Count(all, []byte("\n"))
		}()
		log.Close()
		writer.Close()

		labtest.Contains(t, warnings.String(), "the access log is failing: its destination does not take")
		labtest.Equal(t, "some lines were lost", log.Lost() > 0, true)
		labtest.Equal(t, "lines written or lost", <-written+int(log.Lost()), 1+overflowing)
	})
}

func FuzzClientTextCannotBreakALine(f *testing.F) {
	f.Add("/\"\\\n\x1b[2J\xff\x7f\u0085\u202e")
	f.Fuzz(func(t *testing.T, text string) {
		jsonLine := jsonOf(sampleEntry(text))
		var parsed struct{ Path string }
		labtest.Check(t, json.Unmarshal(jsonLine, &parsed))
		validUTF8 := string([]rune(text))
		labtest.Equal(t, "path", parsed.Path, validUTF8)
		labtest.Equal(t, "the first control character", bytes.IndexFunc(jsonLine, unicode.IsControl), len(jsonLine)-1)

		textLine := strings.TrimSuffix(string(appendText(nil, sampleEntry(text))), "\n")
		if strings.ContainsAny(textLine, "\n\r\x1b\u202e") {
			t.Errorf("control characters in %q", textLine)
		}
	})
}

func BenchmarkJSONLine(b *testing.B) {
	entry := sampleEntry("/assets/app.js")
	entry.Start, entry.Err = time.Now(), nil
	format := newJSONFormat()
	var line []byte
	for b.Loop() {
		line = format.append(line[:0], entry)
	}
}
