package journal

import (
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// history holds the live entries in a doubly linked list, and the closed ones in a ring buffer.
type history struct {
	mu     sync.Mutex
	lastID uint64
	live   *Entry   // the head of the list, and the newest
	recent []*Entry // the ring
	closed int      // how many entries have ever been put in the ring
}

// Publish shows an entry as live. Nothing but its counts may change afterwards. A second call changes only its holder.
func (h *history) Publish(e *Entry, holder Aborter) {
	if !h.Keeps() {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	e.holder = holder
	if e.id != 0 {
		return
	}
	e.id = h.newID()
	e.next = h.live
	if e.next != nil {
		e.next.previous = e
	}
	h.live = e
}

func (h *history) newID() uint64 {
	h.lastID++
	return h.lastID
}

// markClosed records how an entry ended, and moves it to the ring. It writes to the entry under the lock, since Each
// may be reading it.
func (h *history) markClosed(e *Entry, duration time.Duration, endedBy fault.Party, err *fault.Error) {
	if !h.Keeps() {
		e.Duration, e.EndedBy, e.Err = duration, endedBy, err
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	e.Duration, e.EndedBy, e.Err = duration, endedBy, err
	published := e.id != 0
	if published {
		h.unlink(e)
	} else {
		e.id = h.newID()
	}
	h.recent[h.closed%len(h.recent)] = e
	h.closed++
}

// unlink removes an entry from the list of live ones.
func (h *history) unlink(e *Entry) {
	if e.previous == nil {
		h.live = e.next
	} else {
		e.previous.next = e.next
	}
	if e.next != nil {
		e.next.previous = e.previous
	}
	e.previous, e.next, e.holder = nil, nil, nil
}

// Keeps reports whether the journal keeps any history.
func (h *history) Keeps() bool { return len(h.recent) > 0 }

// Each visits the live entries and then the closed ones, newest first. If visit returns false, the rest of that kind is
// skipped. No request can start or end meanwhile, so visit must be quick. It may keep only closed entries.
func (h *history) Each(visit func(id uint64, e *Entry, live bool) bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for e := h.live; e != nil; e = e.next {
		if !visit(e.id, e, true) {
			break
		}
	}
	oldest := max(0, h.closed-len(h.recent))
	for i := h.closed - 1; i >= oldest; i-- {
		e := h.recent[i%len(h.recent)]
		if !visit(e.id, e, false) {
			return
		}
	}
}
