package accesslog

import (
	"fmt"
	"sync"
	"time"
)

const (
	alarmInterval = time.Minute // between two warnings of lost lines
	maxNotices    = 16          // that wait for a stderr which blocks
)

// An alarm counts lost lines and warns of them. Its methods never block: it owns a goroutine that does the telling.
type alarm struct {
	notices chan string
	stopped chan struct{}

	mu       sync.Mutex
	lost     uint64
	told     uint64 // how many of those a warning has counted
	cause    error  // of the newest loss
	lastTold time.Time
	raised   bool // the last word was that the log is failing
	closed   bool
}

func newAlarm(warn func(string)) *alarm {
	a := &alarm{notices: make(chan string, maxNotices), stopped: make(chan struct{})}
	go func() {
		defer close(a.stopped)
		for notice := range a.notices {
			warn(notice)
		}
	}()
	return a
}

// noteLoss warns at once of the first loss, and of later ones at intervals.
func (a *alarm) noteLoss(lines int, cause error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.lost += uint64(lines)
	a.cause = cause
	if time.Since(a.lastTold) >= alarmInterval {
		a.tellLoss()
	}
}

// noteWritten says so if that ends a failure, or if lines were lost too soon after a warning to get one of their own.
func (a *alarm) noteWritten() {
	a.mu.Lock()
	defer a.mu.Unlock()
	overdue := a.lost > a.told && time.Since(a.lastTold) >= alarmInterval
	if a.raised || overdue {
		a.raised, a.told, a.lastTold = false, a.lost, time.Now()
		a.tell("the access log works again (lines lost so far: %d)", a.lost)
	}
}

// noteStaleFile warns that the log could not follow a rotation.
func (a *alarm) noteStaleFile(cause error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.tell("the access log could not be reopened, so it goes on in the old file: %v", cause)
}

func (a *alarm) tellLoss() {
	a.raised, a.told, a.lastTold = true, a.lost, time.Now()
	a.tell("the access log is failing: %v (lines lost so far: %d)", a.cause, a.lost)
}

func (a *alarm) tell(format string, args ...any) {
	if a.closed {
		return
	}
	select {
	case a.notices <- fmt.Sprintf(format, args...):
	default:
	}
}

func (a *alarm) count() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.lost
}

// close tells the final count. The channel stopped is closed once everything has been told.
func (a *alarm) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.lost > a.told {
		a.tellLoss()
	}
	a.closed = true
	close(a.notices)
}
