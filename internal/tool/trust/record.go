package trust

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// A Record lists the changes that have not been undone, oldest first. It lives apart from the CA and holds its
// certificate, so that a CA whose folder was deleted can still be uninstalled.
type Record struct {
	Changes []*Change `json:"changes"`
	file    string
}

// A Change is one CA in one store.
type Change struct {
	Store
	CAFile      string    `json:"ca_file"`
	Certificate []byte    `json:"certificate"` // DER
	Done        bool      `json:"done"`        // false if it was interrupted, or failed halfway
	Made        madeFiles `json:"made,omitempty"`
}

// OpenRecord reads the user's record, which is empty at first.
func OpenRecord() (*Record, error) {
	dir, err := os.UserConfigDir()
	if err != nil {
		return nil, err
	}
	return readRecord(filepath.Join(dir, "svcbproxy", "trust.json"))
}

func readRecord(file string) (*Record, error) {
	record := &Record{file: file}
	text, err := os.ReadFile(file)
	if errors.Is(err, fs.ErrNotExist) {
		return record, nil
	}
	if err != nil {
		return nil, err
	}
	if err := json.Unmarshal(text, record); err != nil {
		return nil, fmt.Errorf("%s, the record of what ca install changed, is damaged: %w. Restore it, or move it away "+
			"and delete the entries named svcbproxy-* from the trust stores yourself", file, err)
	}
	record.drop(nil)
	return record, nil
}

// find returns the recorded change of the same CA in the same store, or nil.
func (r *Record) find(like *Change) *Change {
	for _, change := range r.Changes {
		if change.Kind == like.Kind && change.Path == like.Path && bytes.Equal(change.Certificate, like.Certificate) {
			return change
		}
	}
	return nil
}

func (r *Record) drop(change *Change) {
	r.Changes = slices.DeleteFunc(r.Changes, func(other *Change) bool { return other == change })
}

func (r *Record) save() error {
	if len(r.Changes) == 0 {
		return removeIfThere(r.file)
	}
	text, err := json.MarshalIndent(r, "", "  ")
	if err != nil {
		return err
	}
	if err := replaceFile(r.file, append(text, '\n')); err != nil {
		return fmt.Errorf("cannot keep the record for ca uninstall: %w", err)
	}
	return nil
}

// replaceFile writes a file so that an interruption leaves the old one.
func replaceFile(file string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(file), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(file+".new", content, 0o600); err != nil {
		return err
	}
	return os.Rename(file+".new", file)
}

// madeFiles are the folders and files that had to be made for a store, each folder before its contents.
type madeFiles []madeFile

type madeFile struct {
	Path   string `json:"path"`
	SHA256 string `json:"sha256,omitempty"` // of a file, as it was left
}

// expect notes those of the paths that do not exist yet.
func (made *madeFiles) expect(paths []string) {
	for _, path := range paths {
		if !exists(path) && !made.has(path) {
			*made = append(*made, madeFile{Path: path})
		}
	}
}

func (made madeFiles) has(path string) bool {
	return slices.ContainsFunc(made, func(file madeFile) bool { return file.Path == path })
}

// seal notes what the new files hold. It does so once for each, since by a second time a browser may have used them.
func (made madeFiles) seal() {
	for i, file := range made {
		if file.SHA256 == "" {
			made[i].SHA256 = digest(file.Path)
		}
	}
}

// isUnused reports whether the database in dir was made by us, and nothing has been written to it or beside it since.
// Only then may it be deleted: a browser keeps the keys to its saved passwords there.
func (made madeFiles) isUnused(dir string) bool {
	changed := slices.ContainsFunc(made, func(file madeFile) bool { return digest(file.Path) != file.SHA256 })
	if changed || !made.has(filepath.Join(dir, certDatabase)) {
		return false
	}
	if !made.has(dir) {
		return true
	}
	entries, err := os.ReadDir(dir)
	isForeign := func(entry fs.DirEntry) bool { return !made.has(filepath.Join(dir, entry.Name())) }
	return err == nil && !slices.ContainsFunc(entries, isForeign)
}

// remove deletes the files that are unchanged, and the folders that this leaves empty.
func (made madeFiles) remove() error {
	for _, file := range slices.Backward(made) {
		entries, _ := os.ReadDir(file.Path)
		if len(entries) > 0 || digest(file.Path) != file.SHA256 {
			continue
		}
		if err := removeIfThere(file.Path); err != nil {
			return err
		}
	}
	return nil
}

// digest returns nothing for a folder, or for a file that is missing.
func digest(path string) string {
	content, err := os.ReadFile(path)
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256(content))
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func removeIfThere(path string) error {
	err := os.Remove(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
