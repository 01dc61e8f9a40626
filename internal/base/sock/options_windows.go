package sock

import "golang.org/x/sys/windows"

func unacked(uintptr) (n int, known bool) { return 0, false }
func unsent(uintptr) int                  { return 0 }
func progress(uintptr) int64              { return 0 }
func limitUnsent(uintptr, int)            {}

func forbidFragments(fd uintptr, ipv4 bool) {
	const dontFragment = 14 // both IP_DONTFRAGMENT and IPV6_DONTFRAG
	level := windows.IPPROTO_IPV6
	if ipv4 {
		level = windows.IPPROTO_IP
	}
	_ = windows.SetsockoptInt(windows.Handle(fd), level, dontFragment, 1)
}

func takeError(fd uintptr) error {
	if pollSocket(fd)&pollError != 0 {
		return windows.WSAECONNRESET
	}
	return nil
}

// isShutDown need not know: here every read of a reset socket fails.
func isShutDown(uintptr) bool { return false }
