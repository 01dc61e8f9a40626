//go:build unix

package service

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

type lockMode int

const (
	sharedLock    lockMode = unix.LOCK_SH
	exclusiveLock lockMode = unix.LOCK_EX
)

// tryLock locks a file until it is closed, or returns errLocked.
func tryLock(file *os.File, mode lockMode) error {
	err := unix.Flock(int(file.Fd()), int(mode)|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return errLocked
	}
	return err
}
