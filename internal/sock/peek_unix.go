//go:build unix

package sock

import (
	"errors"
	"net"
	"syscall"
)

// Peek looks at a connection's input without waiting or consuming any.
func Peek(conn net.Conn) State {
	socket, ok := Raw(conn).(syscall.Conn)
	if !ok {
		return Quiet
	}
	state := Ended
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			var b [1]byte
			if n, _, err := syscall.Recvfrom(int(fd), b[:], syscall.MSG_PEEK); n > 0 {
				state = Readable
			} else if errors.Is(err, syscall.EAGAIN) {
				state = Quiet
			}
		})
	}
	return state
}
