// Package accesslog writes a line for each journal entry. If the destination blocks or fails, lines are dropped, counted
// and warned of, so that traffic never waits for the log.
package accesslog

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

const (
	maxBacklog = 4 << 20
	batchDelay = 20 * time.Millisecond // lets lines gather into one write
	closeWait  = 2 * time.Second
)

var errBlocked = errors.New("its destination does not take the lines as fast as they come")

// A Log owns one goroutine, which does the writing.
type Log struct {
	needs   atomic.Uint32 // of the output's format
	opens   atomic.Bool   // the output takes lines for tunnels that open
	alarm   *alarm
	wake    chan struct{}
	stopped chan struct{}

	mu      sync.Mutex
	out     *Output
	retired []*Output // to be flushed and closed
	writing []byte    // the batch that the writer has taken, until it has been written
	closed  bool
}

// New returns a Log with no output yet. It calls warn, from a goroutine of its own, when it fails and when it recovers.
func New(warn func(string)) *Log {
	l := &Log{alarm: newAlarm(warn), wake: make(chan struct{}, 1), stopped: make(chan struct{})}
	go l.run()
	return l
}

// SetOutput sends further lines to out, which may be nil. The Log closes it when done with it.
func (l *Log) SetOutput(out *Output) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.replaceOutput(out)
}

// replaceOutput leaves queued lines with the output that they were meant for, unless out is that one reopened: a file that
// has been rotated may be compressed or deleted at any moment.
func (l *Log) replaceOutput(out *Output) {
	old := l.out
	l.out = out
	var needs journal.Needs
	if out != nil {
		needs = out.format.needs
	}
	l.needs.Store(uint32(needs))
	l.opens.Store(out != nil && out.settings.TunnelOpen)
	if old == nil {
		return
	}
	if out != nil && out.settings == old.settings {
		out.backlog, old.backlog = old.backlog, nil
	}
	l.retired = append(l.retired, old)
	l.signal()
}

// Reopen follows a rotation of the log's file. If the new file cannot be opened, it warns and keeps the old one.
func (l *Log) Reopen() {
	l.mu.Lock()
	old := l.out
	l.mu.Unlock()
	if !old.wasRotated() {
		return
	}
	out, err := Open(old.settings, nil)
	if err != nil {
		l.alarm.noteStaleFile(err)
		return
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.out != old { // a reload, or Close, has come between
		out.Close()
		return
	}
	l.replaceOutput(out)
}

// Record queues an entry's line.
func (l *Log) Record(e *journal.Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.out != nil {
		l.queue(l.out.format.closed, e)
	}
}

// RecordOpen implements journal.OpenSink.
func (l *Log) RecordOpen(e *journal.Entry) {
	if !l.opens.Load() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.opens.Load() { // a reload may have come between
		l.queue(l.out.format.opened, e)
	}
}

// Needs implements journal.DemandingSink.
func (l *Log) Needs() journal.Needs { return journal.Needs(l.needs.Load()) }

func (l *Log) queue(appendLine lineFunc, e *journal.Entry) {
	if len(l.out.backlog) >= maxBacklog {
		l.alarm.noteLoss(1, errBlocked)
		return
	}
	l.out.backlog = appendLine(l.out.backlog, e)
	l.signal()
}

func (l *Log) signal() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// run writes the backlogs in batches, until the log is closed.
func (l *Log) run() {
	defer close(l.stopped)
	var spare []byte
	for closed := false; !closed; {
		<-l.wake
		time.Sleep(batchDelay)
		for old := l.oldestRetired(); old != nil; old = l.oldestRetired() {
			l.flush(old, nil)
			old.Close()
			l.dropOldestRetired()
		}

		l.mu.Lock()
		out := l.out
		closed = l.closed && len(l.retired) == 0
		l.mu.Unlock()
		if out != nil {
			spare = l.flush(out, spare)
		}
	}
}

func (l *Log) oldestRetired() *Output {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.retired) == 0 {
		return nil
	}
	return l.retired[0]
}

func (l *Log) dropOldestRetired() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.retired[0] = nil
	l.retired = l.retired[1:]
}

// flush writes an output's backlog. It leaves the output a spare buffer, and returns the one that it took.
func (l *Log) flush(out *Output, spare []byte) []byte {
	l.mu.Lock()
	batch := out.backlog
	out.backlog, l.writing = spare[:0], batch
	l.mu.Unlock()
	if len(batch) == 0 {
		return batch
	}

	unwritten, err := out.write(batch)
	if err != nil {
		l.alarm.noteLoss(countLines(unwritten), err)
	} else {
		l.alarm.noteWritten()
	}
	l.mu.Lock()
	l.writing = nil
	l.mu.Unlock()
	return batch
}

func countLines(lines []byte) int { return bytes.Count(lines, []byte("\n")) }

// Lost returns how many lines could not be written.
func (l *Log) Lost() uint64 { return l.alarm.count() }

// Close writes what is queued, unless the destination blocks. It must be called only once.
func (l *Log) Close() {
	l.mu.Lock()
	l.closed = true
	l.replaceOutput(nil)
	l.signal()
	l.mu.Unlock()
	if !await(l.stopped) {
		l.alarm.noteLoss(l.countQueued(), errBlocked)
	}
	l.alarm.close()
	await(l.alarm.stopped)
}

func (l *Log) countQueued() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	queued := countLines(l.writing)
	for _, out := range l.retired {
		queued += countLines(out.backlog)
	}
	return queued
}

// await reports whether a goroutine has stopped in time.
func await(stopped <-chan struct{}) bool {
	select {
	case <-stopped:
		return true
	case <-time.After(closeWait):
		return false
	}
}
