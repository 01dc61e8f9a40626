// Package writable finds out whether a path could be written, and leaves nothing behind.
//
// It tries, since permission bits know nothing of read-only mounts, access lists and sandboxes.
package writable

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// File reports why a file could not be opened for appending, or be created.
func File(path string) error {
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return inFolder(filepath.Dir(followLinks(path)))
	case err != nil:
		return err
	case info.Mode()&fs.ModeNamedPipe != 0: // opening would wait for a reader, and closing would end its input
		return nil
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	return file.Close()
}

// Folder reports why a folder could not be made along with its parents, or could not take a new file.
func Folder(path string) error {
	_, err := os.Lstat(path)
	parent := filepath.Dir(path)
	if errors.Is(err, fs.ErrNotExist) && parent != path {
		return Folder(parent)
	}
	return inFolder(path)
}

func inFolder(folder string) error {
	probe, err := os.CreateTemp(folder, ".svcbproxy-check-")
	if err != nil {
		return fmt.Errorf("cannot create a file in %s: %w", folder, errors.Unwrap(err)) // without the probe's name
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

// followLinks returns where a file would be created through symbolic links that lead to nothing yet.
func followLinks(path string) string {
	const maxLinks = 40
	for range maxLinks {
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		path = target
	}
	return path
}
