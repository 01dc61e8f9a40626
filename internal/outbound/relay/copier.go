package relay

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const smallBuffer = 1 << 10

// startGoroutineCopier runs each direction on a goroutine. The one that ends last finishes the tunnel.
func (t *tunnel) startGoroutineCopier() {
	t.Client.Conn.SetDeadline(time.Time{})
	t.Server.Conn.SetDeadline(time.Time{})
	var oneEnded atomic.Bool
	run := func(from, to *Side) {
		t.copy(from, to)
		last := oneEnded.Swap(true)
		if last {
			t.finish()
		}
	}
	go run(&t.Client, &t.Server)
	go run(&t.Server, &t.Client)
}

// copy moves one direction to its end. A failed write ends only this direction: the peer that stopped reading may have
// sent an explanation, which the other direction still has to deliver.
func (t *tunnel) copy(from, to *Side) {
	defer fault.Contain(t.reset)
	buf := readBuffer{small: make([]byte, smallBuffer)}
	data := from.Early
	from.Early = nil
	var readErr error
	for {
		if len(data) > 0 {
			if _, err := to.Conn.Write(data); err != nil {
				t.recordError(err)
				return
			}
		}
		if readErr != nil {
			break
		}
		space := buf.next(len(data))
		var n int
		n, readErr = from.Conn.Read(space)
		from.Count.Add(int64(n))
		data = space[:n]
	}
	if readErr == io.EOF && t.firstError() == nil {
		sock.CloseWrite(to.Conn)
	} else {
		t.reset(readErr)
	}
}

// A readBuffer is small while a direction is idle or interactive, and borrows a large one during bulk transfers.
type readBuffer struct {
	small []byte
	large *[bufferSize]byte
}

// next returns the space for a read, given how many bytes the last one returned.
func (b *readBuffer) next(lastRead int) []byte {
	if lastRead >= smallBuffer {
		if b.large == nil {
			b.large = buffers.Get().(*[bufferSize]byte)
		}
		return b.large[:]
	}
	if b.large != nil {
		buffers.Put(b.large)
		b.large = nil
	}
	return b.small
}
