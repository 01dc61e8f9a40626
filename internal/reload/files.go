package reload

import (
	"os"

	"github.com/svcbproxy/svcbproxy/internal/base/certauth"
	"github.com/svcbproxy/svcbproxy/internal/base/filewatch"
	"github.com/svcbproxy/svcbproxy/internal/dns/zonefile"
)

// Sources are the files of a configuration. An empty path stands for none.
type Sources struct {
	Read    filewatch.Snapshot // those that it was made from, as they were before they were read
	Named   []string           // those that it names, but for the next two
	Records string
	CA      string // the interception CA; empty for the default folder
	NeedsCA bool
}

// Files are the states of some Sources, just before they were read.
type Files struct {
	records filewatch.Snapshot // the records file, and those that it includes
	others  filewatch.Snapshot

	recordsOutlines, otherOutlines filewatch.Outlines
}

func (f Files) all() filewatch.Snapshot { return f.others.With(f.records) }

// Stat must be called before the files are read.
func (s Sources) Stat() Files { return s.stat(s.CA) }

func (s Sources) stat(caPath string) Files {
	others := filewatch.Snapshot{}.With(s.Read)
	for _, path := range s.Named {
		others.Add(path)
	}
	addAuthority(others, caPath)
	records := s.statRecords()
	return Files{records: records, others: others, recordsOutlines: records.Outlines(), otherOutlines: others.Outlines()}
}

func (s Sources) statRecords() filewatch.Snapshot {
	files := filewatch.Snapshot{}
	zonefile.VisitFiles(s.Records, func(path string) bool {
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

// caPath returns where a configuration has its interception CA. The default folder is known once it is in use.
func (r Running) caPath(next Sources) string {
	if next.NeedsCA && next.CA == "" && r.Sources.CA == "" {
		return r.CAFolder
	}
	return next.CA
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
