package sock

import "golang.org/x/sys/unix"

func unacked(fd uintptr) (n int, known bool) {
	n, err := unix.IoctlGetInt(int(fd), unix.SIOCOUTQ)
	return n, err == nil
}

func unsent(fd uintptr) int {
	n, _ := unix.IoctlGetInt(int(fd), unix.SIOCOUTQNSD)
	return n
}

func progress(fd uintptr) int64 {
	info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return 0
	}
	return int64(info.Bytes_acked)
}

func limitUnsent(fd uintptr, limit int) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, limit)
}

func forbidFragments(fd uintptr, ipv4 bool) {
	if ipv4 {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DO)
	} else {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_MTU_DISCOVER, unix.IPV6_PMTUDISC_DO)
	}
}

// takeError returns the socket's pending error, and clears it. It polls first, because SO_ERROR alone also returns the
// ICMP errors that TCP survives.
func takeError(fd uintptr) error {
	if pollStatus(fd)&unix.POLLERR == 0 {
		return nil
	}
	return socketError(fd)
}

// isShutDown reports whether both halves of a connection have ended, as they do at a reset.
func isShutDown(fd uintptr) bool { return pollStatus(fd)&unix.POLLHUP != 0 }

// pollStatus returns the events that poll reports unasked.
func pollStatus(fd uintptr) int16 {
	fds := []unix.PollFd{{Fd: int32(fd)}}
	for {
		_, err := unix.Poll(fds, 0)
		if err != unix.EINTR {
			return fds[0].Revents
		}
	}
}
