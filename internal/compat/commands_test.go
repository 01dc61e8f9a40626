package compat

import (
	"fmt"
	"regexp"
	"syscall"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab"
	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

var commandNames = []string{
	"serve", "demo", "resolve", "check", "convert", "publish", "config check", "policy test", "ca", "health", "version",
}

// confinedShell keeps a command that starts by mistake on free ports and away from the system's DNS.
func confinedShell(t *testing.T) shell {
	return newShell(t).withEnv("SVCBPROXY_LISTEN=127.0.0.1:0", "SVCBPROXY_ADMIN=127.0.0.1:0", "SVCBPROXY_DNS=off")
}

func TestSpellingsOfHelp(t *testing.T) {
	t.Parallel()
	sh := confinedShell(t)
	mentions := func(args string, parts ...string) {
		t.Helper()
		labtest.Contains(t, sh.exits(exitOK, words("%s", args)...).stdout, parts...)
	}
	for _, args := range []string{"help", "-h", "--help"} {
		mentions(args, words("serve demo resolve check convert publish config policy ca health version")...)
	}
	for _, args := range []string{"-help", "--h", "--pprof --help", "--help --pprof"} {
		mentions(args, "svcbproxy")
	}
	for _, name := range commandNames {
		mentions("help "+name, "svcbproxy "+name)
		mentions(name+" -h", "svcbproxy "+name)
	}
	for _, help := range words("--help -help --h --help=true") {
		mentions("policy test "+help, "svcbproxy policy test")
	}
	mentions("resolve https://a.test --json -h", "svcbproxy resolve")
	mentions("resolve --help --no-such-flag", "svcbproxy resolve")
}

func TestSpellingsOfVersion(t *testing.T) {
	t.Parallel()
	versionLine := regexp.MustCompile(`^svcbproxy \S+\n$`)
	for _, arg := range []string{"version", "--version"} {
		out := confinedShell(t).exits(exitOK, arg)
		if !versionLine.MatchString(out.stdout) {
			t.Errorf("svcbproxy %s prints %q", arg, out.stdout)
		}
	}
}

func TestServeIsTheDefaultAndASignalEndsIt(t *testing.T) {
	t.Parallel()
	for args, sig := range map[string]syscall.Signal{
		"":        syscall.SIGTERM,
		"--":      syscall.SIGTERM,
		"--pprof": syscall.SIGINT,
		"serve":   syscall.SIGINT,
	} {
		srv := confinedShell(t).serve(words("%s", args)...)
		labtest.Equal(t, "exit code of svcbproxy "+args, srv.stop(sig), exitOK)
	}
}

// The demo is not played here, since its own records can fall back to port 443. A flag before --help must be known.
func TestFlagsOfDemo(t *testing.T) {
	t.Parallel()
	sh := confinedShell(t)
	for _, once := range words("--once -once --once=true") {
		sh.exits(exitOK, "demo", once, "--help")
	}
	sh.exits(exitUsage, "demo", "--no-such-flag", "--help")
}

func TestExitCodes(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	origin := l.Origin(&lab.Origin{})
	l.Zone("a.test A 127.0.0.1") // dialled only with the origin's port
	sh := confinedShell(t).withEnv("SVCBPROXY_DNS=" + l.DNS.Addr.String())
	sh.write("unknown-key.yaml", "no-such-key: 1\n")
	sh.write("unknown-rule-key.yaml", "rules: [{action: deny, no-such-key: 1}]\n")
	sh.write("empty.yaml", "")
	sh.write("roots.pem", string(l.CA.PEM()))

	for _, args := range []string{
		"resolve a.test",
		fmt.Sprintf("check https://a.test:%d --ca-file roots.pem", origin.Port),
		"policy test a.test",
		"config check",
		"config check empty.yaml",
	} {
		out := sh.exits(exitOK, words("%s", args)...)
		labtest.Equal(t, args+" prints a result", out.stdout != "", true)
	}
	for _, args := range []string{
		"resolve nowhere.test",
		"check nowhere.test",
		"policy test a.test --deny a.test",
		"convert --to json missing",
		"publish --once https://nowhere.test",
		"serve --listen " + origin.Addr.String(), // which is taken
	} {
		sh.exits(exitFailed, words("%s", args)...)
	}
	for _, args := range []string{
		"no-such-command",
		"help no-such-command",
		"config",
		"config no-such-command",
		"policy",
		"--no-such-flag",
		"config check --deny",
		"serve operand",
		"serve --tls-cert roots.pem",
		"serve --config unknown-key.yaml",
		"config check unknown-key.yaml",
		"config check unknown-rule-key.yaml",
		"config check --listen 0.0.0.0:0", // an open proxy
		"resolve",
		"resolve a.test --no-such-flag",
		"check",
		"policy test",
		"publish --once",
		"health --admin off",
	} {
		out := sh.exits(exitUsage, words("%s", args)...)
		labtest.Equal(t, "stdout of "+args, out.stdout, "")
		labtest.Equal(t, args+" says why", out.stderr != "", true)
	}
}
