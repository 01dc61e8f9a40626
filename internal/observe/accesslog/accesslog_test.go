package accesslog

import (
	"bytes"
	"encoding/json"
	"io"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/dial"
	"github.com/svcbproxy/svcbproxy/svcbresolve"
)

// sampleEntry returns an upgraded request that failed. text is both its path and its error.
func sampleEntry(text string) *journal.Entry {
	return &journal.Entry{
		RequestID: journal.RequestID{0: 1, 7: 0xff},
		Start:     time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC),
		Door:      journal.DoorHTTP,
		Client:    netip.MustParseAddrPort("127.0.0.1:50000"),
		Method:    "GET",
		Origin:    svcbresolve.Origin{Scheme: "http", Host: "a.test", Port: 80},
		Path:      text,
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

func TestLineOfEachFormat(t *testing.T) {
	const text = "http    GET http://a.test/x -> b.test:8443 (::1) h3 ech=accepted upgrade=originate 200 " +
		"0 B up, 0 B down, 12ms TERMINATED: /x id=01000000000000ff"
	for _, tt := range []struct {
		format   string
		terminal bool
		want     string
	}{
		{"auto", true, "03:04:05 " + text},
		{"text", false, "2026-01-02T03:04:05.000Z 127.0.0.1:50000 " + text},
		{"auto", false, `{"time":"2026-01-02T03:04:05Z","id":"01000000000000ff","door":"http","client":"127.0.0.1:50000",` +
			`"method":"GET","origin":"http://a.test","path":"/x","endpoint":"b.test:8443","address":"::1","svcb":"service",` +
			`"protocol":"h3","ech":"accepted","upgrade":"originate","status":200,"sent":0,"received":0,` +
			`"duration_us":12000,"outcome":"terminated","error":"/x"}`},
		{"squid", true, "1767323045.012     12 127.0.0.1 TCP_MISS/200 0 GET http://a.test/x - HIER_DIRECT/::1 -"},
		{"combined", false, `127.0.0.1 - - [02/Jan/2026:03:04:05 +0000] "GET http://a.test/x HTTP/1.1" 200 0 "-" "-" TCP_MISS:HIER_DIRECT`},
	} {
		labtest.Equal(t, tt.format, string(newFormat(tt.format, tt.terminal).closed(nil, sampleEntry("/x"))), tt.want+"\n")
	}
}

func TestTunnelOpenIsRefusedWithSquidsFormats(t *testing.T) {
	for _, format := range []string{"squid", "combined"} {
		labtest.ErrorContains(t, Check(Settings{Destination: "-", Format: format, TunnelOpen: true}), "needs log-format json or text")
	}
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
	f.Add("/\"\\\n\x1b[2J\xff\x7f\u0085\u202e a\u2028\u2029\u2066\u200f\U000e0001é")
	f.Fuzz(func(t *testing.T, text string) {
		entry := sampleEntry(text)
		entry.User, entry.Fields = text, &journal.Fields{Referer: text, UserAgent: text, ContentType: text}
		var parsed struct{ Path string }
		labtest.Check(t, json.Unmarshal(jsonOf(entry), &parsed))
		validUTF8 := string([]rune(text))
		labtest.Equal(t, "path", parsed.Path, validUTF8)
		labtest.Equal(t, "Squid's fields", len(bytes.Fields(appendSquid(nil, entry))), 10)
		labtest.Equal(t, "quotes in combined", bytes.Count(appendCombined(nil, entry), []byte(`"`)), 6)

		for _, name := range Formats {
			line := newFormat(name, false).closed(nil, entry)
			firstUnprintable := bytes.IndexFunc(line, func(c rune) bool { return !unicode.IsPrint(c) })
			if firstUnprintable != len(line)-1 || !utf8.Valid(line) {
				t.Errorf("%s is not one printable line: %q", name, line)
			}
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
