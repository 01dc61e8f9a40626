package relay

import (
	"io"
	"sync/atomic"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const smallBuffer = 1 << 10

// startCopying runs each direction on a goroutine. The one that ends last finishes the tunnel.
func (t *tunnel) startCopying() {
	t.Client.Conn.SetDeadline(time.Time{})
	t.Server.Conn.SetDeadline(time.Time{})
	var oneEnded atomic.Bool
	run := func(from, to *Side) {
		if t.copy(from, to); oneEnded.Swap(true) {
			t.finish()
		}
	}
	go run(&t.Client, &t.Server)
	go run(&t.Server, &t.Client)
}

// copy waits with a small buffer, and borrows a large one only while reads keep filling it. A failed write ends this
// direction alone: the side that failed may have said why, and that still has to arrive.
func (t *tunnel) copy(from, to *Side) {
	defer fault.Contain(t.reset)
	small := make([]byte, smallBuffer)
	var large *[bufferSize]byte
	data, err := from.Early, error(nil)
	from.Early = nil
	for {
		if len(data) > 0 {
			if _, err := to.Conn.Write(data); err != nil {
				t.note(err)
				return
			}
		}
		if err == io.EOF && t.failure() == nil {
			sock.CloseWrite(to.Conn)
			return
		} else if err != nil {
			t.reset(err)
			return
		}
		buf := small
		if len(data) >= smallBuffer {
			if large == nil {
				large = buffers.Get().(*[bufferSize]byte)
			}
			buf = large[:]
		} else if large != nil {
			buffers.Put(large)
			large = nil
		}
		var n int
		n, err = from.Conn.Read(buf)
		from.Count.Add(int64(n))
		data = buf[:n]
	}
}
