package relay

import (
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const idleChecks = 4 // per idle period

// A reset waits behind the bytes before it, so a side that does not read would never learn of it. These bound its pauses.
const (
	// pauseWhenQueued holds once all that the broken side sent is in the other's send queue. That may be a whole answer,
	// whose sender saw it acknowledged.
	pauseWhenQueued = 30 * time.Second
	// pauseWhenStuck holds while it does not even fit there. Its sender was most likely blocked, and gave up.
	pauseWhenStuck = 4 * time.Second
)

// idleLimit returns how long the tunnel may make no progress in its present state. The caller holds t.mu.
func (t *tunnel) idleLimit() time.Duration {
	limit := t.idle
	for _, s := range [...]*side{&t.client, &t.server} {
		if s.failure == nil {
			continue
		}
		complete := s.sentEOF || sock.StoppedReading(s.failure)
		switch {
		case s.dropped == maxDropped:
			limit = min(limit, pauseWhenStuck)
		case complete: // the rest of its stream is worth the whole time-out
		case s.copied:
			limit = min(limit, pauseWhenQueued)
		default:
			limit = min(limit, pauseWhenStuck)
		}
	}
	return limit
}

// adjustIdleClock starts the clock again if the limit is no longer the given one. The caller holds t.mu.
func (t *tunnel) adjustIdleClock(oldLimit time.Duration) {
	limit := t.idleLimit()
	if limit == oldLimit || t.phase >= closing {
		return
	}
	t.progress = t.measureProgress()
	t.quietChecks = 0
	t.idleTimer.Reset(limit / idleChecks)
}

func (t *tunnel) checkIdle() {
	if t.countCheck() {
		t.Abort(fault.ErrIdle)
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
	t.idleTimer.Reset(t.idleLimit() / idleChecks)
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
