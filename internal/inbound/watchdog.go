package proxy

import (
	"context"
	"net"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
	"github.com/svcbproxy/svcbproxy/internal/observe/journal"
	"github.com/svcbproxy/svcbproxy/internal/outbound/relay"
)

const watchInterval = time.Second

var errClientGone = fault.ClientGone.Errorf("the client left")

// A watchdog cancels an HTTP request that has stopped moving, or whose client has left. It is one idle clock for both
// directions and every version of HTTP, and a request that ends within a second never wakes it.
type watchdog struct {
	mu        sync.Mutex
	timer     *time.Timer
	entry     *journal.Entry // nil while stopped
	client    net.Conn       // nil for a stream, whose context tells when the client leaves
	cancel    context.CancelCauseFunc
	idle      time.Duration
	moved     int64
	lastMoved time.Time
}

func (w *watchdog) start(j *job, client net.Conn, cancel context.CancelCauseFunc) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.entry, w.client, w.cancel, w.idle, w.moved, w.lastMoved = j.entry, client, cancel, j.cfg.IdleTimeout, 0, j.entry.Start
	if w.timer == nil {
		w.timer = time.AfterFunc(min(watchInterval, w.idle), w.check)
	} else {
		w.timer.Reset(min(watchInterval, w.idle))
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
		w.moved, w.lastMoved = moved, time.Now()
	case time.Since(w.lastMoved) >= w.idle:
		w.bark(relay.ErrIdle)
		return
	case w.client != nil && sock.Peek(w.client) == sock.Ended:
		w.bark(errClientGone)
		return
	}
	w.timer.Reset(min(watchInterval, w.idle))
}

func (w *watchdog) bark(cause error) {
	if w.cancel(cause); w.client != nil {
		w.client.SetDeadline(time.Now().Add(watchInterval)) // time for a refusal, and an end to a blocked write
	}
}
