//go:build !386

package sock

import (
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// epoch is what deadlines are counted from, so that they follow the monotonic clock and fit an atomic.
var epoch = time.Now()

// toDeadline returns t in nanoseconds since epoch. Zero means no deadline.
func toDeadline(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return max(1, int64(t.Sub(epoch)))
}

// A waiter parks the goroutine that reads, or the one that writes, until its Conn has an event or its deadline passes.
// Wake-ups may be spurious, so the caller tries its operation again in a loop.
type waiter struct {
	wake     chan struct{}
	deadline atomic.Int64 // from toDeadline

	mu    sync.Mutex // held through a Read, Write or Accept, so that at most one goroutine waits
	timer *time.Timer
}

func (w *waiter) signal() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *waiter) setDeadline(t time.Time) {
	w.deadline.Store(toDeadline(t))
	w.signal()
}

func (w *waiter) expired() error {
	deadline := w.deadline.Load()
	if deadline != 0 && deadline <= int64(time.Since(epoch)) {
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (w *waiter) wait() { w.waitOrDone(nil) }

// waitOrDone waits for a signal, the deadline, or done, which may be nil. The timer runs only during the wait, so a
// deadline costs nothing on a socket that is ready.
func (w *waiter) waitOrDone(done <-chan struct{}) {
	willBlock := len(w.wake) == 0
	if willBlock && w.deadline.Load() != 0 {
		left := time.Duration(w.deadline.Load()) - time.Since(epoch)
		if w.timer == nil {
			w.timer = time.AfterFunc(left, w.signal)
		} else {
			w.timer.Reset(left)
		}
		defer w.timer.Stop()
	}
	if done == nil {
		<-w.wake
		return
	}
	select {
	case <-w.wake:
	case <-done:
	}
}
