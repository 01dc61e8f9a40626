package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/svcbproxy/svcbproxy/internal/lab"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"svcbproxy": main}) }

// TestScripts runs the command lines in testdata, each file with a lab of its own.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:   "testdata",
		Setup: startLab,
		Cmds:  map[string]func(*testscript.TestScript, bool, []string){"exits": exits},
	})
}

// zone is a format that takes the origin's port. Port 25 is one that clients refuse to dial.
const zone = `
	shop.test    HTTPS 0 www.test
	www.test     CNAME cdn.test
	cdn.test     HTTPS 1 . alpn=h2 port=%[1]d
	cdn.test     HTTPS 2 . port=25
	cdn.test     A     127.0.0.1
	good.test    HTTPS 1 cdn.test alpn=h2 port=%[1]d
	badport.test HTTPS 1 cdn.test alpn=h2 port=%[1]d
	badport.test HTTPS 2 cdn.test port=25`

// startLab gives a script a DNS server, an origin at $PORT, and the root of the origin's certificate in lab.pem.
func startLab(env *testscript.Env) error {
	l, err := lab.New()
	if err != nil {
		return err
	}
	env.Defer(l.Close)

	// An origin answers every request with its name, so this one serves an origin-svcb document.
	origin := &lab.Origin{Name: `{"regeninterval": 60, "endpoints": [{"params": {"alpn": ["h2"]}}]}`}
	if err := l.Start(origin); err != nil {
		return err
	}
	if err := l.DNS.SetZone(fmt.Sprintf(zone, origin.Port)); err != nil {
		return err
	}

	env.Setenv("PORT", strconv.Itoa(int(origin.Port)))
	env.Setenv("SVCBPROXY_DNS", l.DNS.Addr.String())
	// No script is about time, so a busy machine must not trip a limit. Scripts pass --timeout for the same reason.
	env.Setenv("SVCBPROXY_DNS_TIMEOUT", "5m")
	// The default ports may belong to another program.
	env.Setenv("SVCBPROXY_LISTEN", "127.0.0.1:0")
	env.Setenv("SVCBPROXY_ADMIN", "off")
	return os.WriteFile(filepath.Join(env.WorkDir, "lab.pem"), l.CA.PEM(), 0o600)
}

// exits is the script command "exits CODE ARG...". It runs svcbproxy with the arguments, and checks the exit code.
func exits(ts *testscript.TestScript, _ bool, args []string) {
	want, err := strconv.Atoi(args[0])
	ts.Check(err)

	got := 0
	err = ts.Exec("svcbproxy", args[1:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		got = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if got != want {
		ts.Fatalf("exit code %d, want %d", got, want)
	}
}
