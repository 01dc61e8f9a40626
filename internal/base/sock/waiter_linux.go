//go:build !386

package sock

import (
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// start is what deadlines are counted from, so that they follow the monotonic clock and fit an atomic.
var start = time.Now()

func sinceStart(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return max(1, int64(t.Sub(start)))
}

// A gate is where the reader, or the writer, of a Conn waits. A wake-up only means that it should look again.
type gate struct {
	wake     chan struct{}
	deadline atomic.Int64

	turn  sync.Mutex // held by the one who may wait
	timer *time.Timer
}

func (g *gate) signal() {
	select {
	case g.wake <- struct{}{}:
	default:
	}
}

func (g *gate) setDeadline(t time.Time) {
	g.deadline.Store(sinceStart(t))
	g.signal()
}

func (g *gate) expired() error {
	if deadline := g.deadline.Load(); deadline != 0 && deadline <= int64(time.Since(start)) {
		return os.ErrDeadlineExceeded
	}
	return nil
}

func (g *gate) wait() { g.waitOr(nil) }

// waitOr runs a timer only while it waits, so a deadline costs nothing on a socket that is ready.
func (g *gate) waitOr(done <-chan struct{}) {
	if len(g.wake) == 0 && g.deadline.Load() != 0 {
		left := time.Duration(g.deadline.Load()) - time.Since(start)
		if g.timer == nil {
			g.timer = time.AfterFunc(left, g.signal)
		} else {
			g.timer.Reset(left)
		}
		defer g.timer.Stop()
	}
	if done == nil {
		<-g.wake
		return
	}
	select {
	case <-g.wake:
	case <-done:
	}
}
