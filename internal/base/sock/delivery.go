package sock

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"
)

// A write ends when the kernel has the bytes, and the kernel holds megabytes. The functions in this file tell what has
// become of them. Linux and macOS can answer; other systems, and streams of HTTP/2 and HTTP/3, cannot.

const (
	// blindWait is the time that a peer gets to take the last bytes, where nothing shows whether it has.
	blindWait = 500 * time.Millisecond
	// maxPollInterval bounds the pause between two looks at a send queue. No event announces that it is empty.
	maxPollInterval = 100 * time.Millisecond
)

// Unacked returns how many of the bytes written to conn its peer has not yet acknowledged, if that can be known.
func Unacked(conn net.Conn) (n int, known bool) {
	control(conn, func(fd uintptr) { n, known = unacked(fd) })
	return n, known
}

// Unsent returns how many of the bytes written to conn have not left this machine, or zero if that cannot be known. Only
// these are surely lost at a reset: the peer may have read the others, and reset in place of acknowledging them.
func Unsent(conn net.Conn) (n int) {
	control(conn, func(fd uintptr) { n = unsent(fd) })
	return n
}

// Progress returns a number that changes whenever the peer takes bytes from conn's send queue. An idle clock compares
// it between two checks, since a slow reader can keep a write waiting for minutes. It is zero if that cannot be known.
func Progress(conn net.Conn) (mark int64) {
	control(conn, func(fd uintptr) { mark = progress(fd) })
	return mark
}

// AwaitAck returns when the peer has acknowledged all that was written to conn, after which a reset loses nothing. It
// gives up if conn breaks or is closed, or if the peer takes no byte for as long as patience.
func AwaitAck(conn net.Conn, patience time.Duration) {
	watch := newDrainWatch(conn, patience)
	for pause := time.Millisecond; watch.draining(); pause = min(2*pause, maxPollInterval) {
		time.Sleep(pause)
	}
}

// Linger is LingerWhileDraining for a short message, such as a refusal.
func Linger(conn net.Conn) { LingerWhileDraining(conn, blindWait) }

// LingerWhileDraining lets the peer read what was sent before conn is closed. Input that meets a closed socket causes a
// reset, which destroys what is still on its way (RFC 9112 §9.6). So it half-closes conn, and discards input until the
// peer closes. It waits half a second for that, and longer while the peer takes a byte at least once within patience.
func LingerWhileDraining(conn net.Conn, patience time.Duration) {
	const maxDiscard = 4 << 20
	conn.SetDeadline(time.Now().Add(blindWait))
	if err := CloseWrite(conn); err != nil {
		return
	}
	watch := newDrainWatch(conn, patience)
	input := io.LimitReader(Raw(conn), maxDiscard)
	for {
		_, err := io.Copy(io.Discard, input)
		if !errors.Is(err, os.ErrDeadlineExceeded) || !watch.draining() {
			return
		}
		conn.SetReadDeadline(time.Now().Add(maxPollInterval))
	}
}

// LimitUnsent keeps the part of conn's send queue that is not yet on its way small, where the system can. A write then
// ends about when the peer takes the bytes, which shows progress to those who see only their writes.
func LimitUnsent(conn net.Conn) {
	const limit = 32 << 10
	control(conn, func(fd uintptr) { limitUnsent(fd, limit) })
}

// A drainWatch follows a send queue to which nothing more is written.
type drainWatch struct {
	conn      net.Conn
	patience  time.Duration
	unacked   int
	lastMoved time.Time
}

func newDrainWatch(conn net.Conn, patience time.Duration) drainWatch {
	return drainWatch{conn: conn, patience: patience, lastMoved: time.Now()}
}

// draining reports whether bytes are left, and there is still hope that the peer takes them.
func (w *drainWatch) draining() bool {
	if Err(w.conn) != nil {
		return false
	}
	left, known := Unacked(w.conn)
	if !known {
		return time.Since(w.lastMoved) < blindWait
	}
	if left != w.unacked {
		w.unacked = left
		w.lastMoved = time.Now()
	}
	return left > 0 && time.Since(w.lastMoved) < w.patience
}

// control calls f with the descriptor beneath conn, unless there is none or it is closed.
func control(conn net.Conn, f func(fd uintptr)) {
	switch socket := Raw(conn).(type) {
	case interface{ control(func(uintptr)) }:
		socket.control(f)
	case syscall.Conn:
		if raw, err := socket.SyscallConn(); err == nil {
			_ = raw.Control(f) // which fails only if the socket is closed
		}
	}
}
