package compat

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

// A spelling is one way to write a flag and its value.
type spelling struct {
	dashes string
	equals bool
}

var (
	usualSpelling = spelling{"--", false}
	spellings     = []spelling{usualSpelling, {"--", true}, {"-", false}, {"-", true}, {"---", false}}
)

func (s spelling) write(flags []pinnedFlag) []string {
	var args []string
	for _, f := range flags {
		for _, value := range f.good {
			isBareSwitch := f.kind == switchFlag && value == "true" && !s.equals
			switch {
			case isBareSwitch:
				args = append(args, s.dashes+f.name)
			case s.equals || f.kind == switchFlag:
				args = append(args, s.dashes+f.name+"="+value)
			default:
				args = append(args, s.dashes+f.name, value)
			}
		}
	}
	return args
}

// withValues returns the flags with other values for one of them.
func withValues(flags []pinnedFlag, name string, values ...string) []pinnedFlag {
	flags = slices.Clone(flags)
	i := slices.IndexFunc(flags, func(f pinnedFlag) bool { return f.name == name })
	flags[i].good = values
	return flags
}

// flagShell returns a shell with the files that the flag table names.
func flagShell(t *testing.T, l *labtest.Lab) shell {
	sh := releasedFiles(t, l, "testdata/96975dd/files")
	renewCA(sh)
	sh.write("small.yaml", "history: 5\n")
	sh.write("tsig.key", "hmac-sha256:test:c2VjcmV0\n")
	return sh
}

func TestFlagsOfEachCommand(t *testing.T) {
	t.Parallel()
	l := labtest.New(t)
	for _, c := range pinnedCommands(fmt.Sprint("127.0.0.1:", l.ClosedPort())) {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			sh := flagShell(t, l)
			name := strings.Fields(c.name)
			all := slices.Concat(c.flags, c.accepted)
			line := func(flags []pinnedFlag) []string {
				return slices.Concat(name, c.operands, usualSpelling.write(flags))
			}
			for _, s := range spellings {
				sh.exits(c.exitCode, slices.Concat(name, s.write(all), c.operands)...)
				if len(c.operands) > 0 {
					sh.exits(c.exitCode, slices.Concat(name, c.operands, s.write(all))...)
				}
			}
			for _, f := range c.flags {
				if f.bad != nil {
					sh.exits(exitUsage, line(withValues(all, f.name, f.bad...))...)
				}
				for _, choice := range f.choices {
					sh.exits(c.exitCode, line(withValues(all, f.name, choice))...)
				}
			}
		})
	}
}

func TestServeTakesEveryFlag(t *testing.T) {
	t.Parallel()
	sh := flagShell(t, labtest.New(t))
	// HTTP/3 needs the UDP twin of a free TCP port, and that may be taken.
	flags := withValues(serveFlags, "http3", "false")
	for _, s := range spellings {
		sh.serve(append([]string{"serve"}, s.write(flags)...)...)
		sh.serve(s.write(flags)...)
	}
}

// A refused value shows that the variable is read: an unknown one may be ignored.
func TestEveryFlagIsAVariable(t *testing.T) {
	t.Parallel()
	sh := flagShell(t, labtest.New(t))
	check := func(sh shell, want int, flags []pinnedFlag) {
		var variables []string
		for _, f := range flags {
			name := "SVCBPROXY_" + strings.ToUpper(strings.ReplaceAll(f.name, "-", "_"))
			// The space is trimmed. It keeps an empty value from counting as unset.
			variables = append(variables, name+"= "+strings.Join(f.good, ","))
		}
		sh.withEnv(variables...).exits(want, "config", "check")
	}
	check(sh, exitOK, serveFlags)
	for _, f := range serveFlags {
		t.Run(f.name, func(t *testing.T) {
			check(sh.in(t), exitUsage, withValues(serveFlags, f.name, f.bad...))
		})
	}
}

func TestEveryFlagIsAYAMLKey(t *testing.T) {
	t.Parallel()
	sh := flagShell(t, labtest.New(t))
	keys := slices.DeleteFunc(slices.Clone(serveFlags), func(f pinnedFlag) bool { return f.name == "config" })
	check := func(sh shell, want int, flags []pinnedFlag) {
		sh.write("keys.yaml", asYAML(flags))
		sh.exits(want, "config", "check", "keys.yaml")
	}
	check(sh, exitOK, keys)
	for _, f := range keys {
		t.Run(f.name, func(t *testing.T) {
			check(sh.in(t), exitUsage, withValues(keys, f.name, f.bad...))
		})
	}
}

func asYAML(flags []pinnedFlag) string {
	var text strings.Builder
	for _, f := range flags {
		var quoted []string
		for _, value := range f.good {
			quoted = append(quoted, strconv.Quote(value))
		}
		value := strings.Join(quoted, ", ")
		if f.kind == listFlag {
			value = "[" + value + "]"
		}
		fmt.Fprintf(&text, "%s: %s\n", f.name, value)
	}
	return text.String()
}
