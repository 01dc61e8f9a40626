package compat

import (
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// The decision of "policy test" shows how its command line was understood.
const (
	allowed = exitOK
	denied  = exitFailed
)

func TestSpellingsOfValues(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.write("local.zone", "a.test A 127.0.0.1\n")
	sh.write("users.yaml", "rules: [{users: ['-x', '--x', 'a=b'], action: deny}]\n")
	for args, want := range map[string]int{
		// Lists add up, by repeating and by commas.
		"--deny a.test --deny b.test":                                 denied,
		"--deny b.test -deny=a.test":                                  denied,
		"--deny b.test,a.test,c.test":                                 denied,
		"--allow a.test --allow b.test":                               allowed,
		"--clients 127.0.0.0/8 --clients 10.0.0.0/8":                  allowed,
		"--deny-net 127.0.0.1 --deny-net 10.0.0.0/8":                  denied,
		"--private deny --allow-net 127.0.0.1 --allow-net 10.0.0.0/8": allowed,
		"--unmatched deny --unmatched allow":                          allowed, // the last value wins
		"--unmatched allow --unmatched DENY":                          denied,
		"--idle-timeout 1H30M --history 08 --drain-delay 0":           allowed,
		"--admin off --access-log - --access-log off --parent direct": allowed,
		"--user= --role= --config users.yaml":                         allowed,
		"--config users.yaml --user -x":                               denied,
		"--config users.yaml --user=--x":                              denied,
		"--config users.yaml --user=a=b":                              denied,
		"--user --name-only":                                          exitUsage, // a forgotten value
		"--name-only true":                                            exitUsage, // a second operand
		"--private deny --name-only --name-only=false":                denied,
		"--private deny -name-only":                                   allowed,
		"--private deny -- --name-only":                               exitUsage,
	} {
		sh.exits(want, words("policy test --dns off --records local.zone https://a.test %s", args)...)
	}
}

func TestCommasInADNSServersAddresses(t *testing.T) {
	t.Parallel()
	newShell(t).exits(exitOK, "config", "check", "--dns", "off,corp.test=tls://dns.test#127.0.0.1,::1,other.test=off")
}

func TestSpellingsOfSwitches(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.write("local.zone", "a.test A 127.0.0.1\n")
	const line = "policy test --dns off --records local.zone --private deny https://a.test --name-only=%s"
	for _, on := range words("true yes on 1 TRUE Yes") {
		sh.exits(allowed, words(line, on)...)
	}
	for _, off := range words("false no off 0 FALSE Off") {
		sh.exits(denied, words(line, off)...)
	}
}

func TestSpellingsOfOperands(t *testing.T) {
	t.Parallel()
	const zone = "a.test. 60 IN HTTPS 1 . alpn=h3\n"
	sh := newShell(t)
	sh.write("a.zone", zone)
	sh.write("--a.zone", zone)
	sh.write("help", zone)
	for _, args := range []string{"a.zone --to zone", "--to zone -- --a.zone", "--to zone a.zone --", "help --to zone"} {
		labtest.Equal(t, args, sh.exits(exitOK, words("convert %s", args)...).stdout, zone)
	}
	for _, args := range []string{"--to zone", "--to zone -", "- --to zone"} {
		labtest.Equal(t, args, sh.withStdin(zone).exits(exitOK, words("convert %s", args)...).stdout, zone)
	}
}

func TestSpellingsInYAML(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	for _, text := range []string{
		"deny: a.test",
		"deny: b.test, a.test",
		"deny:\n  - b.test\n  - a.test",
		"DENY: a.test\nlisten:\npprof: yes",
		"allow: &hosts [a.test]\ndeny: *hosts",
		"rules: {action: deny}",
		"rules:\n  - &first {action: deny, hosts: b.test}\n  - {<<: *first, hosts: a.test}",
		"\ufeffdeny: a.test\r\nhistory: 5\r\n",
	} {
		sh.write("config.yaml", text)
		out := sh.exits(denied, words("policy test --dns off --name-only --config config.yaml https://a.test")...)
		if !strings.HasPrefix(out.stdout, "deny") {
			t.Errorf("%q does not deny a.test: %s", text, out)
		}
	}
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	sh.write("config.yaml", "deny: file.test\n")
	deniesOnly := func(sh shell, flags, deniedHost string) {
		for _, host := range words("file.test variable.test flag.test") {
			want := allowed
			if host == deniedHost {
				want = denied
			}
			sh.exits(want, words("policy test --dns off --name-only %s https://%s", flags, host)...)
		}
	}
	sh = sh.withEnv("SVCBPROXY_CONFIG=config.yaml")
	deniesOnly(sh, "", "file.test")
	deniesOnly(sh.withEnv("SVCBPROXY_DENY="), "", "file.test")
	sh = sh.withEnv("SVCBPROXY_DENY=variable.test")
	deniesOnly(sh, "", "variable.test")
	deniesOnly(sh, "--deny flag.test", "flag.test")
}

func TestUnknownVariables(t *testing.T) {
	t.Parallel()
	sh := newShell(t)
	ofKubernetes := []string{"SVCBPROXY_SERVICE_HOST=10.0.0.1", "SVCBPROXY_PORT=tcp://10.0.0.1:3128"}
	sh.withEnv(ofKubernetes...).exits(exitOK, "config", "check")
	sh.withEnv("SVCBPROXY_ALOW=a.test").exits(exitUsage, "config", "check")
}
