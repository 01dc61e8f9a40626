package service

import (
	"errors"
	"os"

	"golang.org/x/sys/windows"
)

type lockMode uint32

const (
	sharedLock    lockMode = 0
	exclusiveLock lockMode = windows.LOCKFILE_EXCLUSIVE_LOCK
)

// tryLock locks a file until it is closed, or returns errLocked.
func tryLock(file *os.File, mode lockMode) error {
	err := windows.LockFileEx(windows.Handle(file.Fd()), uint32(mode)|windows.LOCKFILE_FAIL_IMMEDIATELY, 0, 1, 0, new(windows.Overlapped))
	if errors.Is(err, windows.ERROR_LOCK_VIOLATION) {
		return errLocked
	}
	return err
}
