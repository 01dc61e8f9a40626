package filewatch

import (
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
)

// A Snapshot has the state of some files by their paths, with symlinks followed. The state of a missing file is nil.
type Snapshot map[string]fs.FileInfo

// Add notes the state of a file that is about to be read, unless it has been noted already. It passes over what cannot be
// edited, such as a pipe or standard input.
func (s Snapshot) Add(path string) {
	_, isKnown := s[path]
	if isKnown || path == "" || isDescriptor(path) {
		return
	}
	info := stat(path)
	if info == nil || info.Mode().IsRegular() || info.IsDir() {
		s[path] = info
	}
}

func isDescriptor(path string) bool {
	return path == "/dev/stdin" || strings.HasPrefix(path, "/dev/fd/") || strings.HasPrefix(path, "/proc/self/fd/")
}

// Now returns the present state of the same files.
func (s Snapshot) Now() Snapshot {
	now := make(Snapshot, len(s))
	for path := range s {
		now[path] = stat(path)
	}
	return now
}

// With returns the files of both snapshots. For one that is in both, the state in other counts.
func (s Snapshot) With(other Snapshot) Snapshot {
	both := make(Snapshot, len(s)+len(other))
	maps.Copy(both, s)
	maps.Copy(both, other)
	return both
}

// Changed returns the sorted paths of the files that have another state in later.
func (s Snapshot) Changed(later Snapshot) []string {
	var changed []string
	for path, info := range s {
		laterInfo, isKnown := later[path]
		if isKnown && !sameState(info, laterInfo) {
			changed = append(changed, path)
		}
	}
	slices.Sort(changed)
	return changed
}

func hasContent(info fs.FileInfo) bool { return info != nil && info.Size() > 0 }

func stat(path string) fs.FileInfo {
	info, err := os.Stat(path)
	if err != nil {
		return nil
	}
	os.SameFile(info, info) // Windows looks up a file's identity at the first comparison, when it may have been replaced
	return info
}

func sameState(a, b fs.FileInfo) bool {
	switch {
	case a == nil || b == nil:
		return a == nil && b == nil
	case !os.SameFile(a, b) || a.Mode() != b.Mode():
		return false
	case !a.Mode().IsRegular(): // a folder's times follow its other files, such as a log
		return true
	}
	return a.Size() == b.Size() && a.ModTime().Equal(b.ModTime()) && changeTime(a).Equal(changeTime(b))
}

func (s Snapshot) hasAllOf(other Snapshot) bool {
	for path := range other {
		if _, isKnown := s[path]; !isKnown {
			return false
		}
	}
	return true
}
