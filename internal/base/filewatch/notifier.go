package filewatch

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/fsnotify/fsnotify"
)

// maxSymlinks is how many Linux follows in one path.
const maxSymlinks = 40

// watchesFolders is false with kqueue, which would open every file of a folder. There the files themselves are watched,
// and it takes a poll to find that a symlink has been turned.
const watchesFolders = runtime.GOOS == "linux" || runtime.GOOS == "windows"

// A notifier makes a call when the system reports an event for one of some directory entries.
type notifier struct {
	events    *fsnotify.Watcher // nil if the system has refused one
	onFailure func(error)       // is told of the first only
	hasFailed bool
	watched   Snapshot
	names     atomic.Pointer[map[string]bool] // whose events count; a folder may also hold a busy log
	reading   sync.WaitGroup
}

func newNotifier(onEvent func(), onFailure func(error)) *notifier {
	n := &notifier{onFailure: onFailure}
	n.names.Store(&map[string]bool{})
	events, err := fsnotify.NewWatcher()
	if err != nil {
		n.fail(err)
		return n
	}
	n.events = events
	n.reading.Go(func() { n.read(onEvent) })
	return n
}

func (n *notifier) read(onEvent func()) {
	for {
		select {
		case event, isOpen := <-n.events.Events:
			if !isOpen {
				return
			}
			if (*n.names.Load())[filepath.Clean(event.Name)] {
				onEvent()
			}
		case _, isOpen := <-n.events.Errors: // such as that events were lost, which the next poll makes up for
			if !isOpen {
				return
			}
		}
	}
}

// watch replaces the set of entries.
func (n *notifier) watch(entries []string) {
	if n.events == nil {
		return
	}
	names, wanted := map[string]bool{}, Snapshot{}
	for _, entry := range entries {
		target := entry
		if watchesFolders {
			target = filepath.Dir(entry)
		}
		names[entry], names[target] = true, true
		wanted.Add(target)
	}
	n.names.Store(&names)

	for target, info := range n.watched {
		if !os.SameFile(info, wanted[target]) {
			_ = n.events.Remove(target) // the watch of a deleted folder has gone by itself
		}
	}
	for target := range wanted {
		err := n.events.Add(target) // which does nothing if it is watched already
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			n.fail(fmt.Errorf("%s: %w", target, err))
		}
	}
	n.watched = wanted
}

func (n *notifier) fail(err error) {
	if n.hasFailed {
		return
	}
	n.hasFailed = true
	switch { // inotify reports its limits with errors that suggest other causes
	case runtime.GOOS != "linux":
	case errors.Is(err, syscall.ENOSPC):
		err = errors.New("the limit fs.inotify.max_user_watches is reached")
	case errors.Is(err, syscall.EMFILE):
		err = errors.New("the limit fs.inotify.max_user_instances, or that on open files, is reached")
	}
	n.onFailure(err)
}

func (n *notifier) close() {
	if n.events != nil {
		_ = n.events.Close()
	}
	n.reading.Wait()
}

// entries returns entriesOf each file, in a fixed order.
func (s Snapshot) entries() []string {
	var entries []string
	for _, path := range slices.Sorted(maps.Keys(s)) {
		entries = append(entries, entriesOf(path)...)
	}
	return entries
}

// entriesOf returns the directory entries that decide what a path leads to: each symlink on the way, and then the file or
// the first name that is missing. None has a symlink among its folders.
func entriesOf(path string) []string {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil
	}
	var entries []string
	folder, names := splitPath(path)
	for len(names) > 0 && len(entries) < maxSymlinks {
		entry := filepath.Join(folder, names[0])
		names = names[1:]
		target, err := os.Readlink(entry)
		if err != nil {
			if len(names) == 0 || errors.Is(err, fs.ErrNotExist) {
				return append(entries, entry)
			}
			folder = entry
			continue
		}
		entries = append(entries, entry)
		if !filepath.IsAbs(target) {
			target = filepath.Join(folder, target)
		}
		folder, names = splitPath(filepath.Join(target, filepath.Join(names...)))
	}
	return entries
}

// splitPath splits a clean, absolute path into its root and the names below that.
func splitPath(path string) (root string, names []string) {
	const separator = string(filepath.Separator)
	root = filepath.VolumeName(path) + separator
	return root, strings.Split(strings.TrimPrefix(path, root), separator)
}
