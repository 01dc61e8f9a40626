package compat

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// releasedFiles returns a shell in a copy of a release's files. It adds the certificates that the configuration names,
// which are an operator's and would expire if they were stored.
func releasedFiles(t *testing.T, l *labtest.Lab, dir string) shell {
	t.Helper()
	sh := newShell(t)
	labtest.Check(t, os.CopyFS(sh.dir, os.DirFS(dir)))
	labtest.Check(t, os.Chmod(sh.path("ca/ca.key"), 0o600)) // as it was made; git does not keep the mode
	certFile, keyFile := l.CertFiles("proxy.test")
	sh.write("cert.pem", readFile(t, certFile))
	sh.write("key.pem", readFile(t, keyFile))
	sh.write("roots.pem", string(l.CA.PEM()))
	return sh
}

// withFilesOfEachRelease runs a subtest for each release that has stored files.
func withFilesOfEachRelease(t *testing.T, test func(*testing.T, *labtest.Lab, shell)) {
	for _, dir := range inEveryRelease(t, "files") {
		release := filepath.Base(filepath.Dir(dir))
		t.Run(release, func(t *testing.T) {
			l := labtest.New(t)
			test(t, l, releasedFiles(t, l, dir))
		})
	}
}
