package sock

import (
	"errors"
	"net"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The calls in this file are for descriptors that never block, so they skip telling the scheduler. Told of a call that
// takes as long as a send over loopback, it hands the processor to another thread, which costs more than the call.

func result(n, _ uintptr, errno unix.Errno) (int, error) {
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// WouldBlock reports whether a call should be made again when its descriptor is ready.
func WouldBlock(err error) bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR) }

// Read is read(2).
func Read(fd int, p []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_READ, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p))))
}

// Write is write(2).
func Write(fd int, p []byte) (int, error) {
	return result(unix.RawSyscall(unix.SYS_WRITE, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p))))
}

// Splice is splice(2).
func Splice(from, to, size int) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_SPLICE, uintptr(from), 0, uintptr(to), 0, uintptr(size), unix.SPLICE_F_MOVE|unix.SPLICE_F_NONBLOCK))
}

// EpollPoll is epoll_wait(2) without the wait.
func EpollPoll(epoll int, events []unix.EpollEvent) (int, error) {
	return result(unix.RawSyscall6(unix.SYS_EPOLL_PWAIT, uintptr(epoll), uintptr(unsafe.Pointer(&events[0])), uintptr(len(events)), 0, 0, 0))
}

// Shutdown is shutdown(2).
func Shutdown(fd, how int) {
	_, _, _ = unix.RawSyscall(unix.SYS_SHUTDOWN, uintptr(fd), uintptr(how), 0)
}

// Close is close(2).
func Close(fd int) { _, _, _ = unix.RawSyscall(unix.SYS_CLOSE, uintptr(fd), 0, 0) }

// DetachPair takes two plain TCP connections out of Go's poller and returns their descriptors, or leaves both alone.
func DetachPair(a, b net.Conn) (fdA, fdB int, ok bool) {
	if fdA, ok = duplicate(a); !ok {
		return 0, 0, false
	}
	if fdB, ok = duplicate(b); !ok {
		Close(fdA)
		return 0, 0, false
	}
	a.Close()
	b.Close()
	return fdA, fdB, true
}

func duplicate(conn net.Conn) (fd int, ok bool) {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return 0, false
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return 0, false
	}
	closed := raw.Control(func(old uintptr) { fd, err = unix.FcntlInt(old, unix.F_DUPFD_CLOEXEC, 0) })
	return fd, closed == nil && err == nil
}
