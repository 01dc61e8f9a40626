// Package reload decides when a server's configuration is read again, and remembers how that ended.
//
// A reload is asked for, or follows an edit of a file. What a configuration holds, and how it is put in force, is the
// server's business.
package reload

import (
	"sync"
	"sync/atomic"

	"github.com/svcbproxy/svcbproxy/internal/base/filewatch"
	"github.com/svcbproxy/svcbproxy/internal/fault"
)

// A Load reads a configuration. Even after an error, the Draft has the sources that are known.
type Load func() (Draft, error)

// A Draft is a configuration whose sources have yet to be read.
type Draft struct {
	Sources Sources
	Build   func() (Candidate, error)
}

// A Candidate is a configuration that is ready for use. One of its methods is called, once.
type Candidate interface {
	Apply() Result
	Discard()
}

// Running describes the configuration in force.
type Running struct {
	Sources  Sources
	CAFolder string // where the interception CA was found or made; empty without one
	Records  Records
	Watch    Load // nil if only the records are followed
}

// Records are the part of a configuration that can be reloaded alone.
type Records interface {
	ReadRecords() (apply func(), err error)
	Warnings() []string
}

// Config is a Reloader's view of its server.
type Config struct {
	Running   func() Running
	OnResult  func(Result)
	OnWarning func(warning string)
}

// A Reloader runs the reloads of one server, one at a time.
type Reloader struct {
	cfg      Config
	watcher  *filewatch.Watcher
	failures atomic.Pointer[failures]

	mu      sync.Mutex
	stopped bool
	applied Files              // what is in force
	inForce filewatch.Snapshot // like applied, but also the files that are not followed
	tried   Files              // what was last read, whether or not it was good; an edit is a difference from this
}

// New returns a Reloader that follows no file until Start.
func New(cfg Config) *Reloader {
	r := &Reloader{cfg: cfg}
	r.watcher = filewatch.New(r.applyEdit, cfg.OnWarning)
	r.failures.Store(new(failures))
	return r
}

// Start follows the files of the first configuration, which is in force.
func (r *Reloader) Start(files Files) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.noteApplied(files)
}

// Stop waits for a reload in progress, and refuses later ones.
func (r *Reloader) Stop() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.stopped = true
}

// Close ends the watch on files. It follows Stop, unless Start was never called.
func (r *Reloader) Close() { r.watcher.Close() }

// Reload puts in force what load returns. After an error nothing has changed.
func (r *Reloader) Reload(load Load) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopped {
		r.report(Result{Err: fault.ErrShutdown})
		return fault.ErrShutdown
	}
	next := r.prepare(load, nil)
	r.conclude(next, nil)
	return next.err
}

// An attempt is a configuration that has been read and is not yet in force, or the reason why there is none.
type attempt struct {
	files     Files // also after an error
	candidate Candidate
	err       error
}

// prepare reads a configuration and its files. The check, if there is one, may refuse it before anything is built.
func (r *Reloader) prepare(load Load, check func(Sources, Files) error) attempt {
	running := r.applied.others.Now() // load may fail before it has named them
	draft, err := load()
	sources := draft.Sources
	next := attempt{files: sources.stat(r.cfg.Running().caPath(sources)), err: err}
	if next.err == nil && check != nil {
		next.err = check(sources, next.files)
	}
	if next.err == nil {
		next.candidate, next.err = draft.Build()
	}
	if next.err != nil {
		next.files.others = running.With(next.files.others)
	}
	return next
}

// discard frees an attempt that will not be concluded.
func (a attempt) discard() {
	if a.err == nil {
		a.candidate.Discard()
	}
}

// conclude puts an attempt in force unless it has failed, and reports which.
func (r *Reloader) conclude(next attempt, edited []string) {
	result := Result{Err: next.err}
	if next.err == nil {
		result = next.candidate.Apply()
		result.Changed = r.inForce.Changed(next.files.all())
		r.noteApplied(next.files)
	} else {
		r.noteRefused(next.files)
	}
	result.Edited = edited
	r.report(result)
}
