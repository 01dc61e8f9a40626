package launch

import (
	"os"
	"runtime"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func TestWhichNodeNeedsThePreload(t *testing.T) {
	for version, want := range map[string]bool{
		"v18.20.4\n": true, "v22.20.0": true, "v23.11.1": true, "v24.4.1": true,
		"v22.21.0": false, "v24.5.0": false, "v26.0.0": false, "v10.24.1": false, "": false,
	} {
		labtest.Equal(t, version, needsPreload(version), want)
	}
}

func TestThePreloadReplacesThatOfAnOuterRun(t *testing.T) {
	outer, inner := someProxy, someProxy
	outer.Files.Node, inner.Files.Node = `/a "b"/`+preloadName, `C:\c\`+preloadName
	user := Environment{`NODE_OPTIONS=--require "./own.js"`}
	user = user.With(outer.Variables(user))
	user = user.With(inner.Variables(user))
	labtest.Equal(t, "NODE_OPTIONS", user.Get("NODE_OPTIONS"), `--require "./own.js" --require "C:\\c\\`+preloadName+`"`)
}

func TestWgetKeepsItsSettingsAndTheirSecrecy(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux gets the file")
	}
	path := labtest.File(t, "wgetrc", "password = sesame")
	labtest.Check(t, os.Chmod(path, 0o640))
	for range 2 { // the second time from the copy, as in a run inside another
		needs := Needs{Roots: &Roots{wgetrc: readWgetrc(Environment{wgetrcVariable + "=" + path})}}
		files, err := needs.WriteTemporary()
		labtest.Check(t, err)
		t.Cleanup(files.Remove)
		path = files.Wget

		text, err := os.ReadFile(path)
		labtest.Check(t, err)
		labtest.Equal(t, "the copy", string(text), "password = sesame\nca_certificate = "+files.PEM+"\n")
		info, err := os.Stat(path)
		labtest.Check(t, err)
		labtest.Equal(t, "its mode", info.Mode().Perm(), 0o600)
	}
}
