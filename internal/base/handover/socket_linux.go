package handover

import (
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// socketPath is in the abstract namespace, which needs no writable folder, and reaches exactly as far as ports do.
func socketPath(name string) string { return "@" + name }

// removeIfStale has nothing to do, since an abstract socket goes with its process.
func removeIfStale(*net.UnixAddr) {}

// isOwnUser reports whether the peer is a user who could also have killed this process.
func isOwnUser(conn *net.UnixConn) bool {
	raw, err := conn.SyscallConn()
	if err != nil {
		return false
	}
	isOwn := false
	_ = raw.Control(func(fd uintptr) {
		peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
		isOwn = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
	})
	return isOwn
}
