package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

func init() {
	cobra.EnableCommandSorting = false // the help lists the commands in the order of rootCommand
	cobra.MousetrapHelpText = ""       // on Windows, a double click starts the proxy
}

// rootCommand returns the tree of commands. The help, the man pages and shell completion are all made from it.
func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "svcbproxy [COMMAND] [flags]",
		Short: "a forward HTTP and SOCKS proxy that routes by HTTPS records (RFC 9460)",
		Example: `svcbproxy                                       listen on 127.0.0.1:3128
curl -x 127.0.0.1:3128 https://example.com/     use it, also as socks5h://127.0.0.1:3128
svcbproxy demo                                  see it work, with no network`,

		// normalizeArgs turns a line without a command into serve, so the root runs only for an unknown command.
		Args:               cobra.ArbitraryArgs,
		DisableFlagParsing: true,
		RunE:               unknownCommand,

		// run prints the error.
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(
		a.serveCommand(),
		a.runCommand(),
		a.envCommand(),
		a.demoCommand(),
		a.resolveCommand(),
		a.checkCommand(),
		a.convertCommand(),
		a.publishCommand(),
		parentCommand("config", a.configCheckCommand()),
		parentCommand("policy", a.policyTestCommand(), a.policyLearnCommand()),
		a.caCommand(),
		a.serviceCommand(),
		a.healthCommand(),
		a.reloadCommand(),
		a.completionCommand(),
		a.versionCommand(),
		manCommand(),
	)
	root.InitDefaultHelpCmd()
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	root.SetHelpFunc(writeHelp)
	root.SetFlagErrorFunc(flagError)
	root.CompletionOptions.SetDefaultShellCompDirective(cobra.ShellCompDirectiveNoFileComp)
	return root
}

func unknownCommand(root *cobra.Command, args []string) error {
	var names []string
	for _, cmd := range root.Commands() {
		if cmd.IsAvailableCommand() {
			names = append(names, cmd.Name())
		}
	}
	return usagef("unknown command %q%s (svcbproxy help lists them)", args[0], config.Suggest(args[0], names, ""))
}

// parentCommand returns the first word of a two-word command, such as the "config" of "config check".
func parentCommand(name string, children ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{
		Use:                name,
		Short:              children[0].Short,
		DisableFlagParsing: true,
		RunE: func(*cobra.Command, []string) error {
			var paths []string
			for _, child := range children {
				paths = append(paths, child.CommandPath())
			}
			return usagef("did you mean %s?", strings.Join(paths, " or "))
		},
	}
	parent.AddCommand(children...)
	return parent
}

// isFirstWordOnly is true of "config", and false of "ca", which has commands below it but also work of its own.
func isFirstWordOnly(cmd *cobra.Command) bool { return cmd.HasSubCommands() && cmd.DisableFlagParsing }

// documentedCommands returns the commands below parent that the help and the man pages list.
func documentedCommands(parent *cobra.Command) []*cobra.Command {
	var commands []*cobra.Command
	for _, cmd := range parent.Commands() {
		if cmd.IsAvailableCommand() && !isFirstWordOnly(cmd) {
			commands = append(commands, cmd)
		}
		commands = append(commands, documentedCommands(cmd)...)
	}
	return commands
}

// argCount accepts from minimum to maximum positional arguments.
func argCount(minimum, maximum int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < minimum || len(args) > maximum {
			return usagef("usage: %s", synopsis(cmd))
		}
		return nil
	}
}
