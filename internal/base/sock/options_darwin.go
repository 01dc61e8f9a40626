package sock

import "golang.org/x/sys/unix"

func unacked(fd uintptr) (n int, known bool) {
	n, err := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NWRITE)
	return n, err == nil
}

func unsent(uintptr) int { return 0 }

func progress(fd uintptr) int64 {
	n, _ := unacked(fd)
	return -int64(n)
}

func limitUnsent(fd uintptr, limit int) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, limit)
}

func forbidFragments(fd uintptr, ipv4 bool) {
	if ipv4 {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_DONTFRAG, 1)
	} else {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_DONTFRAG, 1)
	}
}

func takeError(fd uintptr) error { return socketError(fd) }

// isShutDown need not know: here a write to a reset socket fails with EPIPE, and leaves the error for the read.
func isShutDown(uintptr) bool { return false }
