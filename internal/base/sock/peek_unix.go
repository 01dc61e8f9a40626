//go:build unix

package sock

import (
	"errors"
	"syscall"
)

func peekSocket(socket syscall.Conn) State {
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
