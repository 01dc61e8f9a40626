package inbound

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
)

const watchInterval = time.Second

// A watchdog cancels an HTTP request that has stopped moving, or whose client has left. It is one idle clock for both
// directions and every version of HTTP, and a request that ends within a second never wakes it.
type watchdog struct {
	mu     sync.Mutex
	timer  *time.Timer
	entry  *journal.Entry // nil while stopped
	client net.Conn       // nil for a stream, whose context tells when the client leaves
	cancel context.CancelCauseFunc

	idleTimeout time.Duration
	moved       int64 // bytes, at the last check
	lastMoved   time.Time
}

func (w *watchdog) start(c call, client net.Conn, cancel context.CancelCauseFunc) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.entry = c.Entry
	w.client = client
	w.cancel = cancel
	w.idleTimeout = c.settings.IdleTimeout
	w.moved = 0
	w.lastMoved = c.Entry.Start
	w.schedule()
}

func (w *watchdog) schedule() {
	interval := min(watchInterval, w.idleTimeout)
	if w.timer == nil {
		w.timer = time.AfterFunc(interval, w.check)
	} else {
		w.timer.Reset(interval)
	}
}

func (w *watchdog) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.entry = nil
	w.timer.Stop()
}

func (w *watchdog) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.entry == nil {
		return
	}
	moved := w.entry.Sent.Load() + w.entry.Received.Load()
	switch {
	case moved != w.moved:
		w.moved = moved
		w.lastMoved = time.Now()
	case time.Since(w.lastMoved) >= w.idleTimeout:
		w.abort(fault.ErrIdle)
		return
	case w.client != nil && sock.Peek(w.client) == sock.Ended:
		w.abort(fault.ErrClientGone)
		return
	}
	w.schedule()
}

func (w *watchdog) abort(cause error) {
	w.cancel(cause)
	if w.client != nil {
		w.client.SetDeadline(time.Now().Add(watchInterval)) // time for a refusal, and an end to a blocked write
	}
}
