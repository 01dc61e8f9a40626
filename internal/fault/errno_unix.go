//go:build !windows

package fault

import "syscall"

const (
	errHostUnreachable = syscall.EHOSTUNREACH
	errMessageTooLong  = syscall.EMSGSIZE
	errNoBufferSpace   = syscall.ENOBUFS
)

var errnoKinds = map[syscall.Errno]*Kind{
	syscall.ECONNREFUSED:  Refused,
	syscall.ENETUNREACH:   NoRoute,
	syscall.EHOSTUNREACH:  NoRoute,
	syscall.EADDRNOTAVAIL: NoRoute,
	syscall.EAFNOSUPPORT:  NoRoute,
	syscall.ECONNRESET:    Terminated,
	syscall.EPIPE:         Terminated,
	syscall.EMFILE:        Overloaded,
	syscall.ENFILE:        Overloaded,
	syscall.ENOBUFS:       Overloaded,
}
