package intercept

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestCAIsMadeOnceAndNeverOverwritten(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new")
	labtest.Check(t, Check(dir))
	labtest.Equal(t, "Check makes nothing", absent(dir), true)
	first, err := Open(dir)
	labtest.Check(t, err)
	info, err := os.Stat(filepath.Join(dir, keyName))
	labtest.Check(t, err)
	if runtime.GOOS != "windows" {
		labtest.Equal(t, "the key's mode", info.Mode().Perm(), 0o600)
	}
	second, err := Open(dir)
	labtest.Check(t, err)
	labtest.Equal(t, "the same CA", second.Certificate.Equal(first.Certificate), true)

	for name, damage := range map[string]func(string) error{
		"a damaged key": func(path string) error { return os.WriteFile(path, []byte("x"), 0o600) }, "no key": os.Remove,
	} {
		labtest.Check(t, damage(filepath.Join(dir, keyName)))
		_, err := Open(dir)
		if cert, _ := os.ReadFile(first.CertFile); err == nil || Check(dir) == nil || !bytes.Equal(cert, first.PEM()) {
			t.Errorf("with %s: %v", name, err)
		}
	}
}

func TestTwoFirstUsesGetOneCA(t *testing.T) {
	dir := t.TempDir()
	var issuers [2]*Issuer
	var errs [2]error
	var running sync.WaitGroup
	for i := range issuers {
		running.Go(func() { issuers[i], errs[i] = Open(dir) })
	}
	running.Wait()
	if err := errors.Join(errs[:]...); err != nil || !issuers[0].Certificate.Equal(issuers[1].Certificate) {
		t.Errorf("two authorities, or %v", err)
	}
}
