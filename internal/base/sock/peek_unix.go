//go:build unix

package sock

import (
	"errors"
	"syscall"
)

// peekSocket also returns the socket's error, which the look may have cleared.
func peekSocket(socket syscall.Conn) (state State, err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return Ended, err
	}
	state = Ended
	_ = raw.Control(func(fd uintptr) {
		var b [1]byte
		var n int
		n, _, err = syscall.Recvfrom(int(fd), b[:], syscall.MSG_PEEK)
		if n > 0 {
			state = Readable
		} else if errors.Is(err, syscall.EAGAIN) {
			state = Quiet
		}
	})
	return state, err
}

// socketError returns the socket's pending error, and clears it.
func socketError(fd uintptr) error {
	errno, err := syscall.GetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_ERROR)
	if err != nil || errno == 0 {
		return err
	}
	return syscall.Errno(errno)
}
