package sock

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
)

// Err returns the error that has broken a connection, without reading or writing. It is nil while the connection works,
// also after the peer's half-close. Input that arrived before the error can still be read.
//
// It knows the sockets of a Network, and streams that have a method Err.
func Err(conn net.Conn) error {
	if reporter, ok := Raw(conn).(interface{ Err() error }); ok {
		return reporter.Err()
	}
	return nil
}

// StoppedReading reports whether an error says only that the peer takes no more input. It had closed its sending half
// before, so what it sent is complete.
func StoppedReading(err error) bool { return errors.Is(err, syscall.EPIPE) }

// A stickyError remembers why a socket broke. The kernel reports a reset once, to whichever call comes first, and after
// that a read returns EOF. A stream that was cut off would then pass for a complete one.
type stickyError struct{ errno atomic.Uint32 }

// note keeps the error of a system call, if it is one.
func (s *stickyError) note(err error) {
	errno, ok := errors.AsType[syscall.Errno](err)
	switch {
	case !ok, errno == syscall.EAGAIN:
	case StoppedReading(errno): // which is also what every write gets after the real cause has been reported
		s.errno.CompareAndSwap(0, uint32(errno))
	default:
		s.errno.Store(uint32(errno))
	}
}

func (s *stickyError) get() error {
	if errno := s.errno.Load(); errno != 0 {
		return syscall.Errno(errno)
	}
	return nil
}

// endOfInput returns what a read that found no more input has to report.
func (s *stickyError) endOfInput() error {
	err := s.get()
	if err == nil || StoppedReading(err) {
		return io.EOF
	}
	return err
}
