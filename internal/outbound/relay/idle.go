package relay

import (
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	idleChecks = 4 // per idle period
	// idleAfterFailure is the idle time-out once a side has been cut off. The other side may still take what is left for
	// it, but one that does not read must learn of the failure too.
	idleAfterFailure = 4 * time.Second
)

func (t *tunnel) startIdleClock() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.idleTimer = time.AfterFunc(t.idle/idleChecks, t.checkIdle)
}

// shortenIdleClock starts the clock again, with idleAfterFailure. The caller holds t.mu.
func (t *tunnel) shortenIdleClock() {
	if t.idle <= idleAfterFailure {
		return
	}
	t.idle = idleAfterFailure
	t.progress = t.measureProgress()
	t.quietChecks = 0
	t.idleTimer.Reset(t.idle / idleChecks)
}

func (t *tunnel) checkIdle() {
	if t.countCheck() {
		t.abort(fault.ErrIdle)
	}
}

// countCheck reports whether the tunnel is idle, and otherwise schedules the next check.
func (t *tunnel) countCheck() (idle bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.phase >= closing {
		return false
	}
	progress := t.measureProgress()
	if progress == t.progress {
		t.quietChecks++
	} else {
		t.progress = progress
		t.quietChecks = 0
	}
	if t.quietChecks >= idleChecks {
		return true
	}
	t.idleTimer.Reset(t.idle / idleChecks)
	return false
}

// measureProgress returns a number that changes when bytes are read, or leave a send queue. Reads alone would not do,
// since they stop for as long as a slow peer drains the kernel's buffers. Bytes for a failed side do not count.
func (t *tunnel) measureProgress() (progress int64) {
	for _, to := range [...]*side{&t.client, &t.server} {
		if to.failure == nil {
			progress += t.opposite(to).count.Load() + sock.Progress(to.conn)
		}
	}
	return progress
}
