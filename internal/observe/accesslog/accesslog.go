// Package accesslog writes a line for each journal entry. A destination that blocks costs lines, never traffic.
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
	w      io.Writer
	format func([]byte, *journal.Entry) []byte
	file   *os.File // if it was opened here
	torn   bool
}

// Open opens a destination: a file to append to, "-" for stdout, or "off", which gives nil.
func Open(destination string, stdout io.Writer) (*Output, error) {
	out := &Output{w: stdout, format: appendJSON}
	switch destination {
	case "off":
		return nil, nil
	case "-":
	default:
		var err error
		if out.file, err = os.OpenFile(destination, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o640); err != nil {
			return nil, err
		}
		out.w = out.file
	}
	if file, ok := out.w.(*os.File); ok && term.IsTerminal(int(file.Fd())) {
		out.format = appendText
	}
	return out, nil
}

// Check reports a destination that is a folder, or whose folder is missing. It creates nothing.
func Check(destination string) error {
	if _, err := os.Stat(filepath.Dir(destination)); err != nil {
		return fmt.Errorf("the access log's folder: %w", err)
	}
	if info, err := os.Stat(destination); err == nil && info.IsDir() && destination != "off" {
		return fmt.Errorf("the access log %s is a folder", destination)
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

func (l *Log) run() {
	defer close(l.stopped)
	var out *Output
	var batch []byte
	for closed := false; !closed; {
		<-l.wake
		time.Sleep(batchDelay)
		l.mu.Lock()
		previous := out
		batch, l.backlog, out, closed = l.backlog, batch[:0], l.out, l.closed
		l.mu.Unlock()
		if previous != out {
			previous.Close()
		}
		if out != nil && len(batch) > 0 {
			l.lost.Add(uint64(bytes.Count(out.write(batch), []byte("\n"))))
		}
	}
	out.Close()
}

// write returns what it could not. A line that a full disk tore is ended first, or it would spoil the next.
func (o *Output) write(lines []byte) (unwritten []byte) {
	if o.torn {
		if _, err := io.WriteString(o.w, "\n"); err != nil {
			return lines
		}
	}
	n, _ := o.w.Write(lines)
	o.torn = n > 0 && lines[n-1] != '\n'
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
