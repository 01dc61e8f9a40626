package reload

import (
	"cmp"
	"fmt"

	"github.com/svcbproxy/svcbproxy/internal/base/filewatch"
)

// noteApplied follows the files of the configuration that has just come into force.
func (r *Reloader) noteApplied(files Files) {
	running := r.cfg.Running()
	addAuthority(files.others, running.caPath(running.Sources))
	r.inForce = files.all()
	if running.Watch == nil {
		files.others = nil
	}
	r.applied, r.tried = files, files
	r.follow()
}

// noteRefused leaves the running records to be tried by themselves.
func (r *Reloader) noteRefused(files Files) {
	if r.cfg.Running().Watch != nil {
		r.tried.others = files.all()
		r.follow()
	}
}

func (r *Reloader) follow() { r.watcher.Follow(r.tried.all()) }

// applyEdit reloads what an edit calls for. Without Running.Watch that is never more than the records, since other files
// may hold changes that are staged for a later reload.
func (r *Reloader) applyEdit(edit *filewatch.Edit) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		return
	}
	watch := r.cfg.Running().Watch
	tried := r.tried.all()
	now := tried.Now()
	edited := tried.Changed(now) // which leaves out what a Reload has read meanwhile
	touchesOthers := len(r.tried.others.Changed(now)) > 0
	mayMendFailure := len(edited) > 0 && r.failures.Load().whole.err != nil

	if watch != nil && (touchesOthers || mayMendFailure) {
		next := r.prepare(watch, r.checkEdit)
		if !edit.Confirm(next.files.all()) {
			next.discard()
			return
		}
		r.conclude(next, edited)
	}
	r.reloadRecords(edit)
}

// checkEdit refuses what may be meant when someone asks for a reload, but is more likely an accident when nobody has.
func (r *Reloader) checkEdit(next Sources, files Files) error {
	running := r.cfg.Running()
	path := running.caPath(next)
	keepsAuthority := running.Sources.NeedsCA && next.NeedsCA && next.CA == running.Sources.CA
	_, exists := locateAuthority(path)
	if keepsAuthority && !exists {
		return fmt.Errorf("the interception CA in %s is gone; put it back, or restart the proxy to get a new one", path)
	}
	return cmp.Or(refuseCutShort(r.applied.otherOutlines, files.otherOutlines), r.checkRecordsEdit(files.recordsOutlines))
}

// checkRecordsEdit keeps a generator that has failed from sending local names to their public servers.
func (r *Reloader) checkRecordsEdit(edited filewatch.Outlines) error {
	applied := r.applied.recordsOutlines
	emptied := applied.Emptied(edited)
	if len(emptied) > 0 {
		return fmt.Errorf("%s is now empty, as after a write that failed; to have no records, leave a comment in it", emptied[0])
	}
	return refuseCutShort(applied, edited)
}

// refuseCutShort refuses the start of a file, which may lack denials, or allow example.co in place of example.com.
func refuseCutShort(applied, edited filewatch.Outlines) error {
	cut := applied.CutShort(edited)
	if len(cut) > 0 {
		return fmt.Errorf("%s now stops within a line, as after a write that broke off; if it is whole, end it with a newline", cut[0])
	}
	return nil
}

// reloadRecords reads the records again if they have been edited, and nothing else.
func (r *Reloader) reloadRecords(edit *filewatch.Edit) {
	now := r.tried.records.Now()
	edited := r.tried.records.Changed(now)
	if len(edited) == 0 {
		r.follow()
		return
	}
	running := r.cfg.Running()
	files := running.Sources.statRecords()
	outlines := files.Outlines()
	apply, err := running.Records.ReadRecords()
	if !edit.Confirm(files) {
		return
	}
	if err == nil {
		err = r.checkRecordsEdit(outlines)
	}
	if err == nil {
		apply()
		r.applied.records, r.applied.recordsOutlines = files, outlines
		r.inForce = r.inForce.With(files)
		for _, warning := range running.Records.Warnings() {
			r.cfg.OnWarning(warning)
		}
	}
	r.tried.records = files // after an error, they end with the file that has to be corrected
	r.follow()
	r.report(Result{Edited: edited, RecordsOnly: true, Err: err})
}
