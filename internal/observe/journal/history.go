package journal

import (
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// history is the live entries and a ring of closed ones.
type history struct {
	mu     sync.Mutex
	lastID uint64
	live   *Entry // the newest
	recent []*Entry
	closed int
}

// Publish shows an entry as live. Nothing but its counts may change afterwards.
func (h *history) Publish(e *Entry) {
	if len(h.recent) == 0 {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.lastID++
	if e.id, e.next, h.live = h.lastID, h.live, e; e.next != nil {
		e.next.previous = e
	}
}

func (h *history) retire(e *Entry, duration time.Duration, err *fault.Error) {
	if len(h.recent) == 0 {
		e.Duration, e.Err = duration, err
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	e.Duration, e.Err = duration, err
	switch {
	case e.id == 0:
		h.lastID++
		e.id = h.lastID
	case e.previous == nil:
		h.live = e.next
	default:
		e.previous.next = e.next
	}
	if e.next != nil {
		e.next.previous = e.previous
	}
	e.previous, e.next = nil, nil
	h.recent[h.closed%len(h.recent)] = e
	h.closed++
}

// Keeps reports whether the journal keeps any history.
func (h *history) Keeps() bool { return len(h.recent) > 0 }

// Each visits the live entries and then the closed ones, newest first. If visit returns false, the rest of that kind is
// skipped. Traffic waits meanwhile, and visit must not keep the entry.
func (h *history) Each(visit func(id uint64, e *Entry, live bool) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for e := h.live; e != nil; e = e.next {
		if !visit(e.id, e, true) {
			break
		}
	}
	for i := h.closed - 1; i >= max(0, h.closed-len(h.recent)); i-- {
		if e := h.recent[i%len(h.recent)]; !visit(e.id, e, false) {
			return
		}
	}
}
