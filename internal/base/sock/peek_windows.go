package sock

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"
)

var wsaPoll = windows.NewLazySystemDLL("ws2_32.dll").NewProc("WSAPoll")

// Events of WSAPoll.
const (
	pollError    = 0x0001                      // POLLERR
	pollFailed   = pollError | 0x0002 | 0x0004 // and POLLHUP, POLLNVAL
	pollReadable = 0x0100                      // POLLRDNORM
)

// pollFD is WSAPOLLFD.
type pollFD struct {
	socket          uintptr
	events, revents int16
}

// pollSocket returns a socket's events without waiting.
func pollSocket(fd uintptr) int16 {
	poll := pollFD{socket: fd, events: pollReadable}
	_, _, _ = wsaPoll.Call(uintptr(unsafe.Pointer(&poll)), 1, 0)
	return poll.revents
}

func peekSocket(socket syscall.Conn) (State, error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return Ended, err
	}
	state := Ended
	err = raw.Control(func(fd uintptr) {
		events := pollSocket(fd)
		if events == 0 {
			state = Quiet
		} else if events&pollFailed == 0 {
			state = Readable
		}
	})
	return state, err
}
