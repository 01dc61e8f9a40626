package filewatch

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// quietPeriod has to span only the steps of one save, since a writer that pauses is seen to have the file open.
const quietPeriod = 200 * time.Millisecond

// changeTime also moves for a writer that sets the time of modification back, as cp -p does.
func changeTime(info fs.FileInfo) time.Time {
	raw, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return time.Time{}
	}
	return time.Unix(raw.Ctim.Unix())
}

// maxSilentOpen is how long a program that has opened a file, and written nothing, is taken for a writer.
const maxSilentOpen = time.Minute

// writers tells whether a program has a file open for writing. The kernel says so only to the file's owner. For the files
// of other users, it follows opens, writes and closes, of which fsnotify passes on only the writes.
type writers struct {
	inotify int                   // negative if the system has refused one
	folders map[string]int        // the watch of each
	entries map[entryKey]activity // has every entry that is watched
}

// An activity is what has happened to a file since a writer last closed it.
//
// An open counts because in `echo header >FILE; curl URL >>FILE` the second writer is silent at first. The event does not
// tell a writer from a reader, and the kernel merges like events, so an open counts only for maxSilentOpen.
type activity struct {
	isWritten bool
	opens     int // that have not been closed
	openedAt  time.Time
}

func (a activity) after(mask uint32) activity {
	switch {
	case mask&unix.IN_MODIFY != 0:
		a.isWritten = true
	case mask&unix.IN_OPEN != 0:
		if a.opens == 0 {
			a.openedAt = time.Now()
		}
		a.opens++
	case mask&unix.IN_CLOSE_NOWRITE != 0:
		a.opens = max(a.opens-1, 0)
	default: // its writer has closed it, or the name is no longer that file's
		return activity{}
	}
	return a
}

func (a activity) suggestsWriter() bool {
	return a.isWritten || a.opens > 0 && time.Since(a.openedAt) < maxSilentOpen
}

type entryKey struct {
	watch int
	name  string
}

func newWriters() *writers {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		fd = -1
	}
	return &writers{inotify: fd}
}

// watch replaces the set of entries.
func (w *writers) watch(entries []string) {
	const events = unix.IN_OPEN | unix.IN_MODIFY | unix.IN_CLOSE | unix.IN_MOVED_TO | unix.IN_DELETE | unix.IN_EXCL_UNLINK
	folders, activities, inUse := map[string]int{}, map[entryKey]activity{}, map[int]bool{}
	for _, entry := range entries {
		folder := filepath.Dir(entry)
		watch, err := unix.InotifyAddWatch(w.inotify, folder, events)
		if err != nil {
			continue
		}
		key := entryKey{watch, filepath.Base(entry)}
		folders[folder], activities[key], inUse[watch] = watch, w.entries[key], true
	}
	for _, watch := range w.folders {
		if !inUse[watch] {
			_, _ = unix.InotifyRmWatch(w.inotify, uint32(watch))
		}
	}
	w.folders, w.entries = folders, activities
	w.readEvents()
}

func (w *writers) readEvents() {
	var buffer [16 << 10]byte
	for {
		n, err := unix.Read(w.inotify, buffer[:])
		if err != nil || n <= 0 {
			return
		}
		for rest := buffer[:n]; len(rest) > 0; {
			var event unix.InotifyEvent
			headSize, err := binary.Decode(rest, binary.NativeEndian, &event)
			if err != nil {
				return
			}
			end := headSize + int(event.Len)
			name := bytes.TrimRight(rest[headSize:end], "\x00")
			w.note(entryKey{int(event.Wd), string(name)}, event.Mask)
			rest = rest[end:]
		}
	}
}

func (w *writers) note(key entryKey, mask uint32) {
	if mask&unix.IN_Q_OVERFLOW != 0 { // a close may have been lost, and would be waited for without end
		for key := range w.entries {
			w.entries[key] = activity{}
		}
	}
	before, isWatched := w.entries[key]
	if isWatched {
		w.entries[key] = before.after(mask)
	}
}

func (w *writers) hasOpen(path string) bool {
	w.readEvents() // or the open in askKernel would be merged with a writer's
	isOpen, isKnown := askKernel(path)
	if isKnown {
		return isOpen
	}
	return w.eventsSuggestWriter(path)
}

func (w *writers) eventsSuggestWriter(path string) bool {
	entries := entriesOf(path)
	if len(entries) == 0 {
		return false
	}
	w.readEvents()
	folder, name := filepath.Split(entries[len(entries)-1])
	return w.entries[entryKey{w.folders[filepath.Clean(folder)], name}].suggestsWriter()
}

// askKernel takes a read lease for a moment, which is refused while the file is open for writing: see fcntl(2).
func askKernel(path string) (isOpen, isKnown bool) {
	info := stat(path)
	if info == nil || !info.Mode().IsRegular() {
		return false, true
	}
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false, false
	}
	defer unix.Close(fd)
	_, err = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_RDLCK)
	if err == nil {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETLEASE, unix.F_UNLCK)
		return false, true
	}
	isOpen = errors.Is(err, unix.EAGAIN) && !leasesComeFromServer(fd)
	return isOpen, isOpen
}

// leasesComeFromServer reports whether the file system also refuses a lease for a file that nobody writes.
func leasesComeFromServer(fd int) bool {
	var system unix.Statfs_t
	if err := unix.Fstatfs(fd, &system); err != nil {
		return true
	}
	kind := uint32(system.Type)
	return kind == unix.NFS_SUPER_MAGIC || kind == unix.CIFS_SUPER_MAGIC || kind == unix.SMB2_SUPER_MAGIC
}

func (w *writers) close() {
	if w.inotify >= 0 {
		_ = unix.Close(w.inotify)
	}
}
