package relay

import (
	"io"
	"net"
	"sync"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/base/sock"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

const (
	smallBuffer = 1 << 10
	// watchInterval is how often a connection that is not being read is asked whether it has broken.
	watchInterval = time.Second
)

// startGoroutineCopier runs each direction on a goroutine.
func (t *tunnel) startGoroutineCopier(fromClient, fromServer []byte) {
	t.client.conn.SetDeadline(time.Time{})
	t.server.conn.SetDeadline(time.Time{})
	go t.copy(&t.client, &t.server, fromClient)
	go t.copy(&t.server, &t.client, fromServer)
}

// copy moves one direction to its end, starting with data.
func (t *tunnel) copy(from, to *side, data []byte) {
	defer t.noteCopied(from)
	defer fault.Contain(t.Abort)
	watch := &resetWatch{tunnel: t, side: from}
	buf := readBuffer{small: make([]byte, smallBuffer)}
	var readErr error
	for {
		if len(data) > 0 {
			watch.start()
			n, err := to.conn.Write(data)
			watch.stop()
			if err != nil {
				t.noteFailure(to, err, len(data)-n)
			}
		}
		if readErr != nil {
			break
		}
		space := buf.next(len(data))
		var n int
		n, readErr = from.conn.Read(space)
		from.count.Add(int64(n))
		data = space[:n]
		from.noteInput(data)
	}
	if readErr != io.EOF {
		t.noteFailure(from, readErr, 0)
		return
	}
	t.noteEOF(from)
	watch.start() // until the connection is closed, since nobody reads it again
	closeWrite(to.conn)
}

// closeWrite half-closes conn, however long its peer takes to make room for that. crypto/tls would give its close_notify
// five seconds, and then leave the peer with neither that nor a FIN.
func closeWrite(conn net.Conn) {
	liftDeadline := time.AfterFunc(watchInterval, func() { conn.SetWriteDeadline(time.Time{}) })
	defer liftDeadline.Stop()
	sock.CloseWrite(conn)
}

// A resetWatch notices that a side has broken while its goroutine is not reading it.
type resetWatch struct {
	tunnel *tunnel
	side   *side

	mu      sync.Mutex
	timer   *time.Timer
	running bool
}

func (w *resetWatch) start() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = true
	if w.timer == nil {
		w.timer = time.AfterFunc(watchInterval, w.check)
	} else {
		w.timer.Reset(watchInterval)
	}
}

func (w *resetWatch) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.running = false
	w.timer.Stop()
}

func (w *resetWatch) check() {
	if err := sock.Err(w.side.conn); err != nil {
		w.tunnel.noteFailure(w.side, err, 0)
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.running && !w.tunnel.isClosing() {
		w.timer.Reset(watchInterval)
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
