package proxy

import (
	"cmp"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/filewatch"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

// fileStates are the files of a configuration, as they were just before they were read.
type fileStates struct {
	records filewatch.Snapshot // the records file, and those that it includes
	others  filewatch.Snapshot

	recordsOutlines, otherOutlines filewatch.Outlines
}

func (f fileStates) all() filewatch.Snapshot { return f.others.With(f.records) }

// statFiles must be called before the files are read.
func (s *Server) statFiles(c *Config) fileStates {
	others := filewatch.Snapshot{}.With(c.Files)
	for _, path := range []string{c.Htpasswd, c.TLSCert, c.TLSKey, c.TLSClientCA, certauth.RootsFile(c.TLSClientCA)} {
		others.Add(path)
	}
	addAuthority(others, s.authorityPath(c))
	records := c.statRecords()
	return fileStates{records: records, others: others, recordsOutlines: records.Outlines(), otherOutlines: others.Outlines()}
}

func (c *Config) statRecords() filewatch.Snapshot {
	files := filewatch.Snapshot{}
	zonefile.VisitFiles(c.DNS.RecordsFile, func(path string) bool {
		files.Add(path)
		return files[path] != nil // a pipe can be read only once
	})
	return files
}

// addAuthority adds the files of the interception CA, unless the proxy has yet to make them, which is no edit.
func addAuthority(files filewatch.Snapshot, path string) {
	authority, exists := locateAuthority(path)
	if exists {
		files.Add(authority.Cert)
		files.Add(authority.Key)
	}
}

// authorityPath returns where a configuration has its interception CA. The default folder is known once it is in use.
func (s *Server) authorityPath(cfg *Config) string {
	g := s.current.Load()
	defaultIsInUse := g != nil && g.issuer != nil && g.cfg.InterceptCA == ""
	if cfg.InterceptCA == "" && cfg.needsCA() && defaultIsInUse {
		return filepath.Dir(g.issuer.CertFile)
	}
	return cfg.InterceptCA
}

func locateAuthority(path string) (authority certauth.Files, exists bool) {
	if path == "" {
		return authority, false
	}
	authority = certauth.Locate(path)
	_, certErr := os.Lstat(authority.Cert)
	_, keyErr := os.Lstat(authority.Key)
	return authority, certErr == nil || keyErr == nil
}

// watchedFiles are the files whose edits a Server follows. Server.reloading guards them.
type watchedFiles struct {
	watcher *filewatch.Watcher
	applied fileStates // what is in force
	tried   fileStates // what was last read, whether or not it was good; an edit is a difference from this
}

// noteApplied follows the files of the generation that has just come into force.
func (s *Server) noteApplied(files fileStates) {
	cfg := &s.current.Load().cfg
	addAuthority(files.others, s.authorityPath(cfg))
	if cfg.Watch == nil {
		files.others = nil
	}
	s.files.applied, s.files.tried = files, files
	s.files.follow()
}

// noteRefused leaves the running records to be tried by themselves.
func (w *watchedFiles) noteRefused(running *Config, files fileStates) {
	if running.Watch != nil {
		w.tried.others = files.all()
		w.follow()
	}
}

func (w *watchedFiles) follow() { w.watcher.Follow(w.tried.all()) }

// applyEdit reloads what an edit calls for. Without Config.Watch that is never more than the records, since other files
// may hold changes that are staged for a later reload.
func (s *Server) applyEdit(edit *filewatch.Edit) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	if s.draining.Load() {
		return
	}
	cfg := &s.current.Load().cfg
	tried := s.files.tried.all()
	now := tried.Now()
	edited := tried.Changed(now) // which leaves out what a Reload has read meanwhile
	touchesOthers := len(s.files.tried.others.Changed(now)) > 0
	mayMendFailure := len(edited) > 0 && s.failures.Load().whole.err != nil

	if cfg.Watch != nil && (touchesOthers || mayMendFailure) {
		next := s.prepare(cfg.Watch, s.checkEdit)
		if !edit.Confirm(next.files.all()) {
			next.discard()
			return
		}
		s.conclude(next, edited)
	}
	s.reloadRecords(edit)
}

// checkEdit refuses what may be meant when someone asks for a reload, but is more likely an accident when nobody has.
func (s *Server) checkEdit(cfg *Config, files fileStates) error {
	running, path := s.current.Load(), s.authorityPath(cfg)
	keepsAuthority := running.issuer != nil && cfg.needsCA() && cfg.InterceptCA == running.cfg.InterceptCA
	_, exists := locateAuthority(path)
	if keepsAuthority && !exists {
		return fmt.Errorf("the interception CA in %s is gone; put it back, or restart the proxy to get a new one", path)
	}
	return cmp.Or(refuseCutShort(s.files.applied.otherOutlines, files.otherOutlines), s.checkRecordsEdit(files.recordsOutlines))
}

// checkRecordsEdit keeps a generator that has failed from sending local names to their public servers.
func (s *Server) checkRecordsEdit(edited filewatch.Outlines) error {
	applied := s.files.applied.recordsOutlines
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
func (s *Server) reloadRecords(edit *filewatch.Edit) {
	now := s.files.tried.records.Now()
	edited := s.files.tried.records.Changed(now)
	if len(edited) == 0 {
		s.files.follow()
		return
	}
	g := s.current.Load()
	files := g.cfg.statRecords()
	outlines := files.Outlines()
	apply, err := g.outbound.Resolver.ReadRecords()
	if !edit.Confirm(files) {
		return
	}
	if err == nil {
		err = s.checkRecordsEdit(outlines)
	}
	if err == nil {
		apply()
		s.files.applied.records, s.files.applied.recordsOutlines = files, outlines
		for _, warning := range g.outbound.Resolver.Warnings() {
			s.warnInBackground(warning)
		}
	}
	s.files.tried.records = files // after an error, they end with the file that has to be corrected
	s.files.follow()
	s.report(ReloadResult{Edited: edited, RecordsOnly: true, Err: err})
}

// warnInBackground spares OnWarning a call from another goroutine, unless the program has shown that it expects them.
func (s *Server) warnInBackground(warning string) {
	cfg := &s.current.Load().cfg
	if cfg.OnReload == nil {
		slog.Warn(warning)
		return
	}
	cfg.warnf("%s", warning)
}
