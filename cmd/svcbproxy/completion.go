package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/svcbproxy/svcbproxy/internal/config"
)

var shells = []string{"bash", "zsh", "fish", "powershell"}

// completionCommand replaces cobra's own, which exits with 0 when it is given no shell that it knows.
func (a *app) completionCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "completion " + strings.Join(shells, "|"),
		Short: "print a script that makes a shell complete commands, flags and values",
		Example: `source <(svcbproxy completion bash)
svcbproxy completion zsh > "${fpath[1]}/_svcbproxy"
svcbproxy completion fish > ~/.config/fish/completions/svcbproxy.fish
svcbproxy completion powershell | Out-String | Invoke-Expression`,
		Args:      argCount(1, 1),
		ValidArgs: shells,
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.writeCompletionScript(cmd.Root(), args[0])
		},
	}
}

func (a *app) writeCompletionScript(root *cobra.Command, shell string) error {
	const withDescriptions = true
	switch shell {
	case "bash":
		return root.GenBashCompletionV2(a.stdout, withDescriptions)
	case "zsh":
		return root.GenZshCompletion(a.stdout)
	case "fish":
		return root.GenFishCompletion(a.stdout, withDescriptions)
	case "powershell":
		return root.GenPowerShellCompletionWithDesc(a.stdout)
	default:
		return usagef("%.40q is not one of %s%s", shell, strings.Join(shells, ", "), config.Suggest(shell, shells, ""))
	}
}

// completeValue returns the completion of a flag's value: files, folders, or the flag's words if it has any.
func completeValue(f *config.Flag) cobra.CompletionFunc {
	switch f.Path {
	case config.FilePath:
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveDefault)
	case config.DirPath:
		return cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs)
	default:
		return cobra.FixedCompletions(f.Words, cobra.ShellCompDirectiveNoFileComp)
	}
}

// completeOneFile is the completion of a command whose only positional argument is a file.
func completeOneFile(_ *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return nil, cobra.ShellCompDirectiveDefault
}
