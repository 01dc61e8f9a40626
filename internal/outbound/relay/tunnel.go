package relay

import (
	"cmp"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// maxDropped is where the count of a side's dropped bytes stops. A peer that has written so much in vain is uploading,
// and is not about to read.
const maxDropped = 4 << 20

// A tunnel is a running Tunnel. It ends in one of three ways:
//
//   - Both sides send EOF. Each is passed on as a half-close, and then the connections are closed.
//   - One side fails. Our kernel has acknowledged what that side sent, so all of it is passed on first, and the other
//     side is closed only when it has acknowledged it too. What the other side sends meanwhile is dropped, so that it
//     cannot block in a write.
//   - The proxy aborts it, and resets both sides at once.
type tunnel struct {
	relay *Relay
	done  func(fault.Party, error)
	// onEvent runs the event copier, if the tunnel has one. Closing a socket causes no event, so closeSides calls it too.
	onEvent func()

	mu             sync.Mutex // guards the rest, apart from the sides' party, conn and count
	client, server side
	aborted        error
	receivedAtEOF  int64 // bytes from the server when the client sent EOF

	idle        time.Duration
	idleTimer   *time.Timer
	progress    int64 // as of the last idle check
	quietChecks uint8 // idle checks in a row that found no progress

	phase   phase
	endedBy fault.Party // the first to send EOF or fail
}

type phase uint8

const (
	prepared phase = iota
	copying
	delivering // a side has failed, and the other is taking the last bytes
	closing    // one goroutine is closing both connections
	closed     // which makes the copier stop
	finished
)

// A side is one connection of a running tunnel.
type side struct {
	conn    net.Conn
	count   *atomic.Int64
	watch   func([]byte) bool // nil once it is done; the copier owns it
	failure error             // the first
	dropped int32             // bytes for this side that it did not get
	party   fault.Party
	sentEOF bool
	copied  bool // the copier is through with this side's input
	// sentAlert says that its last bytes were a TLS alert. The copier owns it until copied is set.
	sentAlert bool
}

// show passes the side's input to its watcher, for as long as there is one.
func (s *side) show(data []byte) {
	if s.watch != nil && len(data) > 0 && s.watch(data) {
		s.watch = nil
	}
}

func (t *tunnel) opposite(s *side) *side {
	if s == &t.client {
		return &t.server
	}
	return &t.client
}

func (t *tunnel) isClosing() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.phase >= closing
}

// noteEOF is called when a side's input has ended cleanly, before that is passed on.
func (t *tunnel) noteEOF(s *side) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.phase >= closing {
		return
	}
	s.sentEOF = true
	if s.party == fault.Client {
		t.receivedAtEOF = t.server.count.Load()
	}
	if t.endedBy == fault.Nobody {
		t.endedBy = s.party
	}
}

// noteFailure is called when a side's connection is found broken. unwritten is how many bytes a write to it left over.
// The copier goes on in both directions.
func (t *tunnel) noteFailure(s *side, err error, unwritten int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// Once we are closing, a first error is our own doing. A write to a side that had failed before still lost its bytes.
	if t.phase >= closing && s.failure == nil {
		return
	}
	oldLimit := t.idleLimit()
	if s.failure == nil {
		s.failure = err
		unwritten += sock.Unsent(s.conn)
	}
	s.dropped = int32(min(int(s.dropped)+unwritten, maxDropped))
	if t.endedBy == fault.Nobody {
		t.endedBy = s.party
	}
	t.adjustIdleClock(oldLimit)
	t.startDelivering()
}

// noteCopied is the copier's last call for each side. All of that side's input has been written or dropped.
func (t *tunnel) noteCopied(s *side) {
	t.mu.Lock()
	oldLimit := t.idleLimit()
	s.copied = true
	t.adjustIdleClock(oldLimit)
	t.startDelivering()
	t.mu.Unlock()
	t.finishIfOver()
}

// startDelivering begins to close a tunnel in which a failed side has nothing left to pass on. The caller holds t.mu.
func (t *tunnel) startDelivering() {
	for _, s := range [...]*side{&t.client, &t.server} {
		if t.phase == copying && s.failure != nil && s.copied {
			t.phase = delivering
			go t.deliverAndClose(t.opposite(s))
		}
	}
}

// deliverAndClose waits until the surviving side has all that was sent to it, and then closes both sides.
func (t *tunnel) deliverAndClose(survivor *side) {
	if t.opposite(survivor).count.Load() > 0 {
		sock.AwaitAck(survivor.conn, math.MaxInt64) // the idle clock bounds it
	}
	if err := sock.Err(survivor.conn); err != nil {
		t.noteFailure(survivor, err, 0)
	}
	if t.beginClosing(nil) {
		t.closeSides()
	}
}

// begin starts the idle clock. It reports whether the tunnel has been aborted already, and the caller has to call closeSides.
func (t *tunnel) begin() (aborted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.idleTimer = time.AfterFunc(t.idle/idleChecks, t.checkIdle)
	t.phase = copying
	if t.aborted != nil {
		t.phase = closing
	}
	return t.aborted != nil
}

// Abort resets both sides. It does not wait for that, since an HTTP/2 stream has to wait its turn on its connection.
func (t *tunnel) Abort(cause error) {
	if t.beginClosing(cause) {
		go t.closeSides()
	}
}

// beginClosing reports whether the caller is the first, and so has to call closeSides.
func (t *tunnel) beginClosing(abortCause error) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.phase == prepared { // which leaves the closing to Start
		t.aborted = cmp.Or(t.aborted, abortCause)
		return false
	}
	if t.phase >= closing {
		return false
	}
	t.phase = closing
	t.aborted = abortCause
	return true
}

// closeSides closes both connections. A side that was sent a complete stream sees it end cleanly. Any other is reset, so
// that it does not take a broken stream for a finished one.
func (t *tunnel) closeSides() {
	for _, s := range [...]*side{&t.server, &t.client} {
		if t.hasCompleteStream(s) {
			s.conn.Close()
		} else {
			sock.Reset(s.conn)
		}
	}
	t.mu.Lock()
	t.phase = closed
	t.mu.Unlock()
	if t.onEvent != nil {
		t.onEvent()
	}
	t.finishIfOver()
}

func (t *tunnel) hasCompleteStream(s *side) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	source := t.opposite(s)
	return t.aborted == nil && source.sentEOF && source.copied && s.dropped == 0
}

// finishIfOver reports the tunnel as done, once the copier has stopped and nobody else is closing the connections.
func (t *tunnel) finishIfOver() {
	t.mu.Lock()
	stillOpen := t.phase == copying
	over := t.client.copied && t.server.copied && (stillOpen || t.phase == closed)
	if !over {
		t.mu.Unlock()
		return
	}
	t.phase = finished
	t.idleTimer.Stop()
	endedBy, err := t.outcome()
	t.mu.Unlock()

	if stillOpen { // both sides sent EOF, so no input can turn the close into a reset
		t.client.conn.Close()
		t.server.conn.Close()
	}
	t.relay.remove(t)
	t.done(endedBy, err)
}
