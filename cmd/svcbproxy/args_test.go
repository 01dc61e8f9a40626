package main

import (
	"io"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/lab/labtest"
)

func newRoot() *cobra.Command {
	return (&app{stdout: io.Discard, stderr: io.Discard}).rootCommand()
}

func TestNormalizeArgs(t *testing.T) {
	for _, tt := range []struct{ what, line, want string }{
		{"no arguments", "", "serve"},
		{"flags without a command", "--pprof", "serve --pprof"},
		{"one dash or three", "-dns=off ---pprof", "serve --dns=off --pprof"},
		{"a two-word command", "policy test a.test -name-only", "policy test a.test --name-only"},
		{"values that look like flags", "-admin-token -h -access-log - -doh", "serve --admin-token -h --access-log - --doh"},
		{"a flag in place of a value", "--admin-token --pprof", "serve --admin-token"},
		{"arguments after --", "convert -to json -- -file", "convert --to json -- -file"},
		{"help before a mistake", "check -h --bogus", "check --help"},
		{"help for a command", "help config check", "config check --help"},
		{"an unknown command, and then a known one", "help - serve", "-"},
		{"a flag between a command's words", "config --pprof check", "config"},
		{"help alone", "-h", "help"},
		{"version", "--version", "version"},
		{"completing a command", "__complete res", "__complete res"},
		{"completing a flag without a command", "__complete --lis", "__complete serve --lis"},
	} {
		got := normalizeArgs(newRoot(), strings.Fields(tt.line))
		labtest.Equal(t, tt.what, strings.Join(got, " "), tt.want)
	}
}

func FuzzNormalizeFlags(f *testing.F) {
	f.Add("-dns off ---pprof -admin-token -h x -- -listen")
	f.Add("-=x --- - --admin-token --doh")
	serve, _, err := newRoot().Find([]string{"serve"})
	labtest.Check(f, err)
	flags := flagsOf(serve)

	f.Fuzz(func(t *testing.T, line string) {
		args := strings.Split(line, " ")
		normalized := normalizeFlags(flags, args)
		for i, arg := range normalized {
			onlyDashesChanged := strings.TrimLeft(arg, "-") == strings.TrimLeft(args[i], "-")
			if !onlyDashesChanged && arg != "--help" {
				t.Fatalf("%q became %q", args[i], arg)
			}
		}
		again := normalizeFlags(flags, normalized)
		if !slices.Equal(again, normalized) {
			t.Fatalf("%q changed again, to %q", normalized, again)
		}
	})
}
