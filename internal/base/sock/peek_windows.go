package sock

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/windows"
)

var wsaPoll = windows.NewLazySystemDLL("ws2_32.dll").NewProc("WSAPoll")

// Events of WSAPoll.
const (
	pollFailed   = 0x0001 | 0x0002 | 0x0004 // POLLERR, POLLHUP, POLLNVAL
	pollReadable = 0x0100                   // POLLRDNORM
)

// pollFD is WSAPOLLFD.
type pollFD struct {
	socket          uintptr
	events, revents int16
}

func peekSocket(socket syscall.Conn) State {
	raw, err := socket.SyscallConn()
	if err != nil {
		return Ended
	}
	state := Ended
	_ = raw.Control(func(fd uintptr) {
		poll := pollFD{socket: fd, events: pollReadable}
		_, _, _ = wsaPoll.Call(uintptr(unsafe.Pointer(&poll)), 1, 0)
		if poll.revents == 0 {
			state = Quiet
		} else if poll.revents&pollFailed == 0 {
			state = Readable
		}
	})
	return state
}
