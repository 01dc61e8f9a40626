package proxy_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
	"github.com/svcbproxy/svcbproxy/proxy"
)

func TestRefusedReloadStillReopensTheLog(t *testing.T) {
	f := newFixture(t)
	path := filepath.Join(t.TempDir(), "access.log")
	f.cfg.AccessLog = path
	server := f.start()
	labtest.Check(t, os.Rename(path, path+".1"))

	err := server.Reload(func() (proxy.Config, error) { return proxy.Config{}, errors.New("a bad file") })
	labtest.ErrorContains(t, err, "a bad file")
	f.get(f.plainURL("a") + "/marker")
	f.awaitLine(func() string { text, _ := os.ReadFile(path); return string(text) }, "/marker")
}
