package compat

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// publishArgs lists the sources of the stored fragment. The lab knows none of the origins, so each fails, and only the
// fragment remembers their records.
func publishArgs(l *labtest.Lab, more ...string) []string {
	args := words("publish --once --dns %s --zone-file https.zone", l.DNS.Addr)
	args = append(args, "https://shop.test", "https://shop.test:8443", "https://apex.test")
	args = append(args, "--source", "_5432._postgresql.db.test SVCB db.json")
	return append(args, more...)
}

func TestStoredFragmentSurvivesARewrite(t *testing.T) {
	t.Parallel()
	withFilesOfEachRelease(t, func(t *testing.T, l *labtest.Lab, sh shell) {
		stored := sh.read("https.zone")
		sh.exits(exitFailed, publishArgs(l, "--source", "_5432._postgresql.new.test SVCB db.json")...)

		rewritten := sh.read("https.zone")
		labtest.Contains(t, rewritten, "_5432._postgresql.new.test.")
		for line := range strings.Lines(stored) {
			if !strings.HasPrefix(line, ";") {
				labtest.Contains(t, rewritten, line)
			}
		}
	})
}

func TestStoredFragmentIsKeptAndItsPendingReloadRuns(t *testing.T) {
	t.Parallel()
	withFilesOfEachRelease(t, func(t *testing.T, l *labtest.Lab, sh shell) {
		stored := sh.read("https.zone")
		for range 2 {
			sh.exits(exitFailed, publishArgs(l, "--reload-command", "echo reloaded >> reloads")...)
		}
		labtest.Equal(t, "the fragment", sh.read("https.zone"), stored)
		labtest.Equal(t, "reloads", sh.read("reloads"), "reloaded\n")
		_, err := os.Stat(sh.path("https.zone.reload-pending"))
		labtest.Equal(t, "the mark is gone", errors.Is(err, fs.ErrNotExist), true)
	})
}
