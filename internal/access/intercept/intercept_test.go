package intercept

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestCAIsMadeOnce(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	labtest.Check(t, Check(dir))
	labtest.Equal(t, "Check makes nothing", absent(dir), true)
	first, err := Open(dir)
	labtest.Check(t, err)
	info, err := os.Stat(filepath.Join(dir, "ca.key"))
	labtest.Check(t, err)
	if runtime.GOOS != "windows" {
		labtest.Equal(t, "the key's mode", info.Mode().Perm(), 0o600)
	}
	second, err := Open(dir)
	labtest.Check(t, err)
	labtest.Equal(t, "the same CA", second.Certificate.Equal(first.Certificate), true)
}

func TestDamagedCAIsRefusedAndNotReplaced(t *testing.T) {
	for name, damage := range map[string]func(keyFile string) error{
		"damaged key": func(keyFile string) error { return os.WriteFile(keyFile, []byte("x"), 0o600) },
		"no key":      os.Remove,
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			issuer, err := Open(dir)
			labtest.Check(t, err)
			labtest.Check(t, damage(filepath.Join(dir, "ca.key")))

			_, err = Open(dir)
			labtest.Equal(t, "Open fails", err != nil, true)
			labtest.Equal(t, "Check fails", Check(dir) != nil, true)
			cert, err := os.ReadFile(issuer.CertFile)
			labtest.Check(t, err)
			labtest.Equal(t, "the certificate", string(cert), string(issuer.PEM()))
		})
	}
}

// Two processes may both find the folder empty.
func TestSecondCreatorKeepsTheFirstCA(t *testing.T) {
	dir := t.TempDir()
	first, err := Open(dir)
	labtest.Check(t, err)

	err = create(first.CertFile, filepath.Join(dir, "ca.key"), nil)
	labtest.Equal(t, "the files exist", errors.Is(err, fs.ErrExist), true)
	second, err := Open(dir)
	labtest.Check(t, err)
	labtest.Equal(t, "the same CA", second.Certificate.Equal(first.Certificate), true)
}

func TestOpenWaitsForACAThatIsHalfWritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		// Another process has just written the key, and not yet the certificate.
		dir := t.TempDir()
		first, err := Open(dir)
		labtest.Check(t, err)
		labtest.Check(t, os.Remove(first.CertFile))
		labtest.Check(t, os.Chtimes(filepath.Join(dir, "ca.key"), time.Now(), time.Now()))

		go func() {
			time.Sleep(creationTime / 2) // on the fake clock, which moves only while Open waits
			if err := os.WriteFile(first.CertFile, first.PEM(), 0o644); err != nil {
				t.Error(err)
			}
		}()
		second, err := Open(dir)
		labtest.Check(t, err)
		labtest.Equal(t, "the same CA", second.Certificate.Equal(first.Certificate), true)
	})
}
