//go:build unix

package sock

import (
	"errors"
	"syscall"
)

func peekSocket(socket syscall.Conn) State {
	raw, err := socket.SyscallConn()
	if err != nil {
		return Ended
	}
	state := Ended
	_ = raw.Control(func(fd uintptr) {
		var b [1]byte
		n, _, err := syscall.Recvfrom(int(fd), b[:], syscall.MSG_PEEK)
		if n > 0 {
			state = Readable
		} else if errors.Is(err, syscall.EAGAIN) {
			state = Quiet
		}
	})
	return state
}
