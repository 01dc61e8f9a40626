package launch

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// Everyone may read the files, since a command such as apt fetches as another user.
const (
	publicFile   fs.FileMode = 0o644
	publicFolder fs.FileMode = 0o755
)

// Needs are the settings that tools take only from files.
type Needs struct {
	Roots       *Roots // nil if the proxy ends TLS for no host
	NodePreload bool
}

// Files are the paths of the files for some Needs. One that is not needed is empty.
type Files struct {
	PEM, Java, Wget, Node string

	dir string
}

type file struct {
	path    string
	content []byte
	perm    fs.FileMode
}

// layOut returns the files as they would be in dir.
func (n Needs) layOut(dir string) (paths Files, files []file) {
	paths.dir = dir
	add := func(name string, content []byte, perm fs.FileMode) (path string) {
		path = filepath.Join(dir, name)
		files = append(files, file{path, content, perm})
		return path
	}
	if n.NodePreload {
		paths.Node = add(preloadName, preload, publicFile)
	}
	if n.Roots == nil {
		return paths, files
	}
	paths.PEM = add(pemName, n.Roots.pem(), publicFile)
	if !n.Roots.keepsJavaStore {
		paths.Java = add(javaStoreName, encodeJKS(n.Roots.certificates), publicFile)
	}
	if rc := n.Roots.wgetrc; rc != nil {
		paths.Wget = add(wgetrcName, rc.trusting(paths.PEM), rc.perm)
	}
	return paths, files
}

// WriteTemporary writes the files to a new folder. The caller must remove them.
func (n Needs) WriteTemporary() (Files, error) {
	parent, err := filepath.Abs(os.TempDir()) // the command may change its directory
	if err != nil {
		return Files{}, err
	}
	dir, err := os.MkdirTemp(parent, "svcbproxy-run-")
	if err != nil {
		return Files{}, err
	}
	paths, err := n.writeIn(dir)
	if err != nil {
		paths.Remove()
		return Files{}, err
	}
	return paths, nil
}

// WriteLasting writes the files to a folder in the user's cache. It is named after their content, so that no shell's
// files change under it.
func (n Needs) WriteLasting() (Files, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return Files{}, err
	}
	digest := sha256.New()
	_, files := n.layOut("")
	for _, f := range files {
		digest.Write(f.content)
	}
	dir := filepath.Join(cache, "svcbproxy", fmt.Sprintf("env-%.8x", digest.Sum(nil)))
	if err := os.MkdirAll(dir, publicFolder); err != nil {
		return Files{}, err
	}
	return n.writeIn(dir)
}

func (n Needs) writeIn(dir string) (Files, error) {
	paths, files := n.layOut(dir)
	for _, f := range files {
		if err := f.write(); err != nil {
			return paths, err
		}
	}
	return paths, os.Chmod(dir, publicFolder)
}

// write replaces the file in one step, since another shell may be reading it, and ignores the umask.
func (f file) write() error {
	fresh, err := os.CreateTemp(filepath.Dir(f.path), "new-")
	if err != nil {
		return err
	}
	defer os.Remove(fresh.Name()) //nolint:errcheck // After the rename there is none.
	_, err = fresh.Write(f.content)
	if err := errors.Join(err, fresh.Chmod(f.perm), fresh.Close()); err != nil {
		return err
	}
	return os.Rename(fresh.Name(), f.path)
}

// Remove deletes the files. It does nothing for the zero Files.
func (f Files) Remove() {
	_ = os.RemoveAll(f.dir) // what stays is no more readable than its source
}
