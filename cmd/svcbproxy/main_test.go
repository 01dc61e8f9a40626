package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/svcbproxy/svcbproxy/internal/lab"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"svcbproxy": main}) }

// TestScripts runs the command lines in testdata, each with a lab of its own.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:   "testdata",
		Setup: startLab,
		Cmds:  map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
	})
}

func startLab(env *testscript.Env) error {
	l, err := lab.New()
	if err != nil {
		return err
	}
	env.Defer(l.Close)
	origin := &lab.Origin{Name: `{"regeninterval": 60, "endpoints": [{"params": {"alpn": ["h2"]}}]}`}
	if err := l.Start(origin); err != nil {
		return err
	}
	env.Setenv("SVCBPROXY_DNS", l.DNS.Addr.String())
	env.Setenv("PORT", strconv.Itoa(int(origin.Port)))
	if err := os.WriteFile(filepath.Join(env.WorkDir, "lab.pem"), l.CA.PEM(), 0o600); err != nil {
		return err
	}
	return l.DNS.SetZone(fmt.Sprintf(`
		shop.test HTTPS 0 www.test
		www.test  CNAME cdn.test
		cdn.test  HTTPS 1 . alpn=h2 port=%d
		cdn.test  HTTPS 2 . port=25
		cdn.test  A     127.0.0.1
		good.test HTTPS 1 cdn.test alpn=h2 port=%[1]d`, origin.Port))
}

// exits runs svcbproxy, and checks its exit code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	got := "exit status 0"
	if err := ts.Exec("svcbproxy", args[1:]...); err != nil {
		got = err.Error()
	}
	if want := "exit status " + args[0]; got != want {
		ts.Fatalf("%s, want %s", got, want)
	}
}
