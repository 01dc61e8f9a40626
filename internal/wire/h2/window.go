package h2

import "time"

const (
	minWindow  = 256 << 10
	maxWindow  = 16 << 20
	connWindow = 1 << 30
	// headroom is the window as a multiple of what is read in the shortest round trip. It lets the pace rise, and
	// allows for round trips that take longer.
	headroom = 3
	// minPeriod is the shortest time over which a pace is taken. In a shorter one, a reader that catches up on what is
	// buffered would seem as fast as memory.
	minPeriod = 20 * time.Millisecond
)

// A window is a stream's receive window. Its size is what a download holds when its reader pauses, since credit cannot be
// taken back, and also the most that can arrive in a round trip. So it follows the reader's pace, up and down.
type window struct {
	size   int64
	credit int64 // what the origin may still send

	total  int64 // bytes read
	recent int64 // bytes read since
	since  time.Time

	// Data beyond the credit from before a refill answers that refill, which times a round trip without a ping.
	refilled  time.Time // zero while none is being timed
	oldCredit int64
}

func newWindow() window { return window{size: minWindow, credit: minWindow} }

// tune notes that n bytes have been read.
func (w *window) tune(n int, now time.Time, rtt time.Duration) {
	if w.since.IsZero() {
		w.since = now
	}
	w.total += int64(n)
	w.recent += int64(n)
	elapsed, period := now.Sub(w.since), max(rtt, minPeriod)
	perRoundTrip := int64(float64(w.recent) * float64(rtt) / float64(max(elapsed, period)))
	floor := w.size
	if elapsed > period {
		floor -= floor / 4 // gradually, since one slow period may be only a lost packet
		w.recent, w.since = 0, now
	}
	// A client that never reads seems fast until its socket's buffers are full, so a window has to be earned.
	wanted := min(headroom*perRoundTrip, w.total, maxWindow)
	w.size = max(wanted, floor, minWindow)
}

// refill returns the credit to give to the origin now, if it is worth a frame, when buffered bytes wait to be read.
func (w *window) refill(buffered int) int64 {
	increment := w.size - w.credit - int64(buffered)
	if increment < min(w.size/4, minWindow) {
		return 0
	}
	if w.refilled.IsZero() {
		w.refilled, w.oldCredit = time.Now(), w.credit
	}
	w.credit += increment
	return increment
}

// spend notes that n bytes have arrived. If they answer a refill, it returns when that was given.
func (w *window) spend(n int64) (refilled time.Time, answered bool) {
	w.credit -= n
	w.oldCredit -= n
	if w.refilled.IsZero() || w.oldCredit >= 0 {
		return time.Time{}, false
	}
	refilled, w.refilled = w.refilled, time.Time{}
	return refilled, true
}
