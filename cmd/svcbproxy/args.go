package main

import (
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

// normalizeArgs rewrites the spellings that svcbproxy accepts, and cobra does not, into ones that cobra does.
func normalizeArgs(root *cobra.Command, args []string) []string {
	if isCompletionRequest(args) {
		return slices.Concat(args[:1], withDefaultCommand(args[1:]))
	}

	switch {
	case isHelpFlagAlone(args):
		return []string{"help"}
	case slices.Equal(args, []string{"--version"}):
		return []string{"version"}
	case len(args) > 1 && args[0] == "help":
		// Cobra's own help command would exit with 0 for an unknown command.
		args = slices.Concat(args[1:], []string{"--help"})
	default:
		args = withDefaultCommand(args)
	}

	cmd, rest := findCommand(root, args)
	switch {
	case cmd == root:
		return args[:1] // the root reports this word as an unknown command
	case isFirstWordOnly(cmd) && !isHelpFlagAlone(rest):
		return commandWords(cmd) // a parent reports that its second word is missing
	default:
		return slices.Concat(commandWords(cmd), normalizeFlags(flagsOf(cmd), rest))
	}
}

func isHelpFlagAlone(args []string) bool {
	return slices.Equal(args, []string{"-h"}) || slices.Equal(args, []string{"--help"})
}

// findCommand returns the command that the first words of args name, and the arguments after them. Cobra's Find would
// look past flags and empty words, and could take a flag's value for the command.
func findCommand(parent *cobra.Command, args []string) (cmd *cobra.Command, rest []string) {
	for _, child := range parent.Commands() {
		if len(args) > 0 && args[0] == child.Name() {
			return findCommand(child, args[1:])
		}
	}
	return parent, args
}

// isCompletionRequest reports whether a completion script is asking what the rest of args can be continued with.
func isCompletionRequest(args []string) bool {
	return len(args) > 1 && (args[0] == cobra.ShellCompRequestCmd || args[0] == cobra.ShellCompNoDescRequestCmd)
}

// withDefaultCommand puts serve in front of a line that does not start with a command.
func withDefaultCommand(args []string) []string {
	if len(args) == 0 || strings.HasPrefix(args[0], "-") {
		return slices.Concat([]string{"serve"}, args)
	}
	return args
}

// normalizeFlags gives each flag two dashes, since pflag would read -listen as -l -i -s and so on. It leaves values and
// positional arguments as they are.
func normalizeFlags(flags config.Flags, args []string) []string {
	args = slices.Clone(args)
	wantsValue := false
	for i, arg := range args {
		undashed := strings.TrimLeft(arg, "-")
		isFlag := undashed != arg && undashed != ""
		name, _, hasValue := strings.Cut(undashed, "=")

		switch {
		case wantsValue && strings.HasPrefix(arg, "--"):
			// In "--admin-token $UNSET --pprof", pflag would take --pprof for the token. With the line cut here, it
			// reports that the value is missing.
			return args[:i]
		case wantsValue:
			wantsValue = false
		case arg == "--":
			return args
		case isFlag && (name == "h" || name == "help"):
			return append(args[:i], "--help") // whatever follows is ignored
		case isFlag:
			args[i] = "--" + undashed
			f := flags.Find(name)
			wantsValue = f != nil && !f.IsSwitch() && !hasValue
		}
	}
	return args
}
