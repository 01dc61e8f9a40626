package inbound

import (
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/core"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const watchInterval = 500 * time.Millisecond

// A watchedClient is a client as a watchdog sees it. Its methods are called from the watchdog's timer.
type watchedClient interface {
	// progress returns a number that changes when the client takes bytes that wait in the kernel.
	progress() int64
	presence(*core.Request) presence
	// abort ends the request, and any wait for the client.
	abort(cause error)
}

type presence int

const (
	present    presence = iota
	halfClosed          // it will send no more, and may still be reading
	gone
)

// A watchdog ends an HTTP request that has stopped moving, or whose client has left. It is one idle clock for both
// directions and every version of HTTP, and a request that ends quickly never wakes it.
type watchdog struct {
	mu      sync.Mutex
	timer   *time.Timer
	request *core.Request // nil while stopped
	client  watchedClient

	idleTimeout time.Duration
	progress    int64 // at the last check
	lastMoved   time.Time
}

func (w *watchdog) start(c call, client watchedClient) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.request = c.Request
	w.request.Carrier = w
	w.client = client
	w.idleTimeout = c.settings.IdleTimeout
	w.progress = 0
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
	w.request = nil
	w.timer.Stop()
}

// AbortRequest implements core.Carrier.
func (w *watchdog) AbortRequest(req *core.Request, cause error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.request == req {
		w.client.abort(cause)
	}
}

func (w *watchdog) check() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.request == nil {
		return
	}
	switch w.client.presence(w.request) {
	case gone:
		w.client.abort(fault.ErrClientGone)
		return
	case halfClosed:
		w.request.CloseWrite()
	case present:
	}

	progress := w.request.Progress() + w.client.progress()
	if progress != w.progress {
		w.progress = progress
		w.lastMoved = time.Now()
	}
	if time.Since(w.lastMoved) >= w.idleTimeout {
		w.client.abort(fault.ErrIdle)
		return
	}
	w.schedule()
}
