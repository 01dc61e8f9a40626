// Package accesslog writes a line for each journal entry. If the destination blocks, lines are dropped and
// counted, so that traffic never waits for the log.
package accesslog

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"

	"github.com/svcbproxy/svcbproxy/internal/base/writable"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

const (
	maxBacklog = 4 << 20
	batchDelay = 20 * time.Millisecond // lets lines gather into one write
	closeWait  = 2 * time.Second
)

// A Log owns one goroutine, which does the writing.
type Log struct {
	lost    atomic.Uint64
	wake    chan struct{}
	stopped chan struct{}

	mu      sync.Mutex
	out     *Output
	backlog []byte
	closed  bool
}

// An Output is where lines go: text if that is a terminal, otherwise JSON.
type Output struct {
	w           io.Writer
	format      func([]byte, *journal.Entry) []byte
	file        *os.File // if it was opened here
	partialLine bool     // the last write stopped in the middle of a line
}

// Open opens a destination: a file to append to, "-" for stdout, "stderr", or "off", which gives nil.
func Open(destination string, stdout io.Writer) (*Output, error) {
	out := &Output{w: stdout, format: newJSONFormat().append}
	switch destination {
	case "off":
		return nil, nil
	case "-":
	case "stderr":
		out.w = os.Stderr
	default:
		file, err := os.OpenFile(destination, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640)
		if err != nil {
			return nil, err
		}
		out.w, out.file = file, file
	}
	if file, ok := out.w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		out.format = appendText
	}
	return out, nil
}

// Check reports why Open would fail. It leaves no file behind.
func Check(destination string) error {
	if destination == "off" || destination == "-" || destination == "stderr" {
		return nil
	}
	if _, err := os.Stat(filepath.Dir(destination)); err != nil {
		return fmt.Errorf("the access log's folder: %w", err)
	}
	if err := writable.File(destination); err != nil {
		return fmt.Errorf("the access log: %w", err)
	}
	return nil
}

// Close closes the file, if there is one.
func (o *Output) Close() {
	if o != nil && o.file != nil {
		o.file.Close()
	}
}

// New returns a Log with no output yet.
func New() *Log {
	l := &Log{wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	go l.run()
	return l
}

// SetOutput sends the lines not yet written to out, which may be nil. The Log closes it when done with it.
func (l *Log) SetOutput(out *Output) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.out = out
	l.signal()
}

// Record queues an entry's line.
func (l *Log) Record(e *journal.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.out == nil || l.closed:
	case len(l.backlog) >= maxBacklog:
		l.lost.Add(1)
	default:
		l.backlog = l.out.format(l.backlog, e)
		l.signal()
	}
}

func (l *Log) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// run writes the backlog in batches, until the log is closed.
func (l *Log) run() {
	defer close(l.stopped)
	var out *Output
	var batch []byte
	for closed := false; !closed; {
		<-l.wake
		time.Sleep(batchDelay)
		previous := out

		l.mu.Lock()
		batch, l.backlog = l.backlog, batch[:0] // swap the two buffers
		out, closed = l.out, l.closed
		l.mu.Unlock()

		if previous != out {
			previous.Close()
		}
		if out != nil && len(batch) > 0 {
			unwritten := out.write(batch)
			l.lost.Add(uint64(bytes.Count(unwritten, []byte("\n"))))
		}
	}
	out.Close()
}

// write returns the bytes that it could not write. If a full disk cut the last line short, it ends that line first, so
// that the next one stays valid.
func (o *Output) write(lines []byte) (unwritten []byte) {
	if o.partialLine {
		if _, err := io.WriteString(o.w, "\n"); err != nil {
			return lines
		}
	}
	n, _ := o.w.Write(lines)
	o.partialLine = n > 0 && lines[n-1] != '\n'
	return lines[n:]
}

// Lost returns how many lines could not be written.
func (l *Log) Lost() uint64 { return l.lost.Load() }

// Close writes what is queued, unless the destination blocks.
func (l *Log) Close() {
	l.mu.Lock()
	l.closed = true
	l.signal()
	l.mu.Unlock()
	select {
	case <-l.stopped:
	case <-time.After(closeWait):
	}
}
