//go:build !linux

package handover

import (
	"net"
	"os"
	"path/filepath"
)

func socketPath(name string) string { return filepath.Join(os.TempDir(), name) }

// removeIfStale removes the socket of a process that was killed while it drained.
func removeIfStale(socket *net.UnixAddr) {
	conn, err := net.DialUnix("unix", nil, socket)
	if err != nil {
		_ = os.Remove(socket.Name)
		return
	}
	conn.Close()
}

// isOwnUser leaves it to the permissions of the socket and its folder. On macOS and Windows each user has their own.
func isOwnUser(*net.UnixConn) bool { return true }
