package differential

// The bytes that one end of a script sends, and how the other end checks them.

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"
)

// dice make every choice in a script.
type dice struct{ *rand.Rand }

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

const largestPayload = 5 << 20

// noise is what payloads are cut from.
var noise = sync.OnceValue(func() []byte {
	data := make([]byte, 2*largestPayload)
	rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// size is mostly small, or on the edge of someone's buffer, frame or window.
func (d dice) size() int {
	switch {
	case d.oneIn(25):
		return d.IntN(largestPayload)
	case d.oneIn(3):
		return pick(d, 1, 4<<10, 16<<10, 32<<10, 64<<10, 256<<10, 1<<20) + d.IntN(3) - 1
	}
	return d.IntN(pick(d, 1, 100, 3000, 100_000))
}

// pause is mostly none. The longest outlasts the proxy's look at a silent client.
func (d dice) pause() time.Duration {
	switch {
	case d.oneIn(80):
		return 1200 * time.Millisecond
	case d.oneIn(4):
		return time.Duration(d.IntN(30)) * time.Millisecond
	}
	return 0
}

func sleep(ctx context.Context, pause time.Duration) {
	select {
	case <-time.After(pause):
	case <-ctx.Done():
	}
}

func await(ctx context.Context, event <-chan struct{}) {
	select {
	case <-event:
	case <-ctx.Done():
	}
}

// A payload is a body, or one direction of a tunnel.
type payload struct {
	offset, size int
	writes       []write
	lastPause    time.Duration // before its end
	readPause    time.Duration // before the other end starts to read
	cut          *cut
}

type write struct {
	pause time.Duration
	size  int
}

func (w write) String() string { return fmt.Sprint(w.pause, "+", w.size) }

// A cut breaks a payload off.
type cut struct {
	at     int
	reset  bool // and not a close
	abrupt bool // the sender does not wait until the bytes have arrived
}

func (d dice) payload(size int) payload {
	p := payload{offset: d.IntN(largestPayload), size: size, lastPause: d.pause(), readPause: d.pause()}
	for left := size; left > 0; {
		n := left
		if len(p.writes) < 6 && !d.oneIn(3) {
			n = 1 + d.IntN(min(left, pick(d, 3, 5000, left)))
		}
		p.writes = append(p.writes, write{d.pause(), n})
		left -= n
	}
	return p
}

// cut breaks off a payload that is not empty.
func (d dice) cut(p *payload) {
	p.cut = &cut{at: pick(d, 0, p.size-1, d.IntN(p.size), d.IntN(p.size)), reset: d.oneIn(2), abrupt: d.oneIn(3)}
}

func (p payload) String() string {
	text := fmt.Sprintf("%d bytes in %v, end after %v, read after %v", p.size, p.writes, p.lastPause, p.readPause)
	if p.cut != nil {
		text += fmt.Sprintf(", cut %+v", *p.cut)
	}
	return text
}

// cutAbruptly reports whether a reset may overtake any of the bytes.
func (p payload) cutAbruptly() bool { return p.cut != nil && p.cut.abrupt && p.cut.reset }

// sent returns the bytes that are written.
func (p payload) sent() []byte {
	if p.cut != nil {
		return noise()[p.offset:][:p.cut.at]
	}
	return noise()[p.offset:][:p.size]
}

// What the receiver of a payload can find.
const (
	brokenOff = "broken off"
	stalled   = "stalled"
)

func whole(size int) string { return fmt.Sprint(size, " bytes and the end") }

// want returns what receive should.
func (p payload) want() string {
	switch {
	case p.cutAbruptly():
		return brokenOff
	case p.cut != nil:
		return fmt.Sprint(brokenOff, " after ", p.cut.at)
	}
	return whole(p.size)
}

// A transfer is a payload on its way.
type transfer struct {
	payload
	arrived     chan struct{} // closed when the receiver has all that is sent
	markArrived func()
}

func newTransfer(p payload) *transfer {
	arrived := make(chan struct{})
	return &transfer{p, arrived, sync.OnceFunc(func() { close(arrived) })}
}

var errCut = errors.New("the script breaks off here")

// send writes the payload. It returns errCut when the caller is to break it off.
func (t *transfer) send(ctx context.Context, w io.Writer) error {
	data := t.sent()
	for _, next := range t.writes {
		if len(data) == 0 {
			break
		}
		sleep(ctx, next.pause)
		n, err := w.Write(data[:min(next.size, len(data))])
		if err != nil {
			return err
		}
		data = data[n:]
	}
	sleep(ctx, t.lastPause)
	if t.cut == nil {
		return nil
	}
	if !t.cut.abrupt {
		await(ctx, t.arrived)
	}
	return errCut
}

// receive reads to the end, and says what came.
func (t *transfer) receive(ctx context.Context, r io.Reader) string {
	sleep(ctx, t.readPause)
	want, buffer, total := t.sent(), make([]byte, 32<<10), 0
	for {
		if total == len(want) {
			t.markArrived()
		}
		n, err := r.Read(buffer)
		if !bytes.HasPrefix(want[total:], buffer[:n]) {
			return fmt.Sprintf("wrong bytes after %d: %.80q", total, buffer[:n])
		}
		total += n
		switch {
		case err == nil:
			continue
		case ctx.Err() != nil:
			return fmt.Sprint(stalled, " after ", total)
		case err == io.EOF:
			t.markArrived()
			return whole(total)
		case t.cutAbruptly():
			return brokenOff
		}
		return fmt.Sprint(brokenOff, " after ", total)
	}
}
