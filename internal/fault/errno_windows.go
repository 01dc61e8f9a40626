package fault

import (
	"syscall"

	"golang.org/x/sys/windows"
)

const (
	errHostUnreachable = windows.WSAEHOSTUNREACH
	errMessageTooLong  = windows.WSAEMSGSIZE
	errNoBufferSpace   = windows.WSAENOBUFS
)

var errnoKinds = map[syscall.Errno]*Kind{
	windows.WSAECONNREFUSED:          Refused,
	windows.ERROR_CONNECTION_REFUSED: Refused,
	syscall.ECONNREFUSED:             Refused, // from sock, for a connection to itself
	windows.WSAENETUNREACH:           NoRoute,
	windows.WSAEHOSTUNREACH:          NoRoute,
	windows.WSAEADDRNOTAVAIL:         NoRoute,
	windows.WSAEAFNOSUPPORT:          NoRoute,
	windows.WSAECONNRESET:            Terminated,
	windows.WSAECONNABORTED:          Terminated,
	windows.WSAEMFILE:                Overloaded,
	windows.WSAENOBUFS:               Overloaded,
}
