package accesslog

import (
	"bytes"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

type warningList struct {
	mu    sync.Mutex
	lines []string
}

func (w *warningList) add(warning string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.lines = append(w.lines, warning)
}

func (w *warningList) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return strings.Join(w.lines, "\n")
}

// A smallDisk accepts only as many bytes as it has free.
type smallDisk struct {
	mu      sync.Mutex
	content []byte
	free    int
}

func (d *smallDisk) Write(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	n := min(len(p), d.free)
	d.content = append(d.content, p[:n]...)
	d.free -= n
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func (d *smallDisk) setFree(free int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.free = free
}

func startLog(t *testing.T, s Settings, stdout io.Writer) (*Log, *warningList) {
	out, err := Open(s, stdout)
	labtest.Check(t, err)
	warnings := new(warningList)
	log := New(warnings.add)
	log.SetOutput(out)
	return log, warnings
}

func readFile(t *testing.T, path string) string {
	text, err := os.ReadFile(path)
	labtest.Check(t, err)
	return string(text)
}

func TestLineCutShortByAFullDiskDoesNotCorruptTheNext(t *testing.T) {
	d := &smallDisk{free: 6}
	out := &Output{w: d}
	unwritten, _ := out.write([]byte("one\ntwo\n"))
	labtest.Equal(t, "unwritten as the disk fills", string(unwritten), "o\n")
	unwritten, _ = out.write([]byte("three\n"))
	labtest.Equal(t, "unwritten while it is full", string(unwritten), "three\n")
	d.free = 100
	out.write([]byte("four\n"))
	labtest.Equal(t, "file", string(d.content), "one\ntw\nfour\n")
}

func TestLineCutShortByACrashDoesNotCorruptTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := labtest.File(t, "access.log", `{"time":`)
		log, _ := startLog(t, Settings{Destination: path}, nil)
		log.Record(sampleEntry("/x"))
		log.Close()
		labtest.Equal(t, "file", readFile(t, path), `{"time":`+"\n"+string(jsonOf(sampleEntry("/x"))))
	})
}

func TestFailingLogWarnsAtIntervalsAndWhenItRecovers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := new(smallDisk)
		log, warnings := startLog(t, Settings{Destination: "-"}, disk)
		record := func(lines int) {
			for range lines {
				log.Record(sampleEntry("/x"))
				time.Sleep(time.Second)
			}
		}
		record(70)
		disk.setFree(1 << 20)
		record(2)
		disk.setFree(0)
		record(1)
		log.Close()

		failing := "the access log is failing: " + syscall.ENOSPC.Error()
		want := []string{
			failing + " (lines lost so far: 1)",
			failing + " (lines lost so far: 61)",
			"the access log works again (lines lost so far: 70)",
			failing + " (lines lost so far: 71)",
		}
		labtest.Equal(t, "warnings", warnings.String(), strings.Join(want, "\n"))
	})
}

func TestCloseCountsWhatABlockedDestinationNeverGot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		log, warnings := startLog(t, Settings{Destination: "-"}, writer)
		log.Record(sampleEntry("/being-written"))
		time.Sleep(time.Second)
		log.Record(sampleEntry("/queued"))
		log.Close()
		labtest.Contains(t, warnings.String(), "lines lost so far: 2")
		reader.Close()
		<-log.stopped
	})
}

func TestQueuedLinesStayWithTheOutputThatTheyWereMeantFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var before bytes.Buffer
		log, _ := startLog(t, Settings{Destination: "-"}, &before)
		log.Record(sampleEntry("/last"))
		log.SetOutput(nil)
		log.Close()
		labtest.Contains(t, before.String(), "/last")
	})
}

func TestLogThatCannotBeReopenedWarnsAndKeepsItsFile(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("an open file cannot be moved")
	}
	synctest.Test(t, func(t *testing.T) {
		folder, moved := filepath.Join(t.TempDir(), "logs"), filepath.Join(t.TempDir(), "moved")
		labtest.Check(t, os.Mkdir(folder, 0o700))
		log, warnings := startLog(t, Settings{Destination: filepath.Join(folder, "access.log")}, nil)
		labtest.Check(t, os.Rename(folder, moved))
		log.Reopen()
		log.Record(sampleEntry("/after"))
		log.Close()
		labtest.Contains(t, warnings.String(), "could not be reopened")
		labtest.Contains(t, readFile(t, filepath.Join(moved, "access.log")), "/after")
	})
}
