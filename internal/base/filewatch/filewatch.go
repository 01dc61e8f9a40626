// Package filewatch tells when files have been edited, and their writers have finished.
//
// Whether a file has changed is decided by its state alone, so it does not matter how an editor saves. The system's events
// only say when to look. The files are also polled, since network and container mounts may send no events.
package filewatch

import (
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"
)

// timing is how long a Watcher waits. Tests supply their own.
type timing struct {
	poll   time.Duration // between looks while nothing has changed
	step   time.Duration // between looks at an edit that is under way
	quiet  time.Duration // for which an edited file must stay as it is
	vacant time.Duration // the same, for a file that is missing or empty, as in the middle of a save
	writer time.Duration // before a warning that a writer keeps a file open
}

var defaultTiming = timing{
	poll:   time.Second,
	step:   50 * time.Millisecond,
	quiet:  quietPeriod,
	vacant: 3 * time.Second,
	writer: 5 * time.Second,
}

func (t timing) quietFor(info fs.FileInfo) time.Duration {
	if hasContent(info) {
		return t.quiet
	}
	return t.vacant
}

// A Watcher follows a set of files. From the first file on it owns a goroutine, which makes the calls given to New.
type Watcher struct {
	onEdit    func(*Edit)
	onWarning func(string)
	timing    timing

	mu       sync.Mutex
	baseline Snapshot // the files as they were last read; it is replaced, and never changed
	started  bool

	wake    chan struct{}
	stop    chan struct{}
	running sync.WaitGroup

	// Only the goroutine uses these.
	notifier       *notifier
	writers        *writers
	seen           Snapshot // at the last look
	seenSince      time.Time
	warnedOfWriter bool
}

// New returns a Watcher of no files. It calls onEdit for a finished edit, and does so again until Follow has been given
// the files' new state.
func New(onEdit func(*Edit), onWarning func(warning string)) *Watcher {
	return &Watcher{
		onEdit:    onEdit,
		onWarning: onWarning,
		timing:    defaultTiming,
		wake:      make(chan struct{}, 1),
		stop:      make(chan struct{}),
	}
}

// Follow replaces the set of files. Their state must be from before they were read, so that no edit is missed.
func (w *Watcher) Follow(files Snapshot) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.baseline = files
	if !w.started && len(files) > 0 {
		w.started = true
		w.running.Go(w.run)
	}
	w.lookSoon()
}

// Close waits for a call in progress. Follow must not be called from then on.
func (w *Watcher) Close() {
	close(w.stop)
	w.running.Wait()
}

func (w *Watcher) lookSoon() {
	select {
	case w.wake <- struct{}{}:
	default:
	}
}

func (w *Watcher) followed() Snapshot {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.baseline
}

func (w *Watcher) run() {
	w.notifier = newNotifier(w.lookSoon, w.warnOfPolling)
	defer w.notifier.close()
	w.writers = newWriters()
	defer w.writers.close()

	for {
		wait, wake := w.timing.poll, w.wake
		isUnderWay := w.look()
		if isUnderWay {
			wait, wake = w.timing.step, nil // a busy writer makes an event for each write
		}
		select {
		case <-time.After(wait):
		case <-wake:
		case <-w.stop:
			return
		}
	}
}

func (w *Watcher) warnOfPolling(err error) {
	w.onWarning(fmt.Sprintf("files are checked for edits every %v, since the system will not report them: %v", w.timing.poll, err))
}

// look reports an edit if there is one that is finished. It returns true if there is one that is not.
func (w *Watcher) look() (isUnderWay bool) {
	baseline := w.followed()
	w.subscribe(baseline) // first, so that a change is either seen here or makes an event
	now := baseline.Now()
	if len(w.seen.Changed(now)) > 0 || !w.seen.hasAllOf(now) {
		w.seenSince, w.warnedOfWriter = time.Now(), false
	}
	w.seen = now

	changed := baseline.Changed(now)
	if len(changed) == 0 {
		return false
	}
	if slices.ContainsFunc(changed, w.isUnfinished) {
		return true
	}
	edit := &Edit{watcher: w, finished: now}
	w.onEdit(edit)
	return edit.isSuperseded
}

// subscribe asks for the events of the files. Where those come from changes with each symlink and folder on the way.
func (w *Watcher) subscribe(files Snapshot) {
	entries := files.entries()
	w.notifier.watch(entries)
	w.writers.watch(entries)
	hasMoved := !slices.Equal(entries, files.entries()) // which made no event, if it was before the watch
	if hasMoved {
		w.lookSoon()
	}
}

func (w *Watcher) isUnfinished(path string) bool {
	unchangedFor := time.Since(w.seenSince)
	if unchangedFor < w.timing.quietFor(w.seen[path]) {
		return true
	}
	isOpen := w.writers.hasOpen(path)
	if isOpen && unchangedFor >= w.timing.writer && !w.warnedOfWriter {
		w.warnedOfWriter = true
		w.onWarning(path + " has changed, and is read once the program that writes it has closed it")
	}
	return isOpen
}

// An Edit is a change of files that no program is writing any more. It is valid during the call that it is given to.
type Edit struct {
	watcher      *Watcher
	finished     Snapshot
	isSuperseded bool
}

// Confirm reports whether files that have just been read were whole. If not, what was read must be dropped, and Follow
// not be called: the Watcher reports the edit again when they are.
func (e *Edit) Confirm(read Snapshot) bool {
	now := read.Now()
	isWhole := len(read.Changed(now)) == 0 && len(e.finished.Changed(now)) == 0
	unfinished := Snapshot{}
	for path, info := range now {
		_, wasFollowed := e.finished[path]
		if !wasFollowed && e.mayBeUnfinished(path, info) {
			unfinished[path] = nil // as if it had just appeared, so that it is waited for
		}
	}
	if isWhole && len(unfinished) == 0 {
		return true
	}
	e.isSuperseded = true
	e.watcher.mu.Lock()
	defer e.watcher.mu.Unlock()
	e.watcher.baseline = unfinished.With(e.watcher.baseline)
	return false
}

// mayBeUnfinished judges a file that the edit names for the first time, so that nothing is known of its past.
func (e *Edit) mayBeUnfinished(path string, info fs.FileInfo) bool {
	if info == nil {
		return false
	}
	isFresh := time.Since(info.ModTime()) < e.watcher.timing.quietFor(info)
	return isFresh || e.watcher.writers.hasOpen(path)
}
